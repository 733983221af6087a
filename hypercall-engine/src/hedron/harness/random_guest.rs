//! Whichever EC runs does something at random, mostly with arguments that make sense.

use super::prelude::*;
use super::{invariants, random_vcpu};
use crate::rng::Rng;

const CPUS: u16 = 3;
/// Random calls mostly stay in these 64 selectors and pages, so that they meet each other's results.
const PLAYGROUND: u64 = 0x200;
/// Each CPU has 32 event selectors from here.
const EVENTS: u64 = 0x100;
const EVENT_NUMBERS: [u64; 4] = [13, 14, 30, 31];
/// Each CPU has 256 selectors from here, for the exits of vCPUs.
const EXITS: u64 = 0x400;
const CONFIG_PAGE: u64 = 8;

impl Rng<'_> {
    fn spot(&mut self) -> u64 {
        PLAYGROUND + self.below(64)
    }

    fn vector(&mut self) -> Vector {
        Vector { cpu: CpuId(self.below(CPUS.into()) as u16), number: self.below(2) as u8 }
    }

    fn range(&mut self, space: Space) -> Crd {
        let rights = if self.one_in(3) { Rights::from_bits(self.word()) } else { Rights::ALL };
        let order = if self.one_in(100) { self.below(32) } else { self.below(4) };
        Crd::new(space, Block::around(self.spot(), order as u8), rights)
    }

    fn space(&mut self) -> Space {
        [Space::Objects, Space::Objects, Space::Memory, Space::Ports][self.below(4) as usize]
    }

    fn item_flags(&mut self) -> u64 {
        if self.one_in(3) { self.word() } else { ItemFlags::DELEGATE }
    }
}

/// Two PDs with a thread on each CPU, a vCPU, a handler for the common events, and a few objects.
fn populated_machine() -> Machine {
    let mut machine = Machine::with(|config| {
        config.cpus = CPUS.into();
        config.platform.dmar_table = Some(0xe_0000);
    });
    let config_space = pages(MMCONFIG_FRAME + PCI_FUNCTION, 0, Rights::READ);
    machine.must(take(config_space, pages(CONFIG_PAGE, 0, Rights::READ)));
    machine.must(take(pages(IMAGE_FRAME, 5, Rights::ALL), pages(PLAYGROUND, 5, Rights::ALL)));
    machine.must(take(ports(PLAYGROUND, 5), ports(PLAYGROUND, 5)));
    let mut spots = (PLAYGROUND..).step_by(5).map(Selector);
    for cpu in 0..CPUS {
        let (handler, server) = (machine.local_in(ROOT_PD, CpuId(cpu)), spots.next().unwrap());
        for number in EVENT_NUMBERS {
            let selector = Selector(EVENTS + 32 * u64::from(cpu) + number);
            machine.must(create_pt(selector, handler.at, Mtd::all(), ENTRY));
        }
        for reason in random_vcpu::HANDLED {
            let selector = Selector(EXITS + 256 * u64::from(cpu) + reason as u64);
            machine.must(create_pt(selector, handler.at, Mtd::all(), ENTRY));
        }
        machine.must(create_ec(server, cpu, 0, EVENTS + 32 * u64::from(cpu)));
        machine.must(create_pt(spots.next().unwrap(), server, Mtd::empty(), ENTRY));
        machine.must(create_sm(spots.next().unwrap(), 0));
        machine.must(create_kp(spots.next().unwrap()));
    }
    let other: Made<PdId> =
        machine.create(|new| create_pd(new, objects(Selector(0), 10, Rights::ALL)));
    for (pd, cpu) in
        [ROOT_PD, other.at].into_iter().flat_map(|pd| (0..CPUS).map(move |cpu| (pd, cpu)))
    {
        let thread = |new| create_ec(new, cpu, 0, EVENTS + 32 * u64::from(cpu));
        let ec: Made<EcId> = machine.create(|new| thread(new).with_flags(GLOBAL).owned_by(pd));
        machine.create::<ScId>(|new| create_sc(new, ec.at, 1, 1000));
    }
    let vcpu: Made<EcId> =
        machine.create(|new| create_ec(new, 1, 0, EXITS + 256).with_flags(GLOBAL | VCPU));
    machine.create::<ScId>(|new| create_sc(new, vcpu.at, 1, 3000));
    machine
}

fn random_call(machine: &Machine, run: &Run, rng: &mut Rng) -> Call {
    let (kernel, ec) = (&machine.kernel, &machine.kernel.ecs[run.ec]);
    let held: Vec<_> = kernel
        .capabilities(run.pd)
        .filter_map(|held| Some((Selector(held.block.base()), held.object?)))
        .collect();
    let mut find = |wanted: &dyn Fn(Object) -> bool| {
        let matching: Vec<_> = held.iter().filter(|(_, object)| wanted(*object)).collect();
        rng.pick(&matching).map_or(EMPTY, |(selector, _)| *selector)
    };
    use ObjectKind::*;
    let [pd, other_pd, any_ec, sc, sm, kp] =
        [Pd, Pd, Ec, Sc, Sm, Kp].map(|kind| find(&|object| object.kind() == kind));
    let [local, global] = [EcKind::Local, EcKind::Global].map(|kind| {
        find(&|object| matches!(object, Object::Ec(id) if kernel.ecs[id].kind == kind))
    });
    let is_near = |id| kernel.ecs[kernel.pts[id].handler].cpu == ec.cpu;
    let portal = find(&|object| matches!(object, Object::Pt(id) if is_near(id)));
    let is_free = |spot: &Selector| held.iter().all(|(selector, _)| selector != spot);
    let new = (0..8).map(|_| Selector(rng.spot())).find(is_free).unwrap_or(EMPTY);
    let (cpu, space) = (rng.below(CPUS.into()), rng.space());

    if ec.kind == EcKind::Local && rng.one_in(2) {
        return if rng.one_in(8) { reply_with(sm) } else { reply() };
    }
    match rng.below(35) {
        0..=4 => call(portal).with_flags(rng.one_in(4).into()),
        5 => create_pd(new, objects(Selector(0), 10, Rights::ALL)).with_flags(rng.below(2)),
        6 | 7 => create_ec(new, cpu as u16, rng.spot(), EVENTS + 32 * cpu)
            .with_flags(rng.word() & 9)
            .owned_by(pd),
        8 => create_sc(new, global, 1 + rng.below(2) as u8, 1 + rng.below(2000)),
        9 => create_pt(new, local, Mtd::from_bits_retain(rng.word()), ENTRY),
        10 => create_sm(new, rng.below(3)),
        11 => create_kp(new),
        12..=15 => transfer(pd, other_pd, rng.range(space), rng.item_flags(), rng.range(space)),
        16 => revoke_in(pd, rng.range(space)).with_flags(rng.below(2)),
        17 => destroy(if rng.one_in(4) { sc } else { Selector(rng.spot()) }),
        18 => recall(any_ec),
        19..=22 => up(sm),
        23 | 24 => down_until(sm, if rng.one_in(6) { 0 } else { machine.now() + rng.below(3000) }),
        25 => map_kp(kp, pd, rng.spot() * PAGE_SIZE),
        26 => unmap_kp(kp),
        27 => configure_vector(rng.vector(), sm, kp, rng.word()),
        28 => assign_pin(rng.vector(), Pin { ioapic: 0, number: 1 }).with_flags(rng.word() & 12),
        29 => assign_pci(pd, CONFIG_PAGE, PCI_FUNCTION),
        30 => sc_time(sc),
        31 => lookup(rng.range(space)),
        32 => create_ec(new, cpu as u16, rng.below(2) * rng.spot(), EXITS + 256 * cpu)
            .with_flags(VCPU | rng.below(16)),
        33 => {
            let any = [pd, any_ec, sc, sm, kp, portal].map(|selector| selector.0);
            let rest = [(); 4].map(|()| if rng.one_in(2) { rng.among(any) } else { rng.extreme() });
            Call::new(rng.below(20) as u8, rng.below(16), rng.among(any), rest)
        }
        _ => Call::new(
            rng.below(20) as u8,
            rng.below(16),
            rng.extreme(),
            [(); 4].map(|()| rng.extreme()),
        ),
    }
}

fn scribble_on_utcb(machine: &Machine, ec: EcId, rng: &mut Rng) {
    let space = rng.space();
    let items: Vec<_> = (0..rng.below(3)).map(|_| (rng.range(space), rng.item_flags())).collect();
    machine.set_message(ec, &[], &items);
    for window in [utcb::TRANSLATE_WINDOW, utcb::DELEGATE_WINDOW] {
        machine.set_utcb(ec, window, rng.range(space).0);
    }
    let kernel = &machine.kernel;
    if kernel.ecs[ec].caller.is_some_and(|caller| kernel.ecs[caller].vcpu.is_some()) {
        random_vcpu::write_random_state(machine, kernel.ecs[ec].utcb(0), rng);
    }
    if rng.one_in(10) {
        for offset in [8 * rng.below(8), 8 * rng.below(512), PAGE_SIZE - 8 - 8 * rng.below(4)] {
            machine.set_utcb(ec, offset, rng.extreme());
        }
    }
}

/// Other CPUs act while an EC is in user mode, so each CPU's `Run` is kept until its next turn.
fn step(machine: &mut Machine, in_user_mode: &mut [Option<Run>], rng: &mut Rng) {
    let cpu = CpuId(rng.below(CPUS.into()) as u16);
    machine.pass_time(if rng.one_in(50) { 60_000 } else { rng.below(200) });
    if rng.one_in(20) {
        machine.kernel.interrupt(rng.vector());
        machine.kernel.wake(0);
    }
    if let Some(run) = in_user_mode[cpu.index()] {
        scribble_on_utcb(machine, run.ec, rng);
        let fault =
            Event::Exception { vector: 14, error_code: rng.below(32), address: rng.extreme() };
        let mut stop = |stop| machine.kernel.stopped(cpu, &run.registers, stop);
        match rng.below(200) {
            0 => stop(Stop::CannotExecute("a test")),
            1..=6 => stop(Stop::Exception(fault)),
            7..=12 => stop(Stop::Interrupted),
            _ => {
                let mut call = random_call(machine, &run, rng);
                if rng.one_in(25) {
                    call.0[rng.below(5) as usize] ^= 1 << rng.below(64);
                }
                machine.enter_kernel(cpu, run.registers, call);
            }
        }
    } else {
        random_vcpu::leave_guest(machine, cpu, || random_vcpu::random_stop(rng));
    }
    in_user_mode[cpu.index()] = machine.next(cpu);
    if let Some(run) = in_user_mode[cpu.index()] {
        let ec = &machine.kernel.ecs[run.ec];
        assert_eq!((ec.cpu, ec.activity), (cpu, Activity::Ready));
        assert!(is_canonical(run.registers.rip));
        assert_eq!(run.registers.rflags & (Registers::PRIVILEGED_FLAGS | 0x202), 0x202);
    }
}

/// Takes every capability away and lets every EC finish. Only a device can keep a PD after that.
pub fn tear_down(machine: &mut Machine) {
    let kernel = &mut machine.kernel;
    kernel.wake(0);
    // An EC that was only helped into a call has no time of its own to finish that.
    let has_sc = |id| kernel.scs().any(|(_, sc)| sc.ec == Some(id));
    let callers =
        kernel.ecs().filter(|(_, ec)| matches!(ec.activity, Activity::AwaitingReply { .. }));
    let stranded = callers.filter(|(id, ec)| ec.kind == EcKind::Global && !has_sc(*id));
    for ec in stranded.map(|(id, _)| id).collect::<Vec<_>>() {
        let sc = kernel.add_sc(ec, 1, 1000);
        kernel.scs[sc].destroyed = true;
    }
    let pds = kernel.pds.iter().skip(1);
    let entries = pds.flat_map(|(_, pd)| pd.objects.all().chain(pd.ports.all())).collect();
    kernel.strip_rights(entries, Rights::ALL);
    for signal in std::mem::take(&mut kernel.routes).into_values().filter_map(|route| route.signal)
    {
        kernel.release_sm(signal.sm);
        kernel.release_kp(signal.kp);
    }
    std::mem::take(&mut kernel.devices).into_values().for_each(|pd| kernel.release_pd(pd));
    kernel.destroy_doomed(CPU0);
    for round in 0..20 {
        // No revocation destroys the semaphore of an interrupt, or the one that it is forwarded to.
        let kernel = &mut machine.kernel;
        let of_interrupts = kernel.sms().filter(|(_, sm)| sm.gsi.is_some()).map(|(id, _)| id);
        let lasting = of_interrupts.flat_map(|id| [Some(id), kernel.forwarding_target(id)]);
        for sm in lasting.flatten().collect::<Vec<_>>() {
            (0..kernel.sms[sm].waiters.len()).for_each(|_| kernel.up(sm));
        }
        // In the end, far deadlines pass too.
        machine.pass_time(if round == 10 {
            u64::MAX - machine.now()
        } else {
            u64::from(round < 10) << 20
        });
        for cpu in (0..machine.kernel.cpus.len() as u16).map(CpuId) {
            loop {
                if let Some(run) = machine.next(cpu) {
                    machine.set_message(run.ec, &[], &[]);
                    machine.enter_kernel(cpu, run.registers, encoded(machine, reply()));
                } else if !random_vcpu::leave_guest(machine, cpu, || VcpuStop::CannotExecute("end"))
                {
                    break;
                }
            }
        }
    }
}

/// What the hypervisor takes for itself: its PD, its tables, ports and the idle SCs.
fn bare_heap(kernel: &Kernel) -> u64 {
    use crate::hedron::heap::cost::*;
    let tables = kernel.pds[PdId::HYPERVISOR].bytes_of_tables();
    PD + tables + CAPABILITY + u64::from(CPUS) * (SC + CAPABILITY)
}

/// One random guest, from the populated machine to an empty heap.
pub struct Game {
    machine: Machine,
    in_user_mode: [Option<Run>; CPUS as usize],
}

impl Game {
    /// `room` is the kernel memory that the guest finds free.
    pub fn new(room: u64) -> Self {
        let mut machine = populated_machine();
        machine.kernel.config.heap_size = machine.kernel.heap_used() + room;
        machine.records.clear();
        Self { machine, in_user_mode: [None; CPUS as usize] }
    }

    /// Takes this many steps, and then checks the invariants.
    pub fn play(&mut self, steps: usize, rng: &mut Rng) {
        (0..steps).for_each(|_| step(&mut self.machine, &mut self.in_user_mode, rng));
        invariants::check(&self.machine.kernel);
    }

    /// Returns the records of the steps.
    pub fn finish(mut self) -> Vec<Record> {
        let records = std::mem::take(&mut self.machine.records);
        invariants::check_words(&records);
        tear_down(&mut self.machine);
        let kernel = &self.machine.kernel;
        invariants::check(kernel);
        let left: Vec<_> = kernel.ecs().map(|(id, ec)| (id, ec.activity)).collect();
        assert_eq!(kernel.heap_used(), bare_heap(kernel), "these ECs are left: {left:?}");
        records
    }
}

pub fn fuzz(input: &[u8]) {
    let rng = &mut Rng::from_input(input);
    let mut game = Game::new(if rng.one_in(4) { rng.below(200_000) } else { 256 << 20 });
    while rng.has_input() {
        // A check takes longer than several steps.
        game.play(8, rng);
    }
    game.finish();
}

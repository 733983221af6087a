//! A kernel on a fake host. The test plays the part of whichever EC a CPU runs.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::prelude::*;

pub const CPU0: CpuId = CpuId(0);
pub const CPU1: CpuId = CpuId(1);
pub const ROOT: EcId = EcId(1);
/// A selector that no test fills.
pub const EMPTY: Selector = Selector(63);
/// A page of the root PD, and the frame behind it.
pub const IMAGE_PAGE: u64 = 0x400;
pub const IMAGE_FRAME: u64 = 0x2000;
pub const HYPERVISOR_FRAMES: Range<u64> = 0x100..0x1000;
pub const MMCONFIG_FRAME: u64 = 0xb_0000;
pub const PCI_FUNCTION: u64 = 0x20;
pub const ENTRY: u64 = 0x40_0100;
/// The clock ticks once a microsecond.
pub const QUANTUM_US: u64 = 10_000;
const KERNEL_FRAMES: Range<u64> = 0x200..0x400;

#[derive(Clone)]
struct FakeHost {
    clock: Arc<AtomicU64>,
    /// Only the kernel frames, so that any other access panics.
    memory: Arc<Mutex<Vec<u8>>>,
}

impl FakeHost {
    fn with<T>(&self, address: u64, length: usize, access: impl FnOnce(&mut [u8]) -> T) -> T {
        assert!(address % PAGE_SIZE + length as u64 <= PAGE_SIZE, "an access leaves its page");
        let start = (address - KERNEL_FRAMES.start * PAGE_SIZE) as usize;
        access(&mut self.memory.lock().unwrap()[start..start + length])
    }
}

impl Host for FakeHost {
    fn now(&self) -> u64 {
        self.clock.load(Relaxed)
    }

    fn read(&self, address: u64, bytes: &mut [u8]) {
        self.with(address, bytes.len(), |memory| bytes.copy_from_slice(memory));
    }

    fn write(&self, address: u64, bytes: &[u8]) {
        self.with(address, bytes.len(), |memory| memory.copy_from_slice(bytes));
    }

    fn fetch_or(&self, address: u64, bits: u8) -> u8 {
        self.with(address, 1, |byte| {
            let before = byte[0];
            byte[0] |= bits;
            before
        })
    }
}

pub struct Machine {
    pub kernel: Kernel,
    pub records: Vec<Record>,
    pub effects: Vec<Effect>,
    host: FakeHost,
    next_selector: u64,
    /// For each CPU that has threads: their event base, and the EC that answers their startup.
    starters: Vec<(CpuId, u64, EcId)>,
}

/// A kernel object and the selector at which it was made.
#[derive(Clone, Copy)]
pub struct Made<I> {
    pub id: I,
    pub at: Selector,
}

impl Machine {
    /// Two CPUs, an IOAPIC with 24 pins, one PCI function and no IOMMU.
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn with(adjust: impl FnOnce(&mut Config)) -> Self {
        let pages = IMAGE_PAGE..IMAGE_PAGE + 4;
        let segments =
            vec![Segment { pages, first_frame: IMAGE_FRAME, rights: Rights::READ_WRITE }];
        let roottask = Roottask { entry: ENTRY, segments, hip_frame: HYPERVISOR_FRAMES.start };
        Self::booting(&roottask, adjust)
    }

    pub fn booting(roottask: &Roottask, adjust: impl FnOnce(&mut Config)) -> Self {
        let ioapic =
            Ioapic { id: 0, version_register: 0x17_0020, gsi_base: 0, address: 0xfec0_0000 };
        let mut config = Config {
            api: Api::V7_0,
            cpus: 2,
            tsc_khz: 1000,
            hypervisor_frames: HYPERVISOR_FRAMES,
            kernel_frames: KERNEL_FRAMES,
            heap_size: 256 << 20,
            platform: Platform {
                ioapics: vec![ioapic],
                mmconfig: MMCONFIG_FRAME * PAGE_SIZE..0xc000_0000,
                pci_functions: vec![PCI_FUNCTION as u16],
                ..Platform::default()
            },
            fail_allocation: None,
        };
        adjust(&mut config);
        let memory = vec![0; config.kernel_frames.clone().count() * PAGE_SIZE as usize];
        let host = FakeHost { clock: Arc::new(1000.into()), memory: Arc::new(memory.into()) };
        let kernel = Kernel::boot(config, Box::new(host.clone()), roottask).unwrap();
        let (records, effects, starters) = Default::default();
        Self { kernel, records, effects, host, next_selector: 0x1000, starters }
    }

    pub fn now(&self) -> u64 {
        self.host.now()
    }

    pub fn pass_time(&mut self, microseconds: u64) {
        self.host.clock.fetch_add(microseconds, Relaxed);
    }

    pub fn collect(&mut self) {
        self.records.extend(std::iter::from_fn(|| self.kernel.next_record()));
        self.effects.extend(std::iter::from_fn(|| self.kernel.next_effect()));
    }

    /// What the CPU runs now. The startup events of [`Self::thread_on`] are answered on the way.
    pub fn next(&mut self, cpu: CpuId) -> Option<Run> {
        loop {
            let next = self.kernel.next(cpu);
            self.collect();
            let Next::Run(run) = next else { return None };
            if !self.starters.iter().any(|(_, _, starter)| *starter == run.ec) {
                return Some(run);
            }
            self.enter_kernel(cpu, run.registers, reply());
        }
    }

    pub fn running(&mut self) -> Option<EcId> {
        self.next(CPU0).map(|run| run.ec)
    }

    pub fn registers(&mut self) -> Registers {
        self.next(CPU0).expect("CPU 0 is idle").registers
    }

    pub fn enter_kernel(&mut self, cpu: CpuId, registers: Registers, call: Call) {
        let [rdi, rsi, rdx, rax, r8] = call.0;
        self.kernel.stopped(
            cpu,
            &Registers { rdi, rsi, rdx, rax, r8, ..registers },
            Stop::Hypercall,
        );
        self.collect();
    }

    /// The EC that this CPU runs makes a hypercall. Returns that EC.
    pub fn begin_on(&mut self, cpu: CpuId, call: Call) -> EcId {
        let run = self.next(cpu).expect("the CPU is idle");
        self.enter_kernel(cpu, run.registers, call);
        self.next(cpu);
        run.ec
    }

    /// For a hypercall that may have to wait.
    pub fn begin(&mut self, call: Call) -> EcId {
        self.begin_on(CPU0, call)
    }

    /// For a hypercall that returns at once.
    pub fn make(&mut self, call: Call) -> Result<Output, Refusal> {
        let ec = self.begin(call);
        self.result_of(ec).expect("the hypercall has not returned")
    }

    #[track_caller]
    pub fn must(&mut self, call: Call) -> Output {
        self.make(call).unwrap()
    }

    /// The status that the guest gets and the sentence that the trace gets.
    #[track_caller]
    pub fn refusal(&mut self, call: Call) -> String {
        let refusal = self.make(call).unwrap_err();
        format!("{}: {refusal}", refusal.status())
    }

    /// None while the EC is still in its latest hypercall.
    pub fn result_of(&self, ec: EcId) -> Option<Result<Output, Refusal>> {
        let waits = self.kernel.ec(ec).is_some_and(|ec| ec.hypercall().is_some());
        self.completions().find(|done| done.ec == ec).filter(|_| !waits).map(|done| done.result)
    }

    /// Latest first.
    pub fn completions(&self) -> impl Iterator<Item = &Completion> {
        self.records.iter().rev().filter_map(|record| match record {
            Record::Hypercall(completion) => Some(completion),
            _ => None,
        })
    }

    /// Those of the latest hypercall to return.
    pub fn remarks(&self) -> &[Remark] {
        &self.completions().next().unwrap().remarks
    }

    pub fn noted(&self, wanted: Quirk) -> bool {
        self.records
            .iter()
            .any(|record| matches!(record, Record::Quirk { quirk, .. } if *quirk == wanted))
    }

    pub fn death_of(&self, id: EcId) -> Option<Death> {
        if let Activity::Dead(death) = self.kernel.ecs[id].activity { Some(death) } else { None }
    }

    /// The EC that CPU 0 runs takes an exception.
    pub fn raise(&mut self, event: Event) {
        let registers = self.registers();
        self.kernel.stopped(CPU0, &registers, Stop::Exception(event));
        self.next(CPU0);
    }

    pub fn read(&self, address: u64) -> u64 {
        self.host.with(address, 8, |bytes| u64::from_le_bytes(bytes.try_into().unwrap()))
    }

    pub fn write(&self, address: u64, value: u64) {
        self.host.write(address, &value.to_le_bytes());
    }

    pub fn utcb(&self, ec: EcId, offset: u64) -> u64 {
        self.read(self.kernel.ecs[ec].utcb(offset))
    }

    pub fn set_utcb(&self, ec: EcId, offset: u64, value: u64) {
        self.write(self.kernel.ecs[ec].utcb(offset), value);
    }

    pub fn set_message(&self, ec: EcId, words: &[u64], items: &[(Crd, u64)]) {
        self.set_utcb(ec, utcb::COUNTS, (items.len() << 16 | words.len()) as u64);
        for (index, word) in (0..).zip(words) {
            self.set_utcb(ec, utcb::WORDS + 8 * index, *word);
        }
        for (index, (range, flags)) in (0..).zip(items) {
            self.set_utcb(ec, utcb::item(index), range.0);
            self.set_utcb(ec, utcb::item(index) + 8, *flags);
        }
    }

    pub fn capability(&self, pd: PdId, selector: Selector) -> Option<Capability> {
        self.kernel
            .capabilities(pd)
            .find(|held| held.object.is_some() && held.block.base() == selector.0)
    }

    pub fn rights(&self, pd: PdId, selector: Selector) -> Rights {
        self.capability(pd, selector).map_or(Rights::NONE, |held| held.rights)
    }

    /// The frame and the rights of a page in the PD's host table.
    pub fn page(&self, pd: PdId, page: u64) -> Option<(u64, Rights)> {
        self.kernel.mapping(pd, Table::Host, page).map(|found| (found.first_frame, found.rights))
    }
}

/// The call as the machine's dialect wants it.
pub fn encoded(machine: &Machine, call: Call) -> Call {
    if machine.kernel.rules.number_bits == 4 { narrow(call) } else { call }
}

/// Making objects, as the EC that CPU 0 runs. It must be one of the root PD.
impl Machine {
    pub fn selector(&mut self) -> Selector {
        self.next_selector += 1;
        Selector(self.next_selector - 1)
    }

    #[track_caller]
    pub fn create<I: crate::hedron::ids::ObjectId>(
        &mut self,
        call: impl FnOnce(Selector) -> Call,
    ) -> Made<I> {
        let at = self.selector();
        self.must(call(at));
        Made { id: self.kernel.object_at(PdId::ROOT, at, Rights::NONE).unwrap(), at }
    }

    pub fn pd(&mut self) -> Made<PdId> {
        self.create(|new| create_pd(new, Crd::NULL))
    }

    pub fn sm(&mut self, count: u64) -> Made<SmId> {
        self.create(|new| create_sm(new, count))
    }

    pub fn kp(&mut self) -> Made<KpId> {
        self.create(create_kp)
    }

    pub fn copy(&mut self, original: Selector, rights: Rights) -> Selector {
        let copy = self.selector();
        self.must(delegate(ROOT_PD, ROOT_PD, objects(original, 0, rights), object(copy)));
        copy
    }

    /// A local EC whose events have no portals.
    pub fn local_in(&mut self, pd: Selector, cpu: CpuId) -> Made<EcId> {
        self.create(|new| create_ec(new, cpu.0, 0, 0x80).owned_by(pd))
    }

    /// A portal to a new local EC of the root PD on CPU 0, and that EC.
    pub fn server(&mut self) -> (Selector, EcId) {
        self.server_in(ROOT_PD, CPU0)
    }

    pub fn server_in(&mut self, pd: Selector, cpu: CpuId) -> (Selector, EcId) {
        let ec = self.local_in(pd, cpu);
        (self.create::<PtId>(|new| create_pt(new, ec.at, Mtd::empty(), ENTRY)).at, ec.id)
    }

    /// A new local EC takes this event of the root EC.
    pub fn handler_for(&mut self, event: Event, mtd: Mtd) -> EcId {
        let ec = self.local_in(ROOT_PD, CPU0);
        self.must(create_pt(Selector(event.number()), ec.at, mtd, ENTRY));
        ec.id
    }

    /// A thread of the root PD on CPU 0, and its SC. The root EC has priority 1.
    pub fn thread(&mut self, priority: u8) -> (Made<EcId>, Made<ScId>) {
        self.thread_on(CPU0, priority)
    }

    pub fn thread_on(&mut self, cpu: CpuId, priority: u8) -> (Made<EcId>, Made<ScId>) {
        let base = self.event_base(cpu);
        let ec: Made<EcId> = self.create(|new| create_ec(new, cpu.0, 0, base).with_flags(GLOBAL));
        (ec, self.create(|new| create_sc(new, ec.at, priority, QUANTUM_US)))
    }

    fn event_base(&mut self, cpu: CpuId) -> u64 {
        if let Some((_, base, _)) = self.starters.iter().find(|(of, ..)| *of == cpu) {
            return *base;
        }
        let (base, starter) = (0x100 + 32 * u64::from(cpu.0), self.local_in(ROOT_PD, cpu));
        let startup = Selector(base + Event::Startup.number());
        self.must(create_pt(startup, starter.at, Mtd::empty(), ENTRY));
        self.starters.push((cpu, base, starter.id));
        base
    }
}

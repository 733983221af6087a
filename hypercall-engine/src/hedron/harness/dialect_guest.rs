//! A guest that makes random hypercalls with plausible arguments, in each dialect.

use super::prelude::*;
use super::random_guest::tear_down;
use super::{invariants, random_vcpu};
use crate::rng::Rng;

/// The guest keeps to 16 selectors and 16 pages from here.
const PLAYGROUND: u64 = 64;

fn spot(rng: &mut Rng) -> u64 {
    PLAYGROUND + rng.below(16)
}

fn range(rng: &mut Rng, of_memory: bool) -> Crd {
    let rights = if rng.one_in(3) { Rights::from_bits(rng.word()) } else { Rights::ALL };
    let (base, order) = (spot(rng), rng.below(3) as u8);
    if of_memory { pages(base, order, rights) } else { objects(Selector(base), order, rights) }
}

fn random_call(machine: &Machine, run: &Run, rng: &mut Rng) -> Call {
    use ObjectKind::*;
    let held: Vec<_> = machine.kernel.capabilities(run.pd).collect();
    let [ec, sm, other_sm, pt, kp, other_kp, vcpu] = [Ec, Sm, Sm, Pt, Kp, Kp, Vcpu].map(|kind| {
        let has_kind = |held: &&Capability| held.object.is_some_and(|object| object.kind() == kind);
        let found: Vec<_> = held.iter().filter(has_kind).collect();
        rng.pick(&found).map_or(0, |held| held.block.base())
    });
    let (new, pd, flags) = (spot(rng), ROOT_PD.0, rng.below(16));
    let of_memory = rng.one_in(2);
    let [first, second] = [(); 2].map(|()| range(rng, of_memory).0);
    let either = rng.one_in(2);
    let has_proposed_pages = machine.kernel.config.api == Api::HedronProposal;
    if rng.one_in(8) {
        let any = [new, pd, ec, sm, pt, kp, vcpu, first, 0];
        let rest = [(); 4].map(|()| if rng.one_in(4) { rng.extreme() } else { rng.among(any) });
        return Call::new(rng.below(24) as u8, flags, rng.among(any), rest);
    }
    match rng.below(20) {
        0..=2 => Call::new(0, flags & 1, pt, []),
        3 if has_proposed_pages => Call::new(3, flags, new, [pd, kp << 12, 0, other_kp << 32]),
        3 => Call::new(3, flags & 1, new, [pd, spot(rng) << 12]),
        4 => Call::new(4, 0, new, [pd, ec, 500 << 12 | 1]),
        5 => Call::new(5, 0, new, [pd, ec, rng.word(), ENTRY]),
        6 | 7 => Call::new(6, 0, new, [pd, rng.below(3), if either { sm } else { 0 }]),
        8 | 9 => Call::new(7, flags & 1, if either { sm } else { 0 }, [first]),
        10 => Call::new(8, 2, pd, [pd, first, 1 | u64::from(either) << 11, second]),
        11 | 12 => Call::new(9, flags, ec, []),
        13 | 14 => Call::new(12, flags, sm, []),
        15 => Call::new(14, flags, sm, [0, 0, if either { other_sm } else { !0 }]),
        _ if machine.kernel.rules.number_bits == 4 => Call::new(8, 0, 0, [first]),
        16 => Call::new(16, 0, new, [pd]),
        17 if has_proposed_pages => Call::new(17, 0, pd, [first, kp]),
        17 => Call::new(17, flags & 1, kp, [pd, spot(rng) << 12]),
        18 => Call::new(19, 0, new, [if either { pd } else { pd << 12 }, kp, other_kp, kp]),
        _ => Call::new(20, flags & 1, vcpu, [rng.word()]),
    }
}

/// One typed item, and windows for one. Sometimes any word is anything.
fn write_message(machine: &Machine, ec: EcId, rng: &mut Rng) {
    let (head, of_memory) = (8 * u64::from(machine.kernel.rules.utcb.nested_frames), rng.one_in(2));
    machine.set_utcb(ec, 0, 0);
    machine.set_utcb(ec, head + utcb::COUNTS, 1 << 16);
    for offset in [head + utcb::TRANSLATE_WINDOW, head + utcb::DELEGATE_WINDOW, utcb::item(0)] {
        machine.set_utcb(ec, offset, range(rng, of_memory).0);
    }
    machine.set_utcb(ec, utcb::item(0) + 8, rng.word() | u64::from(rng.one_in(2)));
    if rng.one_in(5) {
        let junk = rng.word();
        (0..512).step_by(1 + rng.below(3) as usize).for_each(|n| machine.set_utcb(ec, 8 * n, junk));
    }
}

/// Plays until the input ends or no EC can run. Returns the names of the calls that succeeded.
pub fn play(api: Api, rng: &mut Rng) -> Vec<&'static str> {
    let mut machine = Machine::with(|config| config.api = api);
    let handler = Selector(40);
    let utcb_page = if api == Api::HedronProposal { 0 } else { 0x100 };
    machine.must(encoded(&machine, create_ec(handler, 0, utcb_page, 0)));
    for number in [0, 30, 31] {
        machine.must(encoded(&machine, create_pt(Selector(number), handler, Mtd::empty(), ENTRY)));
    }
    while rng.has_input() {
        machine.pass_time(rng.below(1000));
        machine.kernel.interrupt(Vector { cpu: CPU0, number: rng.below(16) as u8 });
        let Some(run) = machine.next(CPU0) else {
            if random_vcpu::leave_guest(&mut machine, CPU0, || random_vcpu::random_stop(rng)) {
                continue;
            }
            if machine.kernel.is_suspended() {
                machine.kernel.wake(0);
                continue;
            }
            let waited_on = machine.kernel.sms().find(|(_, sm)| !sm.waiters.is_empty());
            let Some((sm, _)) = waited_on else { break };
            machine.kernel.up(sm);
            continue;
        };
        write_message(&machine, run.ec, rng);
        let state_pages = machine.kernel.ecs().filter_map(|(_, ec)| ec.kernel_pages.state);
        if let Some(kp) = rng.pick(&state_pages.collect::<Vec<_>>()) {
            let page = machine.kernel.kps[kp].frame * PAGE_SIZE;
            random_vcpu::write_random_state(&machine, page, rng);
        }
        let replies = machine.kernel.ecs[run.ec].kind == EcKind::Local && !rng.one_in(4);
        let call = if replies { reply() } else { random_call(&machine, &run, rng) };
        machine.enter_kernel(CPU0, run.registers, encoded(&machine, call));
        invariants::check(&machine.kernel);
    }
    invariants::check_words(&machine.records);
    assert!(!machine.kernel.likelier_dialects().contains(&api));
    let succeeded = machine.completions().filter(|c| c.result.is_ok()).map(|c| c.call.name());
    let succeeded = succeeded.collect();
    if machine.kernel.rules.destroys_objects {
        tear_down(&mut machine);
        let kernel = &machine.kernel;
        let left: Vec<_> = kernel.ecs().map(|(id, ec)| (id, ec.activity)).collect();
        assert_eq!((left, kernel.kps.count()), (Vec::new(), 0), "{api}");
        // An interrupt holds the semaphore that it is forwarded to, and a signal its target.
        let forwarded = kernel.sms().filter_map(|(id, _)| kernel.forwarding_target(id));
        let targets = kernel.sms().filter_map(|(_, sm)| Some(sm.signal?.target));
        let held = forwarded.chain(targets).count() + kernel.gsis.len() + kernel.authorities.len();
        assert_eq!(kernel.sms().map(|(_, sm)| sm.holders).sum::<u64>(), held as u64, "{api}");
    }
    succeeded
}

pub fn fuzz(input: &[u8]) {
    let rng = &mut Rng::from_input(input);
    play(rng.pick(Api::ALL).unwrap(), rng);
}

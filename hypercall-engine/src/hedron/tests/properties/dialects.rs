//! A guest that makes random hypercalls with plausible arguments, in each dialect.

use std::collections::BTreeSet;

use super::invariants;
use super::random_guest::{Dice, tear_down};
use crate::hedron::tests::dialects::narrow;
use crate::hedron::tests::prelude::*;

/// The guest keeps to 16 selectors and 16 pages from here.
const PLAYGROUND: u64 = 64;
const STEPS: usize = 1500;

fn encoded(machine: &Machine, call: Call) -> Call {
    if machine.kernel.rules.number_bits == 4 { narrow(call) } else { call }
}

fn spot(dice: &mut Dice) -> u64 {
    PLAYGROUND + dice.below(16)
}

fn range(dice: &mut Dice, of_memory: bool) -> Crd {
    let rights = if dice.one_in(3) { Rights::from_bits(dice.word()) } else { Rights::ALL };
    let (base, order) = (spot(dice), dice.below(3) as u8);
    if of_memory { pages(base, order, rights) } else { objects(Selector(base), order, rights) }
}

fn random_call(machine: &Machine, run: &Run, dice: &mut Dice) -> Call {
    use ObjectKind::*;
    let held: Vec<_> = machine.kernel.capabilities(run.pd).collect();
    let [ec, sm, other_sm, pt, kp, other_kp, vcpu] = [Ec, Sm, Sm, Pt, Kp, Kp, Vcpu].map(|kind| {
        let has_kind = |held: &&Capability| held.object.is_some_and(|object| object.kind() == kind);
        let found: Vec<_> = held.iter().filter(has_kind).collect();
        dice.pick(&found).map_or(0, |held| held.block.base())
    });
    let (new, pd, flags) = (spot(dice), ROOT_PD.0, dice.below(16));
    let of_memory = dice.one_in(2);
    let [first, second] = [(); 2].map(|()| range(dice, of_memory).0);
    let either = dice.one_in(2);
    let has_proposed_pages = machine.kernel.config.api == Api::HedronProposal;
    match dice.below(20) {
        0..=2 => Call::new(0, flags & 1, pt, []),
        3 if has_proposed_pages => Call::new(3, flags, new, [pd, kp << 12, 0, other_kp << 32]),
        3 => Call::new(3, flags & 1, new, [pd, spot(dice) << 12]),
        4 => Call::new(4, 0, new, [pd, ec, 500 << 12 | 1]),
        5 => Call::new(5, 0, new, [pd, ec, dice.word(), ENTRY]),
        6 | 7 => Call::new(6, 0, new, [pd, dice.below(3), if either { sm } else { 0 }]),
        8 | 9 => Call::new(7, flags & 1, if either { sm } else { 0 }, [first]),
        10 => Call::new(8, 2, pd, [pd, first, 1 | u64::from(either) << 11, second]),
        11 => Call::new(9, flags, ec, []),
        12..=14 => Call::new(12, flags, sm, []),
        15 => Call::new(14, flags, sm, [0, 0, if either { other_sm } else { !0 }]),
        _ if machine.kernel.rules.number_bits == 4 => Call::new(8, 0, 0, [first]),
        16 => Call::new(16, 0, new, [pd]),
        17 if has_proposed_pages => Call::new(17, 0, pd, [first, kp]),
        17 => Call::new(17, flags & 1, kp, [pd, spot(dice) << 12]),
        18 => Call::new(19, 0, new, [if either { pd } else { pd << 12 }, kp, other_kp, kp]),
        _ => Call::new(20, flags & 1, vcpu, [dice.word()]),
    }
}

/// One typed item, and windows for one. Sometimes any word is anything.
fn write_message(machine: &Machine, ec: EcId, dice: &mut Dice) {
    let (head, of_memory) =
        (8 * u64::from(machine.kernel.rules.utcb.nested_frames), dice.one_in(2));
    machine.set_utcb(ec, 0, 0);
    machine.set_utcb(ec, head + utcb::COUNTS, 1 << 16);
    for offset in [head + utcb::TRANSLATE_WINDOW, head + utcb::DELEGATE_WINDOW, utcb::item(0)] {
        machine.set_utcb(ec, offset, range(dice, of_memory).0);
    }
    machine.set_utcb(ec, utcb::item(0) + 8, dice.word() | u64::from(dice.one_in(2)));
    if dice.one_in(5) {
        let junk = dice.word();
        (0..512)
            .step_by(1 + dice.below(3) as usize)
            .for_each(|n| machine.set_utcb(ec, 8 * n, junk));
    }
}

fn play(api: Api, seed: u64, succeeded: &mut BTreeSet<&'static str>) {
    let (mut machine, dice) = (Machine::with(|config| config.api = api), &mut Dice(seed));
    let handler = Selector(40);
    let utcb_page = if api == Api::HedronProposal { 0 } else { 0x100 };
    machine.must(encoded(&machine, create_ec(handler, 0, utcb_page, 0)));
    for number in [0, 30, 31] {
        machine.must(encoded(&machine, create_pt(Selector(number), handler, Mtd::empty(), ENTRY)));
    }
    for _ in 0..STEPS {
        machine.pass_time(dice.below(1000));
        machine.kernel.interrupt(Vector { cpu: CPU0, number: dice.below(16) as u8 });
        let Some(run) = machine.next(CPU0) else {
            let waited_on = machine.kernel.sms().find(|(_, sm)| !sm.waiters.is_empty());
            let Some((sm, _)) = waited_on else { break };
            machine.kernel.up(sm);
            continue;
        };
        write_message(&machine, run.ec, dice);
        let replies = machine.kernel.ecs[run.ec].kind == EcKind::Local && !dice.one_in(4);
        let call = if replies { reply() } else { random_call(&machine, &run, dice) };
        machine.enter_kernel(CPU0, run.registers, encoded(&machine, call));
        invariants::check(&machine.kernel);
    }
    succeeded.extend(machine.completions().filter(|c| c.result.is_ok()).map(|c| c.call.name()));
    if machine.kernel.rules.destroys_objects {
        tear_down(&mut machine);
        let kernel = &machine.kernel;
        assert_eq!((kernel.ecs.count(), kernel.kps.count()), (0, 0), "{api}, seed {seed}");
        // An interrupt holds the semaphore that it is forwarded to, and a signal its target.
        let forwarded = kernel.sms().filter_map(|(id, _)| kernel.forwarding_target(id));
        let targets = kernel.sms().filter_map(|(_, sm)| Some(sm.signal?.target));
        let held = forwarded.chain(targets).count() + kernel.gsis.len();
        assert_eq!(kernel.sms().map(|(_, sm)| sm.holders).sum::<u64>(), held as u64, "{api}");
    }
}

#[test]
fn no_guest_breaks_an_invariant_in_any_dialect() {
    let mut succeeded = BTreeSet::new();
    for (&api, seed) in Api::ALL.iter().flat_map(|api| (0..2).map(move |seed| (api, seed))) {
        play(api, seed, &mut succeeded);
    }
    for name in ["assign_gsi", "ec_ctrl_help", "ec_ctrl_yield", "vcpu_ctrl_run", "kp_ctrl_map"] {
        assert!(succeeded.contains(name), "no {name} in {succeeded:?}");
    }
}

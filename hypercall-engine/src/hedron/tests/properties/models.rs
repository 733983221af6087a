//! Delegation and revocation against models that keep one entry for each selector or page.

use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;

use super::seeded_runner;
use crate::hedron::tests::prelude::*;

const PDS: usize = 3;
const BASE: u64 = 0x200;
const SLOTS: u64 = 8;

/// A PD of the test, and a selector or page counted from `BASE`.
type Place = (usize, u64);

#[derive(Clone, Copy, Debug)]
enum Step {
    Delegate { from: Place, to: Place, order: u8, rights: Rights },
    Revoke { at: Place, order: u8, rights: Rights, including_self: bool },
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let place = || (0..PDS, 0..SLOTS);
    let rights = || prop_oneof![Just(31), 0..32u64].prop_map(Rights::from_bits);
    let align = |(pd, slot): Place, order| (pd, slot >> order << order);
    let delegation =
        (place(), place(), 0..4u8, rights()).prop_map(move |(from, to, order, rights)| {
            Step::Delegate { from: align(from, order), to: align(to, order), order, rights }
        });
    let revocation = (place(), 0..3u8, rights(), any::<bool>()).prop_map(
        move |(at, order, rights, including_self)| Step::Revoke {
            at: align(at, order),
            order,
            rights,
            including_self,
        },
    );
    vec(prop_oneof![4 => delegation, 1 => revocation], 1..40)
}

fn block((pd, first): Place, order: u8) -> impl Iterator<Item = Place> {
    (first..first + (1 << order)).map(move |slot| (pd, slot))
}

fn everywhere() -> impl Iterator<Item = Place> {
    (0..PDS).flat_map(|pd| (0..SLOTS).map(move |slot| (pd, slot)))
}

fn machine_with_pds() -> (Machine, [Made<PdId>; PDS]) {
    let mut machine = Machine::new();
    let pds = [Made { id: PdId::ROOT, at: ROOT_PD }, machine.pd(), machine.pd()];
    (machine, pds)
}

fn hypercall(step: Step, space: Space, pds: &[Made<PdId>]) -> Call {
    let range = |slot, order, rights| Crd::new(space, Block::around(BASE + slot, order), rights);
    match step {
        Step::Delegate { from, to, order, rights } => {
            let window = range(to.1, order, Rights::ALL);
            delegate(pds[from.0].at, pds[to.0].at, range(from.1, order, rights), window)
        }
        Step::Revoke { at, order, rights, including_self } => {
            revoke_in(pds[at.0].at, range(at.1, order, rights)).with_flags(including_self.into())
        }
    }
}

#[derive(Clone)]
struct Held {
    object: Object,
    rights: Rights,
    ancestors: Vec<Place>,
}

fn apply_to_objects(model: &mut BTreeMap<Place, Held>, step: Step) {
    match step {
        Step::Delegate { from, to, order, rights } => {
            for (source, target) in block(from, order).zip(block(to, order)) {
                if let Some(mut copy) = model.get(&source).cloned() {
                    copy.rights = copy.rights & rights;
                    copy.ancestors.push(source);
                    model.entry(target).or_insert(copy);
                }
            }
        }
        Step::Revoke { at, order, rights, including_self } => {
            for (place, held) in model.iter_mut() {
                let is_hit =
                    |named| held.ancestors.contains(&named) || including_self && named == *place;
                if block(at, order).any(is_hit) {
                    held.rights = held.rights.without(rights);
                }
            }
        }
    }
    model.retain(|_, held| !held.rights.is_empty());
}

#[test]
fn copies_never_gain_rights_and_revocation_leaves_no_descendant() {
    let check = |steps: Vec<Step>| {
        let (mut machine, pds) = machine_with_pds();
        let mut model = BTreeMap::new();
        for slot in 0..SLOTS - 2 {
            let selector = Selector(BASE + slot);
            machine.must(if slot % 2 == 0 {
                create_sm(selector, 0)
            } else {
                create_ec(selector, 0, 0, 0)
            });
            let Capability { object, rights, .. } =
                machine.capability(PdId::ROOT, selector).unwrap();
            model
                .insert((0, slot), Held { object: object.unwrap(), rights, ancestors: Vec::new() });
        }
        for step in steps {
            machine.must(hypercall(step, Space::Objects, &pds));
            apply_to_objects(&mut model, step);
            for (pd, slot) in everywhere() {
                let actual = machine.capability(pds[pd].id, Selector(BASE + slot));
                let expected = model.get(&(pd, slot)).map(|held| (Some(held.object), held.rights));
                prop_assert_eq!(actual.map(|held| (held.object, held.rights)), expected);
            }
        }
        Ok(())
    };
    seeded_runner(128).run(&steps(), check).unwrap();
}

fn apply_to_pages(model: &mut BTreeMap<Place, (u64, Rights)>, step: Step) {
    match step {
        Step::Delegate { from, to, order, rights } => {
            let maps = !rights.is_empty();
            for (source, target) in block(from, order).zip(block(to, order)) {
                match model.get(&source).copied().filter(|_| maps) {
                    Some((frame, held)) => {
                        model.insert(target, (frame, (held & rights).with(Rights::READ)))
                    }
                    None => model.remove(&target),
                };
            }
        }
        Step::Revoke { at, order, .. } => block(at, order).for_each(|page| _ = model.remove(&page)),
    }
}

#[test]
fn a_page_is_an_image_of_its_source_with_no_more_rights() {
    let check = |steps: Vec<Step>| {
        let (mut machine, pds) = machine_with_pds();
        let mut model = BTreeMap::new();
        for ((pd, slot), frame) in everywhere().zip(IMAGE_FRAME..) {
            let rights = [Rights::READ_WRITE_EXECUTE, Rights::READ_WRITE, Rights::READ][pd];
            let (range, window) = (pages(frame, 0, rights), pages(BASE + slot, 0, rights));
            machine.must(transfer(ROOT_PD, pds[pd].at, range, FROM_HYPERVISOR, window));
            model.insert((pd, slot), (frame, rights));
        }
        for step in steps {
            machine.must(hypercall(step, Space::Memory, &pds));
            apply_to_pages(&mut model, step);
            for (pd, slot) in everywhere() {
                prop_assert_eq!(
                    machine.page(pds[pd].id, BASE + slot),
                    model.get(&(pd, slot)).copied()
                );
            }
        }
        Ok(())
    };
    seeded_runner(128).run(&steps(), check).unwrap();
}

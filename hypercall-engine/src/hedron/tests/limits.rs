//! Running out of kernel memory, and structures as deep or as large as a guest can make them.

use std::num::NonZeroU64;

use super::prelude::*;

const DEEP: u64 = 20_000;

/// A recursion over [`DEEP`] entries would overflow this stack.
fn on_a_small_stack(test: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new().stack_size(256 << 10).spawn(test).unwrap().join().unwrap();
}

#[test]
fn every_kind_of_allocation_ends_with_oom_and_can_be_given_back() {
    const HEAP: u64 = 128 << 10;
    let allocators: [fn(Selector, Selector) -> Call; 8] = [
        |new, _| create_pd(new, Crd::NULL),
        |new, _| create_ec(new, 0, new.0, 0),
        |new, _| create_sc(new, ROOT_EC, 1, 1),
        |new, local| create_pt(new, local, Mtd::empty(), 0),
        |new, _| create_sm(new, 0),
        |new, _| create_kp(new),
        |new, local| delegate(ROOT_PD, ROOT_PD, object(local), object(new)),
        |new, _| take(pages(IMAGE_FRAME, 0, Rights::READ), pages(new.0, 0, Rights::READ)),
    ];
    for allocate in allocators {
        let mut machine = Machine::with(|config| config.heap_size = HEAP);
        let (local, sm) = (machine.local_in(ROOT_PD, CPU0), machine.sm(0));
        let start = machine.kernel.heap_used();
        let (refused, refusal) = (0x2000..0x4000)
            .map(Selector)
            .find_map(|new| Some((new, machine.make(allocate(new, local.at)).err()?)))
            .expect("the heap never ran out");
        assert_eq!((refusal, refusal.status()), (Refusal::HeapFull { size: HEAP }, Status::Oom));
        assert_eq!(machine.capability(PdId::ROOT, refused), None);
        assert!((HEAP - 12_000..=HEAP).contains(&machine.kernel.heap_used()));

        machine.must(revoke(objects(Selector(0x2000), 13, Rights::ALL)).with_flags(INCLUDING_SELF));
        machine.must(revoke(pages(0x2000, 13, Rights::ALL)));
        // Destroyed SCs end when their EC waits.
        machine.begin(down_until(sm.at, machine.now() + 1));
        assert_eq!(machine.kernel.heap_used(), start);
    }
}

#[test]
fn running_out_of_frames_is_oom_too() {
    let mut machine =
        Machine::with(|config| config.kernel_frames.end = config.kernel_frames.start + 2);
    let kp = machine.kp();
    let refusal = machine.refusal(create_ec(EMPTY, 0, 0, 0));
    assert_eq!(refusal, "OOM: all 2 pages for UTCBs and kernel pages are in use");
    machine.must(destroy(kp.at));
    machine.must(create_ec(EMPTY, 0, 0, 0));
}

#[test]
fn the_chosen_allocation_fails_and_no_other() {
    let mut machine = Machine::with(|config| config.fail_allocation = NonZeroU64::new(2));
    let results = [0x40, 0x41, 0x41].map(|new| machine.make(create_sm(Selector(new), 0)).err());
    assert_eq!(results, [None, Some(Refusal::InjectedFailure { allocation: 2 }), None]);
}

#[test]
fn a_create_pd_whose_objects_do_not_fit_leaves_no_pd() {
    let mut machine = Machine::with(|config| config.fail_allocation = NonZeroU64::new(3));
    let start = machine.kernel.heap_used();
    machine.make(create_pd(EMPTY, objects(ROOT_PD, 2, Rights::ALL))).unwrap_err();
    assert_eq!((machine.capability(PdId::ROOT, EMPTY), machine.kernel.heap_used()), (None, start));
}

#[test]
fn a_typed_item_that_does_not_fit_gives_a_null_range() {
    let mut machine = Machine::with(|config| config.fail_allocation = NonZeroU64::new(3));
    let (portal, server) = machine.server();
    machine.set_utcb(server, utcb::DELEGATE_WINDOW, object(EMPTY).0);
    machine.set_message(ROOT, &[], &[(object(ROOT_EC), ItemFlags::DELEGATE)]);
    machine.begin(call(portal));
    assert_eq!((machine.running(), machine.utcb(server, utcb::item(0))), (Some(server), 0));
    assert_eq!(machine.capability(PdId::ROOT, EMPTY), None);
}

#[test]
fn a_deep_chain_of_copies_is_translated_and_revoked() {
    on_a_small_stack(|| {
        let mut machine = Machine::new();
        let (original, start) = (machine.sm(0).at, machine.kernel.heap_used());
        let last = (0..DEEP).fold(original, |parent, _| machine.copy(parent, Rights::ALL));
        let found = machine.must(transfer(ROOT_PD, ROOT_PD, object(last), 0, object(original)));
        assert!(matches!(found, Output::Item(item) if item.crd.base() == original.0));
        machine.must(revoke(objects(Selector(0x1000), 12, Rights::SM_UP)));
        assert_eq!(machine.rights(PdId::ROOT, last), Rights::SM_DOWN);
        machine.must(revoke(object(original)));
        assert_eq!(machine.kernel.heap_used(), start);
    });
}

#[test]
fn a_deep_chain_of_pds_that_own_each_other_is_destroyed() {
    on_a_small_stack(|| {
        let mut machine = Machine::new();
        let (start, first) = (machine.kernel.heap_used(), machine.pd());
        (0..DEEP).fold(first.id, |owner, _| {
            let pd = machine.kernel.add_pd(false);
            machine.kernel.install(owner, EMPTY, Object::Pd(pd));
            pd
        });
        machine.must(destroy(first.at));
        assert_eq!(machine.kernel.heap_used(), start);
    });
}

#[test]
fn the_largest_ranges_cost_no_more_than_what_they_hold() {
    let mut machine = Machine::new();
    let (pd, start) = (machine.pd(), machine.kernel.heap_used());
    let all_ports = Crd::new(Space::Ports, Block::around(0, 31), Rights::ALL);
    let ranges = [pages(0, 31, Rights::ALL), objects(Selector(0), 31, Rights::ALL), all_ports];
    for range in ranges {
        machine.must(transfer(ROOT_PD, pd.at, range, FROM_HYPERVISOR, range));
    }
    assert_eq!(machine.page(pd.id, (1 << 31) - 1).unwrap().0, (1 << 31) - 1);
    assert!(machine.kernel.heap_used() - start < 1024);
    for range in ranges {
        machine.must(revoke_in(pd.at, range).with_flags(INCLUDING_SELF));
    }
    assert_eq!(machine.kernel.heap_used(), start);
}

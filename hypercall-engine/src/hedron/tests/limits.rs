//! Running out of kernel memory, and structures as deep or as large as a guest can make them.

use std::num::NonZeroU64;

use super::prelude::*;

const DEEP: u64 = 20_000;

/// A recursion over [`DEEP`] entries would overflow this stack.
fn on_a_small_stack(test: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new().stack_size(256 << 10).spawn(test).unwrap().join().unwrap();
}

/// Without the root's page tables and pages of selectors, which last as long as it does.
fn heap_for_objects(machine: &Machine) -> u64 {
    machine.kernel.heap_used() - machine.kernel.pds[PdId::ROOT].bytes_of_tables()
}

#[test]
fn every_kind_of_allocation_ends_with_oom_and_can_be_given_back() {
    const HEAP: u64 = 512 << 10;
    let allocators: [fn(Selector, Selector) -> Call; 8] = [
        |new, _| create_pd(new, Crd::NULL),
        |new, _| create_ec(new, 0, new.0, 0),
        |new, _| create_sc(new, ROOT_EC, 1, 1),
        |new, local| create_pt(new, local, Mtd::empty(), 0),
        |new, _| create_sm(new, 0),
        |new, _| create_kp(new),
        |new, local| delegate(ROOT_PD, ROOT_PD, object(local), object(new)),
        |new, _| take(pages(IMAGE_FRAME, 0, Rights::READ), pages(new.0 << 9, 0, Rights::READ)),
    ];
    for allocate in allocators {
        let mut machine = Machine::with(|config| config.heap_size = HEAP);
        let (local, sm) = (machine.local_in(ROOT_PD, CPU0), machine.sm(0));
        let start = heap_for_objects(&machine);
        let (refused, refusal) = (0x2000..0x4000)
            .map(Selector)
            .find_map(|new| Some((new, machine.make(allocate(new, local.at)).err()?)))
            .expect("the heap never ran out");
        assert_eq!((refusal, refusal.status()), (Refusal::HeapFull { size: HEAP }, Status::Oom));
        assert_eq!(machine.capability(PdId::ROOT, refused), None);
        assert!((HEAP - 70_000..=HEAP).contains(&machine.kernel.heap_used()));

        machine.must(revoke(objects(Selector(0x2000), 13, Rights::ALL)).with_flags(INCLUDING_SELF));
        machine.must(revoke(pages(0x2000 << 9, 22, Rights::ALL)));
        // Destroyed SCs end when their EC waits.
        machine.begin(down_until(sm.at, machine.now() + 1));
        assert_eq!(heap_for_objects(&machine), start);
    }
}

/// The counts are a sixteenth of those at which Hedron 7.0 has run out of its 256 MiB, under QEMU.
#[test]
fn the_heap_holds_as_much_as_the_real_kernels() {
    type Allocate = fn(u64, Selector) -> Call;
    let rows: [(u64, Allocate); 7] = [
        (4660, |n, _| create_pd(Selector(n), Crd::NULL)),
        (47_000, |n, _| create_ec(Selector(n), 0, n, 0)),
        (1_325_000, |n, local| create_pt(Selector(n), local, Mtd::empty(), 0)),
        (1_325_000, |n, _| create_sm(Selector(n), 0)),
        (1_745_000, |n, local| delegate(ROOT_PD, ROOT_PD, object(local), object(Selector(n)))),
        (63_200, |n, local| delegate(ROOT_PD, ROOT_PD, object(local), object(Selector(n << 9)))),
        (65_600, |n, _| take(pages(IMAGE_FRAME, 0, Rights::READ), pages(n << 9, 0, Rights::READ))),
    ];
    for (real, allocate) in rows {
        let mut machine = Machine::with(|config| {
            config.heap_size = 16 << 20;
            config.kernel_frames.end = config.kernel_frames.start + 4096;
        });
        let local = machine.local_in(ROOT_PD, CPU0).at;
        let mut fits = |n: &u64| {
            machine.records.clear();
            machine.make(allocate(*n, local)).is_ok()
        };
        let count = 16 * (0x4000..).take_while(|n| fits(n)).count() as u64;
        assert!(count.abs_diff(real) < real / 20, "{count} in place of {real}");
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
    let start = heap_for_objects(&machine);
    machine.make(create_pd(EMPTY, objects(ROOT_PD, 2, Rights::ALL))).unwrap_err();
    assert_eq!((machine.capability(PdId::ROOT, EMPTY), heap_for_objects(&machine)), (None, start));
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
fn a_deep_chain_of_copies_is_revoked() {
    on_a_small_stack(|| {
        let mut machine = Machine::new();
        let (original, start) = (machine.sm(0).at, heap_for_objects(&machine));
        let last = (0..DEEP).fold(original, |parent, _| machine.copy(parent, Rights::ALL));
        machine.must(revoke(objects(Selector(0x1000), 12, Rights::SM_UP)));
        assert_eq!(machine.rights(PdId::ROOT, last), Rights::SM_DOWN);
        machine.must(revoke(object(original)));
        assert_eq!(heap_for_objects(&machine), start);
    });
}

#[test]
fn a_deep_chain_of_pds_that_own_each_other_is_destroyed() {
    on_a_small_stack(|| {
        let mut machine = Machine::new();
        let (start, first) = (heap_for_objects(&machine), machine.pd());
        (0..DEEP).fold(first.id, |owner, _| {
            let pd = machine.kernel.add_pd(false);
            machine.kernel.install(owner, EMPTY, Object::Pd(pd));
            pd
        });
        machine.must(destroy(first.at));
        assert_eq!(heap_for_objects(&machine), start);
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
    assert!(machine.kernel.heap_used() - start < 32 * PAGE_SIZE);
    for range in ranges {
        machine.must(revoke_in(pd.at, range).with_flags(INCLUDING_SELF));
    }
    assert_eq!(machine.kernel.heap_used(), start + machine.kernel.pds[pd.id].selector_bytes);
}

#[test]
fn a_page_table_stays_until_one_change_covers_it() {
    const FAR: u64 = 1 << 30;
    let mut machine = Machine::new();
    let start = machine.kernel.heap_used();
    let mut tables_after = |call| {
        machine.must(call);
        (machine.kernel.heap_used() - start) / PAGE_SIZE
    };
    let all = |page, order| pages(page, order, Rights::ALL);
    assert_eq!(tables_after(take(all(FAR, 9), all(FAR, 9))), 2);
    assert_eq!(tables_after(revoke(all(FAR, 0))), 3);
    // A copy of small pages has small pages.
    assert_eq!(tables_after(delegate(ROOT_PD, ROOT_PD, all(FAR, 9), all(FAR + 512, 9))), 4);
    assert_eq!(tables_after(revoke(all(FAR, 8))), 4);
    assert_eq!(tables_after(revoke(all(FAR, 18))), 1);
}

#[test]
fn runs_of_pages_have_a_limit_of_their_own() {
    let mut machine = Machine::with(|config| config.heap_size = 512 << 10);
    let map = |page| take(pages(IMAGE_FRAME, 0, Rights::READ), pages(page, 0, Rights::READ));
    let refusal = (0x2000..0x8000).find_map(|page| machine.make(map(page)).err());
    assert_eq!(refusal, Some(Refusal::TooManyRuns { most: 8192 }));
}

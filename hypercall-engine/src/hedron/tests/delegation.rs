//! Delegation, translation and revocation of objects and ports.

use super::prelude::*;

const THERE: Selector = Selector(0x40);

fn result_range(output: Output) -> Crd {
    let Output::Item(item) = output else { panic!("{output:?} is no item") };
    item.crd
}

/// The first port and the size of each block that the PD's threads may use.
fn open_ports(machine: &Machine, pd: PdId) -> Vec<(u64, usize)> {
    let blocks = machine.kernel.open_ports(pd, Table::Host, Block::around(0, 16));
    blocks.map(|block| (block.start, block.count())).collect()
}

#[test]
fn rights_are_those_of_source_range_and_window_together() {
    let mut machine = Machine::new();
    let pd = machine.pd();
    let range = objects(ROOT_EC, 0, Rights::from_bits(0b10111));
    let window = objects(THERE, 0, Rights::from_bits(0b11110));
    let result = result_range(machine.must(delegate(ROOT_PD, pd.at, range, window)));
    assert_eq!(machine.rights(pd.id, THERE).bits(), 0b00100);
    assert_eq!(result.rights().bits(), 0b10110, "the result does not say what was there");
}

#[test]
fn no_right_in_range_and_window_gives_a_null_result() {
    let mut machine = Machine::new();
    let (range, window) =
        (objects(ROOT_EC, 0, Rights::CONTROL), objects(THERE, 0, Rights::EC_BIND_SC));
    assert_eq!(result_range(machine.must(delegate(ROOT_PD, ROOT_PD, range, window))), Crd::NULL);
    assert_eq!(machine.remarks(), [Remark::RightsMasked { space: Space::Objects, base: 33 }]);
}

#[test]
fn an_occupied_target_is_skipped_with_a_remark() {
    let mut machine = Machine::new();
    machine.must(delegate(ROOT_PD, ROOT_PD, object(ROOT_EC), object(ROOT_SC)));
    let remark = machine.remarks()[0].to_string();
    assert_eq!(remark, "selector 0x22 not delegated: PD 1 holds that selector already");
    machine.must(sc_time(ROOT_SC));
}

#[test]
fn the_hotspot_places_the_smaller_range_in_the_larger() {
    let mut machine = Machine::new();
    let (pd, flags) = (machine.pd(), 0x775 << 12 | ItemFlags::DELEGATE);
    let sent = transfer(ROOT_PD, pd.at, object(ROOT_EC), flags, objects(THERE, 4, Rights::ALL));
    assert_eq!(result_range(machine.must(sent)), object(Selector(0x45)));
    machine.must(transfer(ROOT_PD, pd.at, objects(ROOT_PD, 2, Rights::ALL), flags, object(THERE)));
    assert_eq!(machine.capability(pd.id, THERE).unwrap().object, Some(Object::Ec(ROOT)));
}

#[test]
fn a_window_of_another_kind_takes_nothing() {
    let mut machine = Machine::new();
    let (range, window) = (object(ROOT_EC), ports(0, 16));
    assert_eq!(result_range(machine.must(delegate(ROOT_PD, ROOT_PD, range, window))), Crd::NULL);
    assert_eq!(machine.remarks(), [Remark::WindowMismatch { range, window }]);
}

#[test]
fn the_hypervisor_flag_counts_only_when_the_source_is_the_root_pd() {
    let mut machine = Machine::new();
    let (pd, port) = (machine.pd(), ports(0x80, 0));
    machine.must(transfer(pd.at, pd.at, port, FROM_HYPERVISOR, port));
    assert_eq!(machine.remarks()[0], Remark::HypervisorFlagIgnored { pd: pd.id });
    assert_eq!(open_ports(&machine, pd.id), []);
    machine.must(transfer(ROOT_PD, pd.at, port, FROM_HYPERVISOR, port));
    assert_eq!(open_ports(&machine, pd.id), [(0x80, 1)]);
    assert!(machine.effects.contains(&Effect::PortsChanged { pd: pd.id, ports: port.block() }));
}

#[test]
fn ports_keep_their_numbers_and_none_moves_outside_the_window() {
    let mut machine = Machine::new();
    machine.must(take(ports(0x80, 3), ports(0x90, 3)));
    assert_eq!(open_ports(&machine, PdId::ROOT), []);
    machine.must(take(ports(0x80, 3), ports(0x84, 1)));
    assert_eq!(open_ports(&machine, PdId::ROOT), [(0x84, 2)]);
}

#[test]
fn a_port_block_that_overlaps_a_held_one_is_skipped_whole() {
    let mut machine = Machine::new();
    machine.must(take(ports(0x81, 0), ports(0, 16)));
    machine.must(take(ports(0x80, 3), ports(0, 16)));
    assert_eq!(open_ports(&machine, PdId::ROOT), [(0x81, 1)]);
    assert_eq!(machine.must(lookup(ports(0x80, 0))), Output::Range(Crd::NULL));
}

#[test]
fn revoking_a_port_takes_the_whole_of_each_copy_that_holds_it() {
    let mut machine = Machine::new();
    let pd = machine.pd();
    machine.must(take(ports(0x80, 3), ports(0, 16)));
    for base in [0x80, 0x84] {
        machine.must(delegate(ROOT_PD, pd.at, ports(base, 2), ports(0, 16)));
    }
    machine.must(revoke(ports(0x85, 0)));
    assert_eq!(open_ports(&machine, pd.id), [(0x80, 4)]);
    assert_eq!(open_ports(&machine, PdId::ROOT), [(0x80, 8)]);
}

#[test]
fn revocation_takes_the_named_rights_from_all_descendants() {
    let mut machine = Machine::new();
    let original = machine.sm(0).at;
    let child = machine.copy(original, Rights::ALL);
    let grandchild = machine.copy(child, Rights::SM_UP);
    machine.must(revoke(objects(original, 0, Rights::SM_UP)));
    let rights = [original, child, grandchild].map(|at| machine.rights(PdId::ROOT, at).bits());
    assert_eq!(rights, [3, 2, 0]);
    machine.must(create_sm(grandchild, 0));
}

#[test]
fn a_revocation_that_does_nothing_says_why() {
    let mut machine = Machine::new();
    machine.must(revoke(object(ROOT_EC)));
    assert_eq!(machine.remarks(), [Remark::NoCopyToRevoke]);
    machine.must(revoke(objects(ROOT_SC, 0, Rights::SM_DOWN)).with_flags(INCLUDING_SELF));
    assert_eq!(machine.remarks(), [Remark::NoRightToRevoke]);
    machine.must(destroy(EMPTY));
    assert_eq!(
        machine.remarks(),
        [Remark::NothingToRevoke { pd: PdId::ROOT, range: object(EMPTY) }]
    );
}

#[test]
fn an_unaligned_revocation_starts_at_its_base_and_ends_with_its_block() {
    let mut machine = Machine::new();
    let all = [(); 5].map(|()| machine.sm(0).at);
    machine.must(revoke(objects(all[2], 2, Rights::ALL)).with_flags(INCLUDING_SELF));
    assert_eq!(all.map(|at| machine.rights(PdId::ROOT, at).bits()), [3, 3, 0, 0, 3]);
}

#[test]
fn translation_names_the_nearest_ancestor_with_the_rights_of_the_copy() {
    let mut machine = Machine::new();
    let (pd, sm) = (machine.pd(), machine.sm(0));
    let copy = machine.copy(sm.at, Rights::ALL);
    machine.must(delegate(ROOT_PD, pd.at, objects(copy, 0, Rights::SM_UP), object(THERE)));
    let back = transfer(pd.at, ROOT_PD, object(THERE), 0, objects(Selector(0), 20, Rights::NONE));
    assert_eq!(result_range(machine.must(back)), objects(copy, 0, Rights::SM_UP));
}

#[test]
fn translate_or_delegate_delegates_a_stranger_and_says_so_in_bit_0() {
    let mut machine = Machine::new();
    let pd = machine.pd();
    let result = machine.must(transfer(ROOT_PD, pd.at, object(ROOT_EC), 2, object(THERE)));
    assert_eq!(result, Output::Item(Item { crd: object(THERE), flags: ItemFlags(3) }));
}

#[test]
fn a_memory_window_translates_a_range_to_itself() {
    let mut machine = Machine::new();
    let range = pages(IMAGE_PAGE, 0, Rights::READ);
    let result = machine.must(transfer(ROOT_PD, ROOT_PD, range, 2, pages(8, 0, Rights::ALL)));
    assert_eq!(result, Output::Item(Item { crd: range, flags: ItemFlags(2) }));
    assert_eq!(machine.remarks(), [Remark::MemoryNotTranslated]);
    assert_eq!(machine.page(PdId::ROOT, 8), None);
}

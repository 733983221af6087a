//! Delegation and revocation of memory, and kernel pages.

use super::prelude::*;

const R: Rights = Rights::READ;
const RW: Rights = Rights::READ_WRITE;

fn lend(from_page: u64, rights: Rights, pd: Selector, to_page: u64) -> Call {
    delegate(ROOT_PD, pd, pages(from_page, 0, rights), pages(to_page, 0, Rights::ALL))
}

#[test]
fn a_delegation_replaces_the_target_and_has_it_flushed() {
    let mut machine = Machine::new();
    let pd = machine.pd();
    machine.must(lend(IMAGE_PAGE, Rights::ALL, pd.at, 8));
    assert_eq!(machine.page(pd.id, 8), Some((IMAGE_FRAME, RW)));
    machine.effects.clear();
    machine.must(lend(IMAGE_PAGE + 1, R, pd.at, 8));
    assert_eq!(machine.page(pd.id, 8), Some((IMAGE_FRAME + 1, R)));
    assert_eq!(
        machine.effects,
        [Effect::MappingsChanged { pd: pd.id, table: Table::Host, pages: 8..9 }]
    );
}

#[test]
fn a_hole_in_the_source_unmaps() {
    let mut machine = Machine::new();
    machine.must(lend(8, RW, ROOT_PD, IMAGE_PAGE));
    assert_eq!(machine.page(PdId::ROOT, IMAGE_PAGE), None);
    assert_eq!(machine.remarks(), [Remark::UnmappedByHoles { pd: PdId::ROOT, pages: 1 }]);
}

#[test]
fn no_rights_unmap_and_any_others_include_reading() {
    let mut machine = Machine::new();
    machine.must(lend(IMAGE_PAGE, Rights::WRITE, ROOT_PD, 8));
    assert_eq!(machine.page(PdId::ROOT, 8), Some((IMAGE_FRAME, RW)));
    machine.must(lend(IMAGE_PAGE, Rights::NONE, ROOT_PD, 8));
    assert_eq!(machine.page(PdId::ROOT, 8), None);
}

#[test]
fn utcbs_and_hypervisor_memory_count_as_holes() {
    let mut machine = Machine::new();
    machine.must(lend(ROOT_UTCB_ADDRESS / PAGE_SIZE, RW, ROOT_PD, 8));
    assert_eq!(machine.page(PdId::ROOT, 8), None);
    machine.must(take(pages(0, 13, RW), pages(0, 13, RW)));
    let mapped = machine.kernel.mappings(PdId::ROOT, Table::Host, 0..1 << 13).map(|run| run.pages);
    assert!(mapped.eq([0..HYPERVISOR_FRAMES.start, HYPERVISOR_FRAMES.end..1 << 13]));
}

#[test]
fn flag_9_selects_the_device_table_and_flag_10_the_guest_table() {
    for (bit, table) in [(9, Table::Device), (10, Table::Guest)] {
        let mut machine = Machine::new();
        let flags = 1 << bit | ItemFlags::NOT_HOST | ItemFlags::DELEGATE;
        machine.must(transfer(ROOT_PD, ROOT_PD, pages(IMAGE_PAGE, 0, R), flags, pages(8, 0, R)));
        let mapped = Table::ALL.map(|table| machine.kernel.mapping(PdId::ROOT, table, 8).is_some());
        assert_eq!(mapped, Table::ALL.map(|other| other == table));
        machine.must(revoke(pages(8, 0, R)));
        assert_eq!(machine.kernel.mapping(PdId::ROOT, table, 8), None);
    }
}

#[test]
fn a_target_outside_user_space_is_ignored() {
    let mut machine = Machine::new();
    machine.must(lend(IMAGE_PAGE, R, ROOT_PD, USER_PAGES));
    assert_eq!(machine.remarks(), [Remark::NotUserAddress { address: USER_END }]);
    machine.must(take(pages(0x2000, 1, R), pages(USER_PAGES - 1, 1, R)));
    assert_eq!(machine.page(PdId::ROOT, USER_PAGES - 1), Some((0x2000, R)));
    assert_eq!(machine.page(PdId::ROOT, USER_PAGES), None);
}

#[test]
fn revocation_unmaps_from_one_pd_whatever_the_rights_and_the_self_flag() {
    let mut machine = Machine::new();
    let pd = machine.pd();
    machine.must(lend(IMAGE_PAGE, RW, pd.at, 8));
    machine.must(revoke(pages(IMAGE_PAGE, 0, Rights::WRITE)));
    assert_eq!(machine.page(PdId::ROOT, IMAGE_PAGE), None);
    assert_eq!(machine.page(pd.id, 8), Some((IMAGE_FRAME, RW)));
    machine.must(revoke_in(pd.at, pages(8, 0, R)));
    assert_eq!(machine.page(pd.id, 8), None);
}

#[test]
fn an_unaligned_revocation_unmaps_nothing() {
    let mut machine = Machine::new();
    let range = pages(IMAGE_PAGE + 1, 1, RW);
    machine.must(revoke(range));
    assert_eq!(machine.remarks(), [Remark::UnalignedMemoryKept { range }]);
    assert!(machine.page(PdId::ROOT, IMAGE_PAGE + 1).is_some());
}

#[test]
fn a_kernel_page_is_mapped_once_at_an_aligned_user_address() {
    let mut machine = Machine::new();
    let kp = machine.kp().at;
    assert_eq!(machine.make(unmap_kp(kp)), Err(Refusal::KpNotMapped));
    assert_eq!(machine.make(map_kp(kp, ROOT_PD, 8)), Err(Refusal::Unaligned { address: 8 }));
    let too_high = machine.make(map_kp(kp, ROOT_PD, USER_END));
    assert_eq!(too_high, Err(Refusal::NotUserAddress { address: USER_END, end: USER_END }));
    machine.must(map_kp(kp, ROOT_PD, 0));
    let again = machine.refusal(map_kp(kp, ROOT_PD, 0x1000));
    assert_eq!(again, "BAD_PAR: the kernel page is mapped already, at 0x0 in PD 1");
}

#[test]
fn unmapping_a_kernel_page_removes_whatever_is_at_its_address() {
    let mut machine = Machine::new();
    let kp = machine.kp().at;
    machine.must(map_kp(kp, ROOT_PD, 8 * PAGE_SIZE));
    machine.must(lend(IMAGE_PAGE, R, ROOT_PD, 8));
    machine.must(unmap_kp(kp));
    assert_eq!(machine.page(PdId::ROOT, 8), None);
}

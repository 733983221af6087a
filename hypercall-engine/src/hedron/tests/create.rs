//! Booting, the register convention and the `create_*` calls.

use super::prelude::*;

#[test]
fn the_roottask_starts_with_the_hip_in_rsp() {
    let registers = Machine::new().registers();
    assert_eq!((registers.rip, registers.rcx, registers.rsp), (ENTRY, ENTRY, 0x7fff_ffff_e000));
    assert_eq!((registers.r11, registers.rflags), (0x200, 0x202));
}

#[test]
fn the_roottask_holds_its_pd_ec_and_sc_and_nothing_else() {
    let machine = Machine::new();
    let held = machine.kernel.capabilities(PdId::ROOT).map(|c| (c.block.base(), c.rights.bits()));
    assert_eq!(held.collect::<Vec<_>>(), [(32, 1), (33, 0xd), (34, 1)]);
}

#[test]
fn a_refusal_changes_only_rdi() {
    let mut machine = Machine::new();
    let refusal = machine.refusal(Call::new(14, 15, 0xabc, [2, 3, 4, 5]));
    assert_eq!(refusal, "BAD_HYP: there is no hypercall 14");
    let Registers { rdi, rsi, rdx, rax, r8, .. } = machine.registers();
    assert_eq!([rdi, rsi, rdx, rax, r8], [3, 2, 3, 4, 5]);
}

#[test]
fn an_unknown_sub_operation_wins_over_an_empty_selector() {
    let refusal = Machine::new().refusal(recall(EMPTY).with_flags(3));
    assert_eq!(refusal, "BAD_PAR: ec_ctrl has no sub-operation 3");
}

#[test]
fn a_bad_selector_is_explained_as_empty_of_another_kind_or_lacking_a_right() {
    let mut machine = Machine::new();
    let sm = machine.sm(0);
    let down_only = machine.copy(sm.at, Rights::SM_DOWN);
    assert_eq!(
        [EMPTY, ROOT_PD, down_only].map(|selector| machine.refusal(up(selector))),
        [
            "BAD_CAP: selector 0x3f is empty, and should hold a semaphore",
            "BAD_CAP: selector 0x20 holds a PD, not a semaphore",
            "BAD_CAP: selector 0x1001 holds a semaphore without the `up` right (it has `down`)",
        ]
    );
}

#[test]
fn selectors_wrap_at_the_end_of_the_object_space() {
    let mut machine = Machine::new();
    let sm = machine.sm(0);
    let wrapped = Selector(sm.at.0 + SELECTORS);
    machine.must(up(wrapped));
    assert_eq!(machine.kernel.sm(sm.id).unwrap().count, 1);
    assert!(machine.noted(Quirk::SelectorWraps(wrapped)));
}

#[test]
fn nothing_is_created_at_a_used_selector() {
    let mut machine = Machine::new();
    let local = machine.local_in(ROOT_PD, CPU0);
    let before = machine.kernel.heap_used();
    for call in [
        create_pd(ROOT_SC, Crd::NULL),
        create_ec(ROOT_SC, 0, 0, 0),
        create_sc(ROOT_SC, ROOT_EC, 1, 1),
        create_pt(ROOT_SC, local.at, Mtd::empty(), 0),
        create_sm(ROOT_SC, 0),
        create_kp(ROOT_SC),
    ] {
        assert_eq!(
            machine.refusal(call),
            "BAD_CAP: selector 0x22 is in use: it holds an SC (SC 2)"
        );
    }
    assert_eq!(machine.kernel.heap_used(), before);
}

#[test]
fn a_new_capability_lands_with_the_caller_whoever_the_owner_is() {
    let mut machine = Machine::new();
    let pd = machine.pd();
    machine.must(create_sm(Selector(0x40), 0).owned_by(pd.at));
    assert_eq!(machine.rights(PdId::ROOT, Selector(0x40)).bits(), 3);
    assert_eq!(machine.kernel.capabilities(pd.id).count(), 0);
}

#[test]
fn create_ec_checks_cpu_then_pd_then_utcb() {
    let mut machine = Machine::new();
    let bad_utcb = |cpu| create_ec(ROOT_SC, cpu, USER_PAGES, 0);
    assert_eq!(
        machine.refusal(bad_utcb(2).with_flags(VCPU).owned_by(EMPTY)),
        "BAD_CPU: CPU 2 is offline: the highest CPU number is 1"
    );
    assert!(matches!(machine.make(bad_utcb(0).owned_by(EMPTY)), Err(Refusal::Selector(_))));
    assert_eq!(
        machine.make(bad_utcb(0)),
        Err(Refusal::NotUserAddress { address: USER_END, end: USER_END })
    );
}

#[test]
fn create_ec_at_a_used_selector_unmaps_the_page_at_its_utcb_address() {
    let mut machine = Machine::new();
    machine.make(create_ec(ROOT_SC, 0, IMAGE_PAGE, 0)).unwrap_err();
    assert_eq!(machine.page(PdId::ROOT, IMAGE_PAGE), None);
}

#[test]
fn only_a_global_ec_gets_an_sc_and_only_a_local_one_a_portal() {
    let mut machine = Machine::new();
    let local = machine.local_in(ROOT_PD, CPU0);
    let sc = machine.make(create_sc(EMPTY, local.at, 1, 1));
    assert_eq!(sc, Err(Refusal::ScForLocalEc { ec: local.id }));
    let portal = machine.make(create_pt(EMPTY, ROOT_EC, Mtd::empty(), 0));
    assert_eq!(portal, Err(Refusal::PortalForGlobalEc { ec: ROOT }));
}

#[test]
fn an_sc_needs_a_priority_from_1_to_127_and_a_quantum() {
    let mut machine = Machine::new();
    let mut create = |priority, quantum| machine.make(create_sc(EMPTY, ROOT_EC, priority, quantum));
    assert_eq!(create(0, 1), Err(Refusal::BadPriority { priority: 0 }));
    assert_eq!(create(128, 1), Err(Refusal::BadPriority { priority: 128 }));
    assert_eq!(create(127, 0), Err(Refusal::ZeroQuantum));
    assert_eq!(create(127, 1), Ok(Output::Nothing));
}

#[test]
fn create_pd_puts_its_objects_at_selector_0() {
    let mut machine = Machine::new();
    let pd: Made<PdId> = machine.create(|new| create_pd(new, objects(ROOT_PD, 2, Rights::ALL)));
    assert_eq!(machine.capability(pd.id, Selector(1)).unwrap().object, Some(Object::Ec(ROOT)));
}

#[test]
fn passthrough_needs_a_passthrough_parent() {
    let mut machine = Machine::new();
    let plain = machine.pd();
    let passthrough = |new| create_pd(new, Crd::NULL).with_flags(PASSTHROUGH);
    let granted: Made<PdId> = machine.create(passthrough);
    let dropped: Made<PdId> = machine.create(|new| passthrough(new).owned_by(plain.at));
    assert_eq!(machine.remarks(), [Remark::PassthroughDropped { parent: plain.id }]);
    let pds: Vec<_> = machine.kernel.pds().skip(1).collect();
    assert_eq!(pds, [(plain.id, false), (granted.id, true), (dropped.id, false)]);
}

//! Calls and replies.

use super::prelude::*;

const CRASH: Event = Event::Exception { vector: Event::INVALID_OPCODE, error_code: 0, address: 0 };

#[test]
fn a_handler_starts_at_the_entry_with_the_portal_id_and_its_old_registers() {
    let mut machine = Machine::new();
    let (portal, _) = machine.server();
    machine.must(set_portal_id(portal, 77));
    machine.begin(call(portal));
    let first = machine.registers();
    assert_eq!((first.rip, first.rdi, first.rbx), (ENTRY, 77, 0));
    machine.enter_kernel(CPU0, Registers { rbx: 5, rsp: 0x800, rip: 0x900, ..first }, reply());
    machine.begin(call(portal));
    let second = machine.registers();
    assert_eq!((second.rip, second.rbx, second.rsp), (ENTRY, 5, 0x800));
}

#[test]
fn only_the_counted_words_are_copied_each_way() {
    let mut machine = Machine::new();
    let (portal, server) = machine.server();
    let words = |machine: &Machine, ec| [0, 8, 16].map(|at| machine.utcb(ec, utcb::WORDS + at));
    machine.set_message(ROOT, &[1, 2, 3], &[]);
    machine.set_utcb(ROOT, utcb::COUNTS, 2);
    machine.begin(call(portal));
    assert_eq!(words(&machine, server), [1, 2, 0]);
    machine.set_message(server, &[9], &[]);
    machine.begin(reply());
    assert_eq!(machine.result_of(ROOT), Some(Ok(Output::Nothing)));
    assert_eq!((machine.utcb(ROOT, utcb::COUNTS), words(&machine, ROOT)), (1, [9, 2, 3]));
}

#[test]
fn a_count_beyond_the_utcb_is_cut_and_passed_on_unchanged() {
    let mut machine = Machine::new();
    let (portal, server) = machine.server();
    machine.set_utcb(ROOT, utcb::COUNTS, u64::MAX);
    machine.begin(call(portal));
    assert_eq!(machine.utcb(server, utcb::COUNTS), u64::MAX);
    machine.begin(reply());
    assert_eq!(
        machine.remarks()[0].to_string(),
        "the message is cut to 508 words: its count is 65535"
    );
}

#[test]
fn each_typed_item_leaves_its_result_in_the_same_slot() {
    let mut machine = Machine::new();
    let pd = machine.pd();
    let (portal, server) = machine.server_in(pd.at, CPU0);
    machine.set_utcb(server, utcb::DELEGATE_WINDOW, object(Selector(7)).0);
    machine.set_message(ROOT, &[], &[(ports(0, 0), 1), (object(ROOT_EC), 1)]);
    machine.begin(call(portal));
    let results = [0, 1].map(|index| Crd(machine.utcb(server, utcb::item(index))));
    assert_eq!(results, [Crd::NULL, object(Selector(7))]);
    assert_eq!(machine.capability(pd.id, Selector(7)).unwrap().object, Some(Object::Ec(ROOT)));
}

#[test]
fn a_portal_needs_no_call_right() {
    let mut machine = Machine::new();
    let (portal, server) = machine.server();
    let copy = machine.copy(portal, Rights::CONTROL);
    machine.begin(call(copy));
    assert_eq!(machine.running(), Some(server));
    assert!(machine.noted(Quirk::CallWithoutRight(copy)));
}

#[test]
fn a_call_cannot_cross_cpus() {
    let mut machine = Machine::new();
    let (portal, _) = machine.server_in(ROOT_PD, CPU1);
    let refusal = machine.refusal(call(portal));
    assert_eq!(
        refusal,
        "BAD_CPU: the portal's handler, EC 2, is on CPU 1, and the caller on CPU 0"
    );
}

#[test]
fn a_non_blocking_call_to_a_busy_handler_times_out() {
    let mut machine = Machine::new();
    let (portal, handler) = machine.server();
    machine.begin(call(portal));
    let result = machine.make(call(portal).with_flags(NON_BLOCKING));
    assert_eq!(result, Err(Refusal::HandlerBusy { handler }));
    assert_eq!(machine.registers().rdi, Status::Timeout as u64);
}

#[test]
fn a_blocking_call_helps_a_busy_handler_and_is_served_before_the_first_caller_goes_on() {
    let mut machine = Machine::new();
    let (portal, server) = machine.server();
    machine.begin(call(portal));
    let (high, high_sc) = machine.thread(9);
    machine.begin(call(portal));
    assert_eq!((machine.running(), machine.kernel.cpu(CPU0).current), (Some(server), high_sc.id));
    machine.begin(reply());
    assert_eq!(machine.kernel.ec(server).unwrap().caller, Some(high.id));
    assert_eq!(machine.result_of(ROOT), Some(Ok(Output::Nothing)));
}

#[test]
fn a_handler_that_calls_itself_is_killed() {
    let mut machine = Machine::new();
    let (portal, handler) = machine.server();
    machine.begin(call(portal));
    machine.begin(call(portal));
    assert_eq!(machine.death_of(handler), Some(Death::Livelock { handler }));
    assert_eq!(machine.running(), Some(ROOT));
}

#[test]
fn a_killed_handler_aborts_its_caller_and_times_out_later_ones() {
    let mut machine = Machine::new();
    let (portal, handler) = machine.server();
    machine.begin(call(portal));
    machine.raise(CRASH);
    assert_eq!(machine.result_of(ROOT), Some(Err(Refusal::HandlerKilled { handler })));
    assert_eq!(machine.registers().rdi, Status::Abort as u64);
    assert_eq!(machine.refusal(call(portal)), "TIMEOUT: the portal's handler, EC 2, is dead");
}

#[test]
fn a_reply_in_a_global_ec_blocks_it_for_good() {
    let mut machine = Machine::new();
    machine.begin(reply());
    assert!(machine.kernel.is_quiescent() && machine.noted(Quirk::ReplyInGlobalEc));
}

#[test]
fn a_reply_that_names_a_semaphore_makes_the_caller_wait_and_call_again() {
    let mut machine = Machine::new();
    let ((portal, server), sm) = (machine.server(), machine.sm(0));
    machine.thread(1);
    machine.set_message(ROOT, &[1], &[]);
    machine.begin(call(portal));
    machine.set_message(server, &[9], &[]);
    machine.begin(reply_with(sm.at));
    assert_eq!(machine.kernel.sm(sm.id).unwrap().waiters, [ROOT]);
    machine.must(up(sm.at));
    machine.begin(reply());
    assert_eq!((machine.running(), machine.utcb(server, utcb::WORDS)), (Some(server), 1));
}

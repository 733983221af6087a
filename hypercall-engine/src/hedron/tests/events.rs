//! Exceptions, startup and recall.

use super::prelude::*;

const TRAP: Event = Event::Exception { vector: Event::BREAKPOINT, error_code: 0, address: 0 };
const FAULT: Event = Event::Exception { vector: Event::PAGE_FAULT, error_code: 6, address: 0x5008 };
const RIP: u64 = 0x30;
const RFLAGS: u64 = 0x38;
const RAX: u64 = 0x58;
const RSP: u64 = 0x78;
const R11: u64 = 0xb0;

#[test]
fn an_event_without_a_portal_kills_the_ec_and_says_why() {
    let mut machine = Machine::new();
    machine.raise(FAULT);
    assert_eq!(
        machine.death_of(ROOT).unwrap().to_string(),
        "page fault writing 0x5008 (not mapped), and no portal takes event 14: \
         selector 0xe is empty, and should hold a portal"
    );
    assert!(machine.kernel.is_quiescent());
}

#[test]
fn a_message_holds_only_the_groups_of_the_portal() {
    let mut machine = Machine::new();
    let mtd = Mtd::RIP | Mtd::QUALIFICATION;
    let handler = machine.handler_for(FAULT, mtd);
    machine.set_utcb(handler, RSP, 0x55);
    machine.raise(FAULT);
    let fields =
        [utcb::COUNTS, utcb::MTD, RIP, 0xd8, 0xe0, RSP].map(|at| machine.utcb(handler, at));
    assert_eq!(fields, [79, mtd.bits(), ENTRY, 6, 0x5008, 0x55]);
}

#[test]
fn a_reply_writes_the_groups_that_it_names_and_no_privileged_flag() {
    let mut machine = Machine::new();
    let handler = machine.handler_for(TRAP, Mtd::RIP);
    machine.raise(TRAP);
    let mtd = Mtd::GPR_ACDB | Mtd::RFLAGS;
    for (offset, value) in [(utcb::MTD, mtd.bits()), (RAX, 7), (RIP, 8), (RFLAGS, 0x1b_3101)] {
        machine.set_utcb(handler, offset, value);
    }
    machine.begin(reply());
    let resumed = machine.registers();
    assert_eq!((resumed.rax, resumed.rip, resumed.rflags), (7, ENTRY, 0x303));
}

#[test]
fn a_non_canonical_rip_raises_an_exception_in_place_of_running() {
    let mut machine = Machine::new();
    let handler = machine.handler_for(TRAP, Mtd::RIP);
    machine.raise(TRAP);
    machine.set_utcb(handler, RIP, 1 << 47);
    machine.begin(reply());
    let event = machine.death_of(ROOT).unwrap().event();
    assert_eq!(event, Some(Event::exception(Event::GENERAL_PROTECTION, 0)));
}

#[test]
fn a_pager_places_its_page_with_the_hotspot() {
    let mut machine = Machine::new();
    let pager = machine.handler_for(FAULT, Mtd::empty());
    machine.raise(FAULT);
    machine.set_message(pager, &[], &[(pages(IMAGE_PAGE, 0, Rights::READ), 0x5000 | 1)]);
    machine.begin(reply());
    assert_eq!(machine.page(PdId::ROOT, 5), Some((IMAGE_FRAME, Rights::READ)));
}

#[test]
fn the_fpu_bit_moves_the_fpu_state_each_way() {
    let mut machine = Machine::new();
    let handler = machine.handler_for(TRAP, Mtd::FPU);
    machine.effects.clear();
    machine.raise(TRAP);
    machine.begin(reply());
    let lend = Effect::LendFpu { from: ROOT, to: handler };
    assert_eq!(machine.effects, [lend, Effect::PassFpu { from: handler, to: ROOT }]);
}

#[test]
fn a_turn_to_a_dead_ec_saves_a_handlers_fpu_state() {
    let (mut machine, event) = (Machine::new(), Event::exception(Event::INVALID_OPCODE, 0));
    let (dead, _) = machine.thread(2);
    machine.raise(event);
    let handler = machine.handler_for(event, Mtd::empty());
    machine.raise(event);
    machine.effects.clear();
    machine.must(create_sc(EMPTY, dead.at, 2, 1000));
    assert_eq!(machine.running(), Some(handler));
    assert!(machine.effects.contains(&Effect::SaveFpu(handler)));
}

#[test]
fn a_killed_handler_takes_the_sender_of_its_event_along() {
    let mut machine = Machine::new();
    let handler = machine.handler_for(TRAP, Mtd::empty());
    machine.raise(TRAP);
    machine.raise(FAULT);
    assert_eq!(machine.death_of(ROOT), Some(Death::HandlerKilled { event: TRAP, handler }));
}

#[test]
fn a_handler_on_another_cpu_is_fatal() {
    let mut machine = Machine::new();
    let handler = machine.local_in(ROOT_PD, CPU1);
    machine.must(create_pt(Selector(TRAP.number()), handler.at, Mtd::empty(), ENTRY));
    machine.raise(TRAP);
    let death = Death::HandlerOnOtherCpu { event: TRAP, handler: handler.id, cpu: CPU1 };
    assert_eq!(machine.death_of(ROOT), Some(death));
}

#[test]
fn a_reply_with_a_semaphore_delays_the_sender_of_an_event_and_does_not_repeat_it() {
    let mut machine = Machine::new();
    let (handler, sm) = (machine.handler_for(TRAP, Mtd::RIP), machine.sm(1));
    machine.raise(TRAP);
    machine.set_utcb(handler, RIP, 0x1234);
    machine.begin(reply_with(sm.at));
    assert_eq!((machine.running(), machine.registers().rip), (Some(ROOT), 0x1234));
    assert_eq!(machine.kernel.sm(sm.id).unwrap().count, 0);
}

#[test]
fn a_thread_begins_with_a_startup_event() {
    let mut machine = Machine::new();
    let handler = machine.handler_for(Event::Startup, Mtd::RIP | Mtd::RFLAGS);
    let ec: Made<EcId> = machine.create(|new| create_ec(new, 0, 0, 0).with_flags(GLOBAL));
    machine.must(create_sc(EMPTY, ec.at, 2, 1000));
    assert_eq!(machine.running(), Some(handler));
    assert_eq!([RIP, RFLAGS].map(|offset| machine.utcb(handler, offset)), [0, 0x200]);
}

#[test]
fn a_recall_after_a_hypercall_shows_rsp_in_r11() {
    let mut machine = Machine::new();
    let handler = machine.handler_for(Event::Recall, Mtd::GPR_R8_R15);
    machine.must(recall(ROOT_EC));
    assert_eq!((machine.running(), machine.utcb(handler, R11)), (Some(handler), HIP_ADDRESS));
}

#[test]
fn recalls_wait_for_a_blocked_ec_and_count_as_one() {
    let mut machine = Machine::new();
    let (handler, sm) = (machine.handler_for(Event::Recall, Mtd::empty()), machine.sm(0));
    let (helper, _) = machine.thread(1);
    machine.begin(down(sm.at));
    machine.must(recall(ROOT_EC));
    machine.must(recall(ROOT_EC));
    assert_eq!(machine.begin(up(sm.at)), helper.id);
    machine.begin(reply());
    assert_eq!(machine.begin(reply()), handler);
    assert_eq!(machine.running(), Some(ROOT));
}

#[test]
fn a_recall_kicks_the_cpu_that_runs_the_ec() {
    let mut machine = Machine::new();
    let (thread, _) = machine.thread_on(CPU1, 1);
    machine.next(CPU1);
    machine.effects.clear();
    machine.must(recall(thread.at));
    assert_eq!(machine.effects, [Effect::Kick(CPU1)]);
}

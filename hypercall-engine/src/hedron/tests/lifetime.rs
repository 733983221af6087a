//! What becomes of an object when the capability that made it goes.

use super::prelude::*;

const SECOND: u64 = 1_000_000;

#[test]
fn a_destroyed_pd_loses_its_capabilities_and_their_descendants() {
    let mut machine = Machine::new();
    let pd = machine.pd();
    machine.must(delegate(ROOT_PD, pd.at, object(ROOT_EC), object(EMPTY)));
    machine.must(delegate(pd.at, ROOT_PD, object(EMPTY), object(EMPTY)));
    machine.must(destroy(pd.at));
    assert_eq!(machine.capability(PdId::ROOT, EMPTY), None);
    assert!(machine.effects.contains(&Effect::PdFreed(pd.id)));
}

#[test]
fn a_destroyed_ec_loses_its_utcb_and_still_serves_its_portals() {
    let mut machine = Machine::new();
    let ec: Made<EcId> = machine.create(|new| create_ec(new, 0, 8, 0));
    machine.must(create_pt(EMPTY, ec.at, Mtd::empty(), ENTRY));
    machine.must(destroy(ec.at));
    assert_eq!(machine.page(PdId::ROOT, 8), None);
    machine.begin(call(EMPTY));
    machine.must(destroy(EMPTY));
    assert_eq!(machine.begin(reply()), ec.id);
    assert_eq!(machine.result_of(ROOT), Some(Ok(Output::Nothing)));
    assert!(machine.effects.contains(&Effect::EcFreed(ec.id)));
}

#[test]
fn waiters_on_a_destroyed_semaphore_fail_after_a_delay() {
    let mut machine = Machine::new();
    let sm = machine.sm(0);
    machine.thread(2);
    let waiter = machine.begin(down(sm.at));
    machine.must(destroy(sm.at));
    assert_eq!(machine.result_of(waiter), None);
    machine.pass_time(SECOND);
    assert_eq!(machine.registers().rdi, Status::BadCap as u64);
    assert_eq!(machine.result_of(waiter), Some(Err(Refusal::SemaphoreDestroyed { sm: sm.id })));
}

#[test]
fn a_waiter_with_a_deadline_gets_an_up_in_place_of_that() {
    let mut machine = Machine::new();
    let sm = machine.sm(0);
    machine.thread(2);
    let waiter = machine.begin(down_until(sm.at, 100 * SECOND));
    machine.must(destroy(sm.at));
    machine.pass_time(SECOND);
    assert_eq!(machine.running(), Some(waiter));
    assert_eq!(machine.result_of(waiter), Some(Ok(Output::Nothing)));
}

#[test]
fn a_destroyed_kernel_page_is_unmapped_after_a_delay_and_its_frame_comes_back_zeroed() {
    let mut machine = Machine::new();
    let kp = machine.kp();
    machine.must(map_kp(kp.at, ROOT_PD, 0));
    machine.must(destroy(kp.at));
    let (frame, _) = machine.page(PdId::ROOT, 0).unwrap();
    machine.write(frame * PAGE_SIZE, 0x5ec2e7);
    machine.pass_time(SECOND);
    let next = machine.kp();
    assert_eq!(machine.page(PdId::ROOT, 0), None);
    assert_eq!((machine.kernel.kps[next.id].frame, machine.read(frame * PAGE_SIZE)), (frame, 0));
}

#[test]
fn a_destroyed_sc_runs_until_its_ec_blocks() {
    let mut machine = Machine::new();
    let (sm, (thread, sc)) = (machine.sm(0), machine.thread(2));
    machine.must(destroy(sc.at));
    assert_eq!(machine.begin(down(sm.at)), thread.id);
    machine.must(up(sm.at));
    assert_eq!(machine.running(), Some(ROOT));
}

#[test]
fn a_destroyed_sc_sees_a_call_through_to_its_reply() {
    let mut machine = Machine::new();
    let (sm, (portal, server), (_, sc)) = (machine.sm(0), machine.server(), machine.thread(2));
    machine.begin(call(portal));
    machine.begin(down(sm.at));
    machine.must(destroy(sc.at));
    for _ in 0..2 {
        machine.must(up(sm.at));
        assert_eq!(machine.begin(down(sm.at)), server);
    }
}

//! Semaphores.

use super::prelude::*;

fn count(machine: &Machine, sm: Made<SmId>) -> u64 {
    machine.kernel.sm(sm.id).unwrap().count
}

#[test]
fn a_down_takes_one_and_a_down_to_zero_takes_all() {
    let mut machine = Machine::new();
    let sm = machine.sm(5);
    machine.must(down(sm.at));
    assert_eq!(count(&machine, sm), 4);
    machine.must(down(sm.at).with_flags(TO_ZERO));
    assert_eq!(count(&machine, sm), 0);
}

#[test]
fn the_count_wraps() {
    let mut machine = Machine::new();
    let sm = machine.sm(u64::MAX);
    machine.must(up(sm.at));
    assert_eq!(count(&machine, sm), 0);
}

#[test]
fn waiters_are_released_in_order_of_arrival_and_leave_the_count_at_0() {
    let mut machine = Machine::new();
    let sm = machine.sm(0);
    let waiters = [3, 9, 5].map(|priority| {
        machine.thread(priority);
        machine.begin(down(sm.at))
    });
    for waiter in waiters {
        machine.must(up(sm.at));
        assert_eq!(machine.begin(reply()), waiter);
    }
    assert_eq!(count(&machine, sm), 0);
}

#[test]
fn a_positive_count_wins_over_a_past_deadline() {
    let mut machine = Machine::new();
    let sm = machine.sm(1);
    machine.must(down_until(sm.at, 1));
    let second = machine.refusal(down_until(sm.at, 1));
    assert_eq!(second, "TIMEOUT: the deadline passed while the count of SM 1 was 0");
}

#[test]
fn a_timeout_comes_exactly_at_the_deadline_and_ends_the_wait() {
    let mut machine = Machine::new();
    let (sm, deadline) = (machine.sm(0), machine.now() + 100);
    machine.begin(down_until(sm.at, deadline));
    machine.pass_time(99);
    assert_eq!(machine.kernel.next(CPU0), Next::Idle { until: Some(deadline) });
    machine.pass_time(1);
    assert_eq!(machine.registers().rdi, Status::Timeout as u64);
    machine.must(up(sm.at));
    assert_eq!(count(&machine, sm), 1);
}

#[test]
fn an_up_cancels_the_deadline() {
    let mut machine = Machine::new();
    let sm = machine.sm(0);
    machine.thread(2);
    let waiter = machine.begin(down_until(sm.at, machine.now() + 100));
    machine.must(up(sm.at));
    machine.begin(down(sm.at));
    machine.pass_time(200);
    assert_eq!((machine.running(), machine.result_of(waiter)), (Some(ROOT), None));
}

#[test]
fn a_deadline_that_has_passed_still_yields_to_an_equal_priority() {
    let mut machine = Machine::new();
    let (sm, (equal, _)) = (machine.sm(0), machine.thread(1));
    machine.make(down_until(sm.at, 1)).unwrap_err();
    assert_eq!(machine.running(), Some(equal.id));
}

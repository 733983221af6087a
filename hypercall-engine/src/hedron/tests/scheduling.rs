//! Priorities, quanta and time accounting.

use super::prelude::*;

#[test]
fn a_higher_priority_preempts_and_an_equal_one_waits() {
    let mut machine = Machine::new();
    machine.thread(1);
    assert_eq!(machine.running(), Some(ROOT));
    let (higher, _) = machine.thread(2);
    assert_eq!(machine.running(), Some(higher.id));
}

#[test]
fn equals_take_turns_as_their_quanta_end() {
    let mut machine = Machine::new();
    let [second, third] = [1, 1].map(|priority| machine.thread(priority).0.id);
    for expected in [ROOT, second, third, ROOT] {
        assert_eq!(machine.next(CPU0).unwrap().until, machine.now() + QUANTUM_US);
        machine.pass_time(QUANTUM_US - 1);
        assert_eq!(machine.running(), Some(expected));
        machine.pass_time(1);
    }
}

#[test]
fn a_preempted_sc_goes_to_the_front_with_the_rest_of_its_quantum() {
    let mut machine = Machine::new();
    machine.thread(1);
    machine.pass_time(4000);
    machine.thread(2);
    machine.begin(reply());
    let run = machine.next(CPU0).unwrap();
    assert_eq!((run.ec, run.until), (ROOT, machine.now() + QUANTUM_US - 4000));
}

#[test]
fn equals_that_are_woken_together_run_in_reverse() {
    let mut machine = Machine::new();
    let sm = machine.sm(0);
    let [first, second] = [5, 5].map(|priority| {
        machine.thread(priority);
        machine.begin(down(sm.at))
    });
    machine.thread(9);
    for call in [up(sm.at), up(sm.at), reply()] {
        machine.begin(call);
    }
    assert_eq!([machine.begin(reply()), machine.begin(reply())], [second, first]);
}

#[test]
fn only_a_higher_priority_kicks_another_cpu() {
    let mut machine = Machine::new();
    machine.thread_on(CPU1, 5);
    machine.next(CPU1);
    machine.effects.clear();
    machine.thread_on(CPU1, 5);
    assert_eq!(machine.effects, []);
    machine.thread_on(CPU1, 6);
    assert_eq!(machine.effects, [Effect::Kick(CPU1)]);
}

#[test]
fn a_handler_is_charged_to_its_caller_when_the_scheduler_next_runs() {
    let mut machine = Machine::new();
    let ((portal, _), (_, sc)) = (machine.server(), machine.thread(2));
    machine.begin(call(portal));
    machine.pass_time(700);
    machine.begin(reply());
    assert_eq!(machine.must(sc_time(sc.at)), Output::Microseconds(0));
    machine.begin(reply());
    assert_eq!(machine.must(sc_time(sc.at)), Output::Microseconds(700));
}

#[test]
fn the_hypervisor_holds_the_idle_sc_of_each_cpu() {
    let mut machine = Machine::new();
    machine.must(take(object(Selector(1)), object(EMPTY)));
    machine.pass_time(2_500_000);
    assert_eq!(machine.must(sc_time(EMPTY)), Output::Microseconds(2_000_000));
}

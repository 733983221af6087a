//! Hypercalls that stay in the guest.

use hedrun_guests::{CASES, Case, DEMO, INTRUDER};
use libtest_mimic::Trial;

use crate::harness::{on_soft, run, trial};
use crate::suite::run_case;

const ALWAYS: &[&str] = &["--exitless", "always"];

pub fn trials() -> Vec<Trial> {
    let case =
        |case: &'static Case| trial(module_path!(), case.name, || drop(run_case(case, ALWAYS)));
    let own =
        crate::trials![a_pd_learns_and_gains_nothing_through_its_mailbox, the_trace_is_the_same];
    // On the software CPU no hypercall leaves anything.
    let all = own.into_iter().chain(CASES.iter().map(case));
    all.map(|trial| trial.with_ignored_flag(on_soft())).collect()
}

fn a_pd_learns_and_gains_nothing_through_its_mailbox() {
    assert_eq!(
        run(INTRUDER, &[ALWAYS, &["--cpus", "2"]].concat(), &["300"]).exits(0).stdout,
        "the caller's registers are intact: yes\n\
         the intruder found its own marker: yes\n\
         the intruder found the secret: no\n"
    );
}

fn the_trace_is_the_same() {
    let untimed = |mode| -> Vec<String> {
        let trace = run(DEMO, &["--trace", "--exitless", mode], &[]).exits(0).stderr;
        trace.lines().map(|line| line.split_once(" cpu").unwrap().1.into()).collect()
    };
    assert_eq!(untimed("always"), untimed("off"));
}

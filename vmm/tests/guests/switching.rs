//! `--accel auto`: threads move between KVM and the software CPU, and no guest may notice.

use std::time::Duration;
use std::{fs, thread};

use hedrun_guests::{ANTICS, CASES, Case, DEMO, INTRUDER};
use libtest_mimic::Trial;

use crate::harness::{Folder, Launch, Running, on_pvm, on_soft, run, trial};
use crate::suite::run_case;

const AT_RANDOM: &[&str] = &["--accel", "auto", "--switch-at-random", "1"];

pub fn trials() -> Vec<Trial> {
    let case =
        |case: &'static Case| trial(module_path!(), case.name, || drop(run_case(case, AT_RANDOM)));
    // The others show what only one of the two has.
    let cases = CASES.iter().filter(|case| case.expected_without_kvm.is_none()).map(case);
    let own = crate::trials![
        a_pd_learns_nothing_of_its_callers_registers,
        the_trace_is_the_same,
        a_thread_that_computes_gets_a_vm_unless_it_is_to_stay_in_software,
    ];
    let all = own.into_iter().chain(cases).map(|trial| trial.with_ignored_flag(on_soft()));
    // There ring 3 sees the host's processor.
    let identity = crate::trials![a_thread_sees_one_processor];
    all.chain(identity.into_iter().map(|trial| trial.with_ignored_flag(on_soft() || on_pvm())))
        .collect()
}

fn a_pd_learns_nothing_of_its_callers_registers() {
    assert_eq!(
        run(INTRUDER, AT_RANDOM, &["300"]).exits(0).stdout,
        "the caller's registers are intact: yes\n\
         the intruder found its own marker: yes\n\
         the intruder found the secret: no\n"
    );
}

fn the_trace_is_the_same() {
    let untimed = |options: &[&str]| -> Vec<String> {
        let trace = run(DEMO, &[&["--trace"], options].concat(), &[]).exits(0).stderr;
        trace.lines().map(|line| line.split_once(" cpu").unwrap().1.into()).collect()
    };
    let with_exits = untimed(&["--exitless", "off"]);
    assert_eq!(untimed(&["--exitless", "always"]), with_exits);
    assert_eq!(untimed(AT_RANDOM), with_exits);
}

fn has_vm(running: &Running) -> bool {
    let files = fs::read_dir(format!("/proc/{}/fd", running.child.id())).unwrap().flatten();
    files
        .filter_map(|file| fs::read_link(file.path()).ok())
        .any(|target| target.ends_with("anon_inode:kvm-vm"))
}

fn a_thread_that_computes_gets_a_vm_unless_it_is_to_stay_in_software() {
    let folder = Folder::with_guest(ANTICS);
    let [mut staying, mut moving] = ["always", "auto"].map(|exitless| {
        folder
            .guest(&["--accel", "auto", "--exitless", exitless, "--timeout", "100"], &["spin"])
            .start()
    });
    staying.await_stdout("spinning\n");
    moving.await_stdout("spinning\n");
    while !has_vm(&moving) {
        assert!(moving.child.try_wait().unwrap().is_none(), "it has never made a VM");
        thread::sleep(Duration::from_millis(20));
    }
    assert!(!has_vm(&staying));
}

fn a_thread_sees_one_processor() {
    let identify =
        |options| run(ANTICS, options, &["identify", "4"]).exits(0).says_nothing().stdout;
    let (in_software, moving) = (identify(&["--accel", "soft"]), identify(AT_RANDOM));
    let differing: Vec<_> =
        in_software.lines().zip(moving.lines()).filter(|(a, b)| a != b).take(10).collect();
    assert!(in_software == moving && in_software.contains("xcr0"), "{differing:#?}");
}

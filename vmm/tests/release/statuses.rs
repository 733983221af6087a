//! Exit statuses.

use std::io::Read;

use hedrun_guests::{ANTICS, BUGS};
use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Folder, power_program};

#[test]
fn bad_usage_is_2_and_a_bad_file_125() {
    let folder = Folder::with(&[("text", b"text")]);
    for line in ["", "no-such-command", "run", "run text --no-such-option", "run text --cpus 0"] {
        folder.run(line, 2);
    }
    for line in ["run text", "cell text text", "pef text", "ctl text status"] {
        folder.run(line, 125);
    }
}

#[test]
fn a_roottask_ends_with_its_own_status_or_with_the_reason() {
    let folder = Folder::with(&[("antics", ANTICS), ("bugs", BUGS)]);
    folder.run("run antics -- exit 0", 0);
    folder.run("run antics -- exit 42", 42);
    assert_eq!(folder.run("run antics --until spin -- spin", 0), "spin");
    folder.run("run bugs -- deadlock", 123);
    folder.run("run antics --timeout 0.1 -- spin", 124);
}

#[test]
fn a_signal_is_128_plus_its_number() {
    let folder = Folder::with(&[("antics", ANTICS)]);
    for (signal, status) in [(Signal::INT, 130), (Signal::TERM, 143)] {
        let mut hedrun = folder.start("run antics -- spin");
        hedrun.0.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        kill_process(Pid::from_child(&hedrun.0), signal).unwrap();
        assert_eq!(hedrun.status(), Some(status));
    }
}

#[test]
fn a_power_guest_ends_with_its_own_status_or_with_the_reason() {
    // li 3,0; ori 3,3,H_EXIT; li 4,42; sc 1
    let exits = power_program(&[0x3860_0000, 0x6063_f0f4, 0x3880_002a, 0x4400_0022]);
    // trap
    let traps = power_program(&[0x7fe0_0008]);
    // nop; b .-4
    let spins = power_program(&[0x6000_0000, 0x4bff_fffc]);
    let folder = Folder::with(&[("exits", &exits), ("traps", &traps), ("spins", &spins)]);
    folder.run("pef exits", 42);
    folder.run("pef --demo --until normal", 0);
    folder.run("pef traps", 123);
    folder.run("pef spins --timeout 0.1", 124);
}

#[test]
fn conform_ends_with_1_if_a_test_fails_or_none_runs() {
    let folder = Folder::with(&[("a.elf", b""), ("a.expected", b"right\n")]);
    folder.run("conform . --against 'echo right; : {}'", 0);
    folder.run("conform . --against 'echo wrong; : {}'", 1);
    folder.run("conform no-such-test", 1);
}

//! The places where one host's KVM differs from another's.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use hedrun_guests::VCPUS;
use libtest_mimic::Trial;

use crate::harness::{
    ACCEL, Folder, Launch, Outcome, assert_in_order, has_virtualization, in_intel_rig, on_soft, run,
};
use crate::trials;
use crate::vcpu::NATIVE;

const SUMMARY: [&str; 3] = [NATIVE[0], NATIVE[1], "--trace-summary"];

pub fn trials() -> Vec<Trial> {
    let with_virtualization = trials![
        every_msr_exits_in_native_mode,
        a_state_that_kvm_refuses_is_named,
        memory_in_the_pages_of_kvm_is_the_guests_own,
        doctor_tries_cells_and_vcpus,
    ];
    let needing = |trials: Vec<Trial>, has_it: bool| {
        trials.into_iter().map(move |trial| trial.with_ignored_flag(!has_it))
    };
    (trials![the_summary_says_where_a_vcpu_ran].into_iter())
        .chain(needing(with_virtualization, has_virtualization()))
        // No other host lets a test set its TSC.
        .chain(needing(trials![a_tsc_that_goes_back_is_hidden], in_intel_rig() && !on_soft()))
        .collect()
}

/// Just after a timer, the software CPU may run an instruction that was meant for KVM.
fn left_kvm(outcome: Outcome, times: u32, cause: &str) -> Outcome {
    let line = outcome.stderr.lines().find(|line| line.ends_with(cause)).unwrap_or_default();
    let count = line.split_whitespace().find_map(|word| word.parse().ok()).unwrap_or(0);
    assert!((times * 3 / 4..=times).contains(&count), "{}", outcome.stderr);
    outcome
}

fn every_msr_exits_in_native_mode() {
    for vmm_answers_cpuid in ["0", "1"] {
        let outcome = run(VCPUS, &SUMMARY, &["msrs", vmm_answers_cpuid]).exits(0);
        assert_eq!(outcome.stdout.matches(" read=31 write=32\n").count(), 28, "{}", outcome.stdout);
        match outcome.stderr.contains("drops writes to the TSC deadline") {
            true => outcome.says(&["0.000000 s on KVM", "because KVM could not run it"]),
            false => left_kvm(outcome, 56, "an MSR"),
        };
    }
}

fn a_state_that_kvm_refuses_is_named() {
    let outcome = run(VCPUS, &SUMMARY, &["hidden_feature"]).exits(0);
    assert_eq!(outcome.stdout, "exit: 30\ndone\n");
    outcome.says(&["warning: EC", "runs on the software CPU for now", "KVM could not run it"]);
}

fn memory_in_the_pages_of_kvm_is_the_guests_own() {
    let outcome = run(VCPUS, &SUMMARY, &["firmware"]).exits(0);
    assert_eq!(outcome.stdout, "read: 1\nread: 2\nread: 3\ndone\n");
    let unrestricted = fs::read("/sys/module/kvm_intel/parameters/unrestricted_guest");
    if !outcome.stderr.contains("drops writes to the TSC deadline") {
        match unrestricted.is_ok_and(|value| value.starts_with(b"N")) {
            true => outcome.says(&["which this host's KVM needs"]),
            false => left_kvm(outcome, 3, "a port"),
        };
    }
}

fn doctor_tries_cells_and_vcpus() {
    let outcome = Folder::new().hedrun(&["doctor"]).finish().exits(0);
    assert_in_order(
        &outcome.stdout,
        &["ok      a cell's TSC-deadline timer fires", "`--vcpu-exits"],
    );
}

fn the_summary_says_where_a_vcpu_ran() {
    run(VCPUS, &["--trace-summary"], &["wants_more_exits"]).exits(0).says(&[
        " total\nEC ",
        " (vCPU) ran 0.000000 s on KVM (0.0%) and ",
        " s in software in exact mode\n",
    ]);
}

/// As after a laptop's sleep.
fn a_tsc_that_goes_back_is_hidden() {
    const TSC: u64 = hypercall_engine::x86::msr::TSC as u64;
    const JUMP: u64 = 1 << 29;
    let msrs = File::options().read(true).write(true).open("/dev/cpu/0/msr").unwrap();
    let add_to_tsc = |ticks: u64| {
        let mut value = [0; 8];
        msrs.read_exact_at(&mut value, TSC).unwrap();
        msrs.write_all_at(&u64::from_le_bytes(value).wrapping_add(ticks).to_le_bytes(), TSC)
            .unwrap();
    };
    // The rig's own clock must not go back.
    fs::write("/sys/devices/system/clocksource/clocksource0/current_clocksource", "acpi_pm")
        .unwrap();
    for accel in ["kvm", "soft"] {
        let folder = Folder::with_guest(VCPUS);
        let mut hedrun =
            folder.guest(&NATIVE, &["tsc"]).env(ACCEL, accel).stdin(Stdio::piped()).start();
        hedrun.await_stdout("waiting\n");
        add_to_tsc(JUMP.wrapping_neg());
        hedrun.send(b"x");
        let outcome = hedrun.finish();
        add_to_tsc(JUMP);
        let expected = "waiting\ngoes on: thread=1 guest=1\ndeadline: is_reached=1\ndone\n";
        assert_eq!(outcome.exits(0).stdout, expected);
    }
}

//! Timers and other CPUs take a CPU out of its guest at any moment, and no guest may notice. These
//! tests send the same signal some ten thousand times a second.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, thread};

use hedrun_guests::{CASES, VCPUS};
use libtest_mimic::Trial;

use crate::harness::{Folder, Launch, Outcome, Running, in_rig, run, trial};
use crate::suite::run_case_by;
use crate::vcpu::scaled;

/// The cases that depend least on time, and most on where an instruction begins and ends.
const PRECISE: [&str; 6] = ["abi", "exceptions", "fpu", "instructions", "ipc", "vcpu_inject"];

pub fn trials() -> Vec<Trial> {
    let mut trials = crate::trials![a_native_vcpu_loses_no_trap];
    trials.extend(PRECISE.map(|name| {
        trial(module_path!(), name, move || {
            let case = CASES.iter().find(|case| case.name == name).unwrap();
            for mode in ["off", "always"] {
                run_case_by(case, &["--exitless", mode], finish_among_kicks);
            }
        })
    }));
    trials
}

fn a_native_vcpu_loses_no_trap() {
    let expected = run(VCPUS, &[], &["stretches"]).exits(0).stdout;
    let folder = Folder::with_guest(VCPUS);
    for _ in 0..scaled(19) {
        let running = folder.guest(&["--vcpu-exits", "native"], &["stretches"]).start();
        assert_eq!(finish_among_kicks(running).exits(0).stdout, expected);
    }
}

/// Empty until the process handles the signal.
fn cpu_threads(process: u32) -> Vec<libc::pid_t> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    let handled = status.lines().find_map(|line| line.strip_prefix("SigCgt:\t"));
    let handled = handled.map_or(0, |mask| u64::from_str_radix(mask, 16).unwrap());
    let threads = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    threads
        .filter(|_| handled >> (libc::SIGRTMIN() - 1) & 1 != 0)
        .filter(|thread| fs::read(thread.path().join("comm")).is_ok_and(|n| n.starts_with(b"cpu")))
        .map(|thread| thread.file_name().to_str().unwrap().parse().unwrap())
        .collect()
}

#[expect(unsafe_code, reason = "no safe wrapper signals one thread of another process")]
fn finish_among_kicks(running: Running) -> Outcome {
    let (process, is_over) = (running.child.id(), AtomicBool::new(false));
    // Beyond this, the kicks would leave a slow host no time for the guest.
    let longest_pause_us = if in_rig() { 4000 } else { 50 };
    let kick = || {
        let mut random = fastrand::Rng::with_seed(1);
        while !is_over.load(Relaxed) {
            for thread in cpu_threads(process).repeat(20) {
                // SAFETY: the call takes no pointers, and reaches only threads of our child.
                unsafe { libc::syscall(libc::SYS_tgkill, process, thread, libc::SIGRTMIN()) };
                thread::sleep(Duration::from_micros(random.u64(..longest_pause_us)));
            }
        }
    };
    thread::scope(|scope| {
        scope.spawn(kick);
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| running.finish()));
        is_over.store(true, Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

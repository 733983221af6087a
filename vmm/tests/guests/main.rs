//! Tests that run the `hedrun` binary on real guests.
//!
//! `HEDRUN_ACCEL` says what executes them: `kvm` or `soft`. Without it they take KVM if there is one.

mod accel;
mod bad_input;
mod boot;
mod cells;
mod chipset;
mod confinement;
mod conform;
mod console;
mod control;
mod coverage;
mod deterministic;
mod dialects;
mod disks;
mod endings;
mod gdb;
mod harness;
mod havoc;
mod hosts;
mod instruction_samples;
mod kicks;
mod leaks;
mod library;
mod limits;
mod linux;
mod pci;
mod reports;
mod screen;
mod suite;
mod switching;
mod traces;
mod vcpu;

use std::os::unix::process::CommandExt;
use std::process::Command;

use libtest_mimic::{Arguments, Trial};

/// Makes a test of each function, named after its module and itself.
macro_rules! trials {
    ($($test:ident),* $(,)?) => {
        vec![$(crate::harness::trial(module_path!(), stringify!($test), $test)),*]
    };
}
pub(crate) use trials;

fn main() {
    if std::env::var_os(harness::ACCEL).is_none() {
        let mut again = Command::new(std::env::current_exe().unwrap());
        again.env(harness::ACCEL, if harness::has_kvm() { "kvm" } else { "soft" });
        panic!("cannot start again: {}", again.args(std::env::args_os().skip(1)).exec());
    }
    let trials = [
        accel::trials(),
        bad_input::trials(),
        boot::trials(),
        cells::trials(),
        chipset::trials(),
        confinement::trials(),
        conform::trials(),
        console::trials(),
        control::trials(),
        coverage::trials(),
        deterministic::trials(),
        dialects::trials(),
        disks::trials(),
        endings::trials(),
        gdb::trials(),
        havoc::trials(),
        hosts::trials(),
        kicks::trials(),
        leaks::trials(),
        library::trials(),
        limits::trials(),
        linux::trials(),
        pci::trials(),
        reports::trials(),
        screen::trials(),
        suite::trials(),
        switching::trials(),
        traces::trials(),
        vcpu::trials(),
    ];
    // `cargo xtask test` shares the tests out between several rigs, as `INDEX/COUNT`.
    let shard = std::env::var("HEDRUN_TEST_SHARD").unwrap_or_else(|_| "0/1".into());
    let (index, count) = shard.split_once('/').expect("the shard is INDEX/COUNT");
    // It also picks those for the Intel rig, by the starts of their names.
    let starts = std::env::var("HEDRUN_TEST_ONLY").unwrap_or_default();
    let is_named = |trial: &Trial, start: &str| trial.name().starts_with(start);
    let trials: Vec<_> = trials.into_iter().flatten().collect();
    for start in starts.split(' ') {
        assert!(trials.iter().any(|trial| is_named(trial, start)), "no test starts with {start}");
    }
    let wanted = trials.into_iter().filter(|trial| starts.split(' ').any(|it| is_named(trial, it)));
    let own = wanted.skip(index.parse().unwrap()).step_by(count.parse().unwrap());
    // Linux patches its own code for the first vCPU and after the last, and QEMU translates it again.
    let _idle_vcpu = harness::in_rig().then(|| {
        kvm_ioctls::Kvm::new().and_then(|kvm| kvm.create_vm()?.create_vcpu(0)).expect("no KVM")
    });
    libtest_mimic::run(&Arguments::from_args(), own.collect()).exit()
}

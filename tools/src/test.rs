//! `cargo xtask test`: everything that CI checks.

use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use xtask::cargo::{self, cargo};
use xtask::command::CommandExt;
use xtask::packages;

use crate::{example, rig};

/// The test binary that runs once on the software CPU, and once on each KVM at hand.
const GUEST_TESTS: &str = "guests";
/// Guests that share a CPU with other guests would miss their deadlines.
const ONE_AT_A_TIME: &str = "--test-threads=1";
const PACKAGE_WITHOUT_BUILDING: &[&str] =
    &["package", "--workspace", "--quiet", "--no-verify", "--allow-dirty", "--exclude-lockfile"];
const ACCEL: &str = "HEDRUN_ACCEL";
/// The starts of the names of the tests whose results can differ by the host's vendor.
const BY_VENDOR: &str = "hosts:: cells::single::cpuid suite::hypercall_instructions suite::kernel_addresses suite::sysenter suite::exceptions";
/// And filters for `hedrun conform`.
const CASES_BY_VENDOR: &str = "cells/ native/";
const MOST_RIGS: usize = 4;
/// In seconds. A lone rig on a slow host has all tests to itself.
const RIG_TIMEOUT: u32 = 3600;

pub fn run() -> Result<()> {
    packages::install(
        &[packages::FOR_THE_RIG, packages::FOR_THE_INTEL_RIG, packages::FOR_THE_TESTS].concat(),
    )?;
    for (subcommand, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        ensure!(
            cargo(&[subcommand, "--version"]).succeeds(),
            "{component} is missing. Run: rustup component add {component}"
        );
    }

    step("format", || cargo(&["fmt", "--all", "--check"]).run())?;
    step("packaging", || cargo(PACKAGE_WITHOUT_BUILDING).run())?;
    step("lints", || {
        plain_cargo(&["clippy", "--workspace", "--all-targets", "--", "-D", "warnings"]).run()
    })?;
    // Each leaves cores idle that the other can use.
    let guests = thread::scope(|scope| {
        let build = scope.spawn(build_guest_tests);
        step("tests that need no KVM", run_tests_without_kvm)?;
        step("build of the guest tests", || build.join().expect("the build's thread panicked"))
    })?;
    // Where cargo would run them.
    let directory = cargo::workspace_root().join("vmm");
    let run_on_host = |accel| {
        Command::new(&guests).arg(ONE_AT_A_TIME).env(ACCEL, accel).current_dir(&directory).run()
    };
    // The test binary is in `deps`, and hedrun above that.
    let hedrun_directory = guests.ancestors().nth(2).context("the test binary is not in `deps`")?;
    let host_kvm = kvm_ioctls::Kvm::new().and_then(|kvm| kvm.create_vm()).map(drop);
    // The Intel rig needs one core, and its clock counts instructions, so a busy host does it no harm.
    thread::scope(|scope| {
        let intel = scope.spawn(|| {
            step("guest tests in the Intel rig", || {
                run_in_intel_rig(&guests, hedrun_directory, &directory)
            })
        });
        step("guest tests on the software CPU", || run_on_host("soft"))?;
        if host_kvm.is_ok() {
            step("guest tests on the host's KVM", || run_on_host("kvm"))?;
        }
        step("the example crate", || example::check(hedrun_directory))?;
        intel.join().expect("the rig's thread panicked")
    })?;
    step("guest tests in the AMD rig", || run_in_rig(&guests, &directory, "kvm", ""))?;
    step("real devices on the software CPU, in the AMD rig", || {
        run_in_rig(&guests, &directory, "soft", "pci::")
    })?;

    match host_kvm {
        Ok(()) => {
            eprintln!("xtask: all passed, on the software CPU, on the host's KVM and in the rigs")
        }
        Err(error) => eprintln!(
            "xtask: all passed, but KVM was tested in the rigs alone: /dev/kvm is unusable: {error}"
        ),
    }
    Ok(())
}

fn step<T>(name: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    eprintln!("xtask: {name}");
    let start = Instant::now();
    let value = work().with_context(|| name.to_owned())?;
    eprintln!("xtask: {name}: passed in {:.0?}", start.elapsed());
    Ok(value)
}

/// Cargo without the records for incremental builds, which slow a clean build down.
fn plain_cargo(args: &[&str]) -> Command {
    let mut command = cargo(args);
    command.env("CARGO_INCREMENTAL", "0");
    command
}

fn run_tests_without_kvm() -> Result<()> {
    let mut command = plain_cargo(&["test", "--workspace", "--lib", "--bins"]);
    for name in cargo::integration_tests()?.iter().filter(|name| *name != GUEST_TESTS) {
        command.args(["--test", name]);
    }
    command.run()?;
    plain_cargo(&["test", "--workspace", "--doc"]).run()
}

fn build_guest_tests() -> Result<std::path::PathBuf> {
    let args =
        ["test", "--quiet", "--release", "--no-run", "--package=hedrun", "--test", GUEST_TESTS];
    let executable = cargo::build_executable(&args, GUEST_TESTS)?;
    let listing = Command::new(&executable).arg("--list").read_text()?;
    ensure!(listing.lines().any(|line| line.ends_with(": test")), "`{GUEST_TESTS}` holds no test");
    Ok(executable)
}

fn run_in_intel_rig(guests: &Path, hedrun_directory: &Path, directory: &Path) -> Result<()> {
    let script = format!(
        r#"export {ACCEL}=kvm; HEDRUN_TEST_ONLY='{BY_VENDOR}' "$0" {ONE_AT_A_TIME} --quiet && "$1" conform {CASES_BY_VENDOR}"#
    );
    let hedrun = hedrun_directory.join("hedrun");
    let file =
        vec![guests.into(), hedrun.clone(), cargo::workspace_root().join("docs/coverage.md")];
    let options =
        rig::Options { host: rig::Host::Intel, file, timeout: RIG_TIMEOUT, ..Default::default() };
    let command = ["sh".into(), "-c".into(), script.into(), guests.into(), hedrun.into()];
    let status = rig::run(&options, directory, &command)?;
    ensure!(status == 0, "exit status {status}");
    Ok(())
}

/// A rig uses one core of the host, so several share the tests out.
fn run_in_rig(guests: &Path, directory: &Path, accel: &str, filter: &str) -> Result<()> {
    let rigs = thread::available_parallelism().map_or(1, usize::from).min(MOST_RIGS);
    xtask::kernel::cached()?;
    let run_share = |index| {
        let shard = format!("HEDRUN_TEST_SHARD={index}/{rigs}");
        let command = [
            "env".into(),
            format!("{ACCEL}={accel}").into(),
            shard.into(),
            guests.into(),
            ONE_AT_A_TIME.into(),
            "--quiet".into(),
            filter.into(),
        ];
        let status = rig::run(
            &rig::Options { timeout: RIG_TIMEOUT, ..Default::default() },
            directory,
            &command,
        )?;
        ensure!(status == 0, "exit status {status}");
        Ok(())
    };
    thread::scope(|scope| {
        let runs: Vec<_> = (0..rigs).map(|index| scope.spawn(move || run_share(index))).collect();
        runs.into_iter().try_for_each(|run| run.join().expect("a rig's thread panicked"))
    })
}

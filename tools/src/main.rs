//! Development tasks: `cargo xtask`.

mod bench;
mod cargo;
mod command;
mod example;
mod fuzz;
mod packages;
mod rig;
mod test;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::Parser;

/// Sets a failure of the task apart from the statuses that a command in the rig commonly returns.
const TASK_FAILED: u8 = 125;

/// Development tasks for hedrun.
#[derive(Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
enum Task {
    /// Run every check: format, lints, unit tests, and the guest tests on the host and in the rig
    Test,
    /// Measure hedrun beside its floors, and print one table
    Bench(bench::Options),
    /// Fuzz the engines and the parsers. The exit status is 1 after a find
    Fuzz(fuzz::Options),
    /// The bare KVM program that `bench` compares start-up with
    #[command(hide = true)]
    OneTrap,
    /// Run a command under a Debian kernel that has kvm_amd and vfio-pci, inside QEMU
    Rig {
        #[command(flatten)]
        options: rig::Options,
        /// The program and its arguments
        #[arg(last = true, required = true)]
        command: Vec<OsString>,
    },
}

fn main() -> ExitCode {
    let status = match Task::parse() {
        Task::Test => test::run().map(|()| 0),
        Task::Bench(options) => bench::run(options).map(|()| 0),
        Task::Fuzz(options) => fuzz::run(options),
        Task::OneTrap => bench::one_trap().map(|()| 0),
        Task::Rig { options, command } => std::env::current_dir()
            .map_err(|error| anyhow::anyhow!("cannot tell the working directory: {error}"))
            .and_then(|directory| rig::run(&options, &directory, &command)),
    };
    ExitCode::from(status.unwrap_or_else(|error| {
        eprintln!("xtask: {error:#}");
        TASK_FAILED
    }))
}

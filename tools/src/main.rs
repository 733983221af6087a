//! Development tasks: `cargo xtask`.

mod bench;
mod example;
mod fuzz;
mod rig;
mod test;
mod tutorial;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::Parser;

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
    /// Run a command under a Debian kernel that has KVM, inside an emulator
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
        Task::Bench(options) => bench::run(options),
        Task::Fuzz(options) => fuzz::run(options),
        Task::Rig { options, command } => std::env::current_dir()
            .map_err(|error| anyhow::anyhow!("cannot tell the working directory: {error}"))
            .and_then(|directory| rig::run(&options, &directory, &command)),
    };
    xtask::exit_code(status)
}

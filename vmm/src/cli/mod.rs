//! The command line.

mod api;
mod boot;
mod cell;
mod conform;
mod ctl;
mod doctor;
mod gdb;
mod jailhouse;
mod manual;
mod pef;
mod random;
mod replay;
mod run;
mod runner;
mod search;
mod watch;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
pub use run::{Run, parse_setup};

use crate::ending::{STATUS_ERROR, STATUS_USAGE};
use crate::error::Error;
use crate::message::say;

const EXAMPLES: &str = "\
Examples:
  hedrun demo --trace
  hedrun run roottask.elf --cpus 2 --module 'initrd.tar userland' -- verbose
  hedrun run tests.elf --timeout 30 --until 'all passed'

Exit status:
  N    the guest wrote N to port 0xf4; 0 also for a power-off and for --until
  2    bad usage
  123  the guest can never run again
  124  --timeout ran out
  125  hedrun could not do it: a bad file, --accel kvm without KVM, a host error
  130  Ctrl-C (128 plus the number of the signal)";

/// Runs Hedron roottasks, Jailhouse cells and POWER secure VMs as Linux processes, and explains their failures.
#[derive(Parser)]
#[command(name = "hedrun", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a roottask, with its serial console on standard input and output
    #[command(after_help = EXAMPLES)]
    Run(run::Run),
    /// Run the roottask and the modules of a GRUB configuration or a novaboot script
    #[command(after_help = boot::EXAMPLES)]
    Boot(boot::Boot),
    /// Run a built-in roottask in which two PDs talk through a portal
    Demo(run::Demo),
    /// Be Cargo's runner, for `cargo run` and `cargo test`
    #[command(after_help = runner::EXAMPLES)]
    Runner(runner::Runner),
    /// Run again what --record has recorded
    #[command(after_help = replay::EXAMPLES)]
    Replay(replay::Replay),
    /// Run a guest deterministically under many seeds, until it fails
    #[command(after_help = search::EXAMPLES)]
    Search(search::Search),
    /// Attach gdb to a machine, with the symbols of each of its programs
    #[command(after_help = gdb::EXAMPLES)]
    Gdb(gdb::Gdb),
    /// Run one Jailhouse cell, with its serial console on standard input and output
    #[command(after_help = cell::EXAMPLES)]
    Cell(cell::Cell),
    /// Manage Jailhouse cells with the verbs of the `jailhouse` command
    #[command(version, after_help = jailhouse::EXAMPLES)]
    Jailhouse(jailhouse::Jailhouse),
    /// Look into a running machine, or steer it, through its control socket
    Ctl(ctl::Ctl),
    /// Run a POWER guest that becomes a secure VM under an ultravisor
    Pef(Box<pef::Pef>),
    /// Check what this host can run, and say how to fix what it cannot
    Doctor,
    /// Run the built-in conformance suite, or a directory of your own tests
    #[command(after_help = conform::EXAMPLES)]
    Conform(conform::Conform),
    /// Print a shell's completion script
    Completions(manual::Completions),
    /// Print the man page, or write all of them into a directory
    Man(manual::Man),
}

#[cfg(feature = "fuzzing")]
pub fn understands(words: &[&std::ffi::OsStr]) -> bool {
    let words = [&["hedrun".as_ref()], words].concat();
    let Ok(cli) = Cli::try_parse_from(words) else { return false };
    !matches!(cli.command, Command::Jailhouse(it) if it.has_bad_words())
}

/// All that the `hedrun` binary does.
pub fn main() -> ExitCode {
    let words = jailhouse::tidy_command_line(std::env::args_os().collect());
    let given = Cli::command().get_matches_from(words);
    let cli = Cli::from_arg_matches(&given).unwrap_or_else(|error| error.exit());
    let status = match cli.command {
        Command::Boot(boot) => boot.execute(given.subcommand().map_or(&given, |(_, own)| own)),
        Command::Run(run) => run.execute(),
        Command::Demo(demo) => demo.execute(),
        Command::Runner(runner) => runner.execute(),
        Command::Replay(replay) => replay.execute(),
        Command::Search(search) => search.execute(),
        Command::Gdb(gdb) => gdb.execute(),
        Command::Cell(cell) => cell.execute(),
        Command::Jailhouse(jailhouse) => jailhouse.execute(),
        Command::Ctl(ctl) => ctl.execute(),
        Command::Pef(pef) => pef.execute(),
        Command::Doctor => doctor::execute(),
        Command::Conform(conform) => conform.execute(),
        Command::Completions(completions) => completions.execute(Cli::command()),
        Command::Man(man) => man.execute(Cli::command()),
    };
    ExitCode::from(status.unwrap_or_else(|error| {
        say!("{error}");
        if matches!(error, Error::Usage(_)) { STATUS_USAGE } else { STATUS_ERROR }
    }))
}

//! `hedrun search`.

use std::env;
use std::ffi::OsString;
use std::io::{self, Write};
use std::num::{NonZeroU64, NonZeroUsize};
use std::process::Command;
use std::time::Duration;

use clap::Args;

use crate::conform::process::{self, End};
use crate::conform::seeds::{self, first_failure};
use crate::ending::{Ending, STATUS_ERROR, STATUS_USAGE};
use crate::error::{Context, Error};
use crate::message::say;
use crate::signals::Termination;

pub const EXAMPLES: &str = "\
Examples:
  hedrun search run tests.elf --cpus 2 --timeout 10 -- locks
  hedrun search --seeds 50 cell smp.cell smp.bin

The exit status is 1 if a seed has failed. Its output and the command that repeats it are printed.";

/// A run has its own `--timeout`, or none.
const NO_TIMEOUT: Duration = Duration::from_secs(u32::MAX as u64);

#[derive(Args)]
pub struct Search {
    /// How many seeds to try
    #[arg(long, value_name = "N", default_value = "1000")]
    seeds: NonZeroU64,
    /// The first of them
    #[arg(long, value_name = "SEED", default_value_t = 1)]
    first_seed: u32,
    /// How many run at one time [default: the host's cores]
    #[arg(long, short, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// What is run with `--deterministic --chaos SEED`. It fails unless its exit status is 0
    #[arg(
        value_name = "run|boot|demo|cell ...",
        required = true,
        trailing_var_arg = true,
        allow_hyphen_values = true
    )]
    words: Vec<OsString>,
}

impl Search {
    pub fn execute(self) -> Result<u8, Error> {
        if !["run", "boot", "demo", "cell"].iter().any(|name| self.words[0] == *name) {
            return Err(Error::Usage("search needs a command: run, boot, demo or cell".into()));
        }
        let termination = Termination::catch().cannot("catch Ctrl-C")?;
        let program = env::current_exe().cannot("find hedrun's own file")?;
        let words = |seed| {
            let others = self.words[1..].iter().cloned();
            let mut words: Vec<_> = [self.words[0].clone()].into_iter().chain(others).collect();
            let has = |word: &std::ffi::OsStr| {
                self.words.iter().take_while(|it| *it != "--").any(|it| it == word)
            };
            let added = seeds::options(seed).into_iter().filter(|it| !has(it.as_os_str()));
            words.splice(1..1, added);
            words
        };
        let jobs = self.jobs.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
        let seeds =
            u64::from(self.first_seed)..u64::from(self.first_seed).saturating_add(self.seeds.get());
        let failure = first_failure(seeds, jobs, |seed, is_outdone| {
            let is_moot = || is_outdone() || termination.signal() != 0;
            let ended = process::run(Command::new(&program).args(words(seed)), NO_TIMEOUT, is_moot)
                .cannot("run hedrun")?;
            Ok((!matches!(ended.end, End::Exited(status) if status.success())).then_some(ended))
        })?;
        let Some((seed, ended)) = failure else {
            say!("all {} seeds have passed", self.seeds);
            return Ok(0);
        };
        let (how, status) = match ended.end {
            End::Interrupted => return Ok(Ending::Signal(termination.signal()).status()),
            End::Exited(status) => (format!("ends with {status}"), status.code()),
            End::Flooded | End::TimedOut => {
                (format!("prints more than {} MiB", process::OUTPUT_LIMIT >> 20), None)
            }
        };
        io::stdout().write_all(&ended.stdout).cannot("write to standard output")?;
        io::stderr().write_all(&ended.stderr).cannot("write to standard error")?;
        // No seed is to blame for these.
        let own =
            [STATUS_USAGE, STATUS_ERROR].into_iter().find(|own| status == Some((*own).into()));
        if let Some(status) = own.filter(|_| ended.stdout.is_empty() && !ended.stderr.is_empty()) {
            return Ok(status);
        }
        say!("seed {seed} {how}. To repeat it:\n  {}", seeds::command_line(words(seed)));
        Ok(1)
    }
}

//! `hedrun conform`.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use clap::Args;

use super::parse_setup;
use super::random::RandomOptions;
use super::watch::parse_seconds;
use crate::accel::{Accel, AccelOption};
use crate::conform::{Against, Outcome, Progress, Repetition, Runner, Test, Verdict};
use crate::conform::{built_in, directory, junit};
use crate::ending::Ending;
use crate::error::{Context, Error};
use crate::message::{Printable, say};

const STATUS_FAILED: u8 = 1;
const WRITE_OUTPUT: &str = "write to standard output";

pub const EXAMPLES: &str = "\
Examples:
  hedrun conform                       the built-in suite
  hedrun conform ipc 'dialects/*/vcpu' some of it
  hedrun conform ./tests --shard 1/4 --junit results.xml
  hedrun conform --skip vcpu --against 'qemu-system-x86_64 ... {qemu} -initrd {modules}'
  hedrun conform --random 100 --against 'qemu-system-x86_64 ... {qemu} -initrd {modules}'

In the COMMAND of --against, each of these becomes quoted words:
  {}         the roottask's file
  {options}  what follows that file in `hedrun run`
  {modules}  the roottask and its modules with their arguments, as QEMU's -initrd takes them
  {qemu}     QEMU's options for the test's CPUs, memory and devices
  {cpus}     the number of CPUs
  {api}      the dialect, such as 7.0
  {iommu}    `iommu` if the test needs one, for the kernel's command line

The exit status is 1 if a test failed, if none ran, or if one had to be skipped for want of
something on this host other than a --vfio device.";

#[derive(Args)]
pub struct Conform {
    /// A directory of NAME.elf, NAME.expected and NAME.args [default: the built-in suite], then
    /// filters. A filter is part of a name, or a whole name with * for any text
    #[arg(value_name = "DIR|FILTER")]
    words: Vec<String>,
    /// A filter, even if a directory has that name. Repeatable
    #[arg(long = "filter", value_name = "FILTER")]
    filters: Vec<String>,
    /// Report the tests that this filter matches as skipped. Repeatable
    #[arg(long, value_name = "FILTER")]
    skip: Vec<String>,
    /// Pass even if tests had to be skipped for want of something on this host
    #[arg(long)]
    allow_skips: bool,
    #[command(flatten)]
    accel: AccelOption,
    /// Print the names of the tests, and run none
    #[arg(long)]
    list: bool,
    /// How many tests run at one time [default: half of the host's cores]
    #[arg(long, short, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// Run only the Ith of N shares of the tests, counting from 1
    #[arg(long, value_name = "I/N", default_value = "1/1")]
    shard: Shard,
    /// Fail a test that takes longer
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = parse_seconds)]
    timeout: Duration,
    /// Write the results to this file as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Write each test's JSON trace to NAME.jsonl below this directory
    #[arg(long, value_name = "DIR", conflicts_with = "against")]
    traces: Option<PathBuf>,
    /// Run each roottask with this shell command, in the place of hedrun
    #[arg(long, value_name = "'COMMAND {}'")]
    against: Option<Against>,
    /// Run the x86 tests with --deterministic
    #[arg(long, conflicts_with = "against")]
    deterministic: bool,
    /// Run each of them with `--deterministic --chaos SEED` for the seeds from 1 to N, until it fails
    #[arg(long, value_name = "N", conflicts_with = "against")]
    seeds: Option<NonZeroU64>,
    #[command(flatten)]
    random: RandomOptions,
}

#[derive(Clone, Copy)]
struct Shard {
    index: usize,
    count: usize,
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once('/').map(|(i, n)| (i.trim().parse(), n.trim().parse())) {
            Some((Ok(index @ 1..), Ok(count))) if index <= count => Ok(Self { index, count }),
            _ => Err("expected I/N with I from 1 to N, such as 2/4"),
        }
    }
}

impl Conform {
    pub fn execute(mut self) -> Result<u8, Error> {
        if let Some(count) = self.random.random {
            let runners = [&self.runner(None)?, &self.runner(self.against.clone())?];
            return self.random.compare(count.get(), runners, self.jobs());
        }
        let directory = self.words.first().filter(|word| names_a_directory(word)).cloned();
        self.filters.extend(self.words.drain(..).skip(directory.iter().len()));
        let all = match &directory {
            Some(path) => directory::tests(path.as_ref(), parse_setup)?,
            None => built_in::tests(),
        };
        let tests = match self.select(&all) {
            Ok(tests) => tests,
            Err(problem) => {
                say!("no test ran: {}", Printable(problem));
                self.write_junit(&[])?;
                return Ok(STATUS_FAILED);
            }
        };
        if self.list {
            let line = |test: &&Test| format!("{}\n", Printable(&test.name));
            let names: String = tests.iter().map(line).collect();
            return io::stdout().write_all(names.as_bytes()).cannot(WRITE_OUTPUT).map(|()| 0);
        }
        // A bad path shows before the run, and an earlier run's results do not outlast this one.
        self.write_junit(&[])?;
        self.run(tests)
    }

    fn select<'a>(&self, all: &'a [Test]) -> Result<Vec<&'a Test>, String> {
        if all.is_empty() {
            return Err("the directory has no NAME.expected".into());
        }
        let matches_nothing =
            |filter: &&String| !all.iter().any(|test| matches(filter, &test.name));
        if let Some(filter) = self.filters.iter().find(matches_nothing) {
            return Err(format!("`{filter}` is no directory, and matches no name of `--list`"));
        }
        let Shard { index, count } = self.shard;
        let wanted =
            all.iter().filter(|test| self.filters.is_empty() || any_matches(&self.filters, test));
        let share: Vec<_> = wanted.skip(index - 1).step_by(count).collect();
        if share.is_empty() {
            return Err(format!("shard {index}/{count} is empty"));
        }
        Ok(share)
    }

    fn runner(&self, against: Option<Against>) -> Result<Runner, Error> {
        let (accel, repetition) = match self.seeds {
            Some(count) => (Accel::Soft, Repetition::Seeds(count.get())),
            None if self.deterministic => (Accel::Soft, Repetition::Deterministic),
            None => (self.accel.accel, Repetition::Free),
        };
        let mut runner =
            Runner::new(accel, against, self.timeout, self.traces.clone(), parse_setup)?;
        runner.repetition = repetition;
        Ok(runner)
    }

    /// A machine keeps two cores busy if it has two CPUs.
    fn jobs(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        self.jobs.map_or(cores.div_ceil(2), usize::from)
    }

    fn run(&self, tests: Vec<&Test>) -> Result<u8, Error> {
        let runner = self.runner(self.against.clone())?;
        let (mut progress, mut results) = (Progress::new(tests.len()), Vec::new());
        let (left_out, tests): (Vec<_>, Vec<_>) =
            tests.into_iter().partition(|test| any_matches(&self.skip, test));
        for test in left_out {
            let outcome = Verdict::Skipped("left out by --skip".into()).into();
            progress.add(test, &outcome).cannot(WRITE_OUTPUT)?;
            results.push((test, outcome));
        }
        runner.run_all(&tests, self.jobs(), |index, mut outcome| {
            progress.add(tests[index], &outcome).cannot(WRITE_OUTPUT)?;
            if self.junit.is_none() {
                outcome.console = String::new();
            }
            results.push((tests[index], outcome));
            Ok(())
        })?;
        results.sort_by_key(|(test, _)| &test.name);
        progress.finish().cannot(WRITE_OUTPUT)?;
        self.write_junit(&results)?;

        if let Some(signal) = runner.interrupting_signal() {
            return Ok(Ending::Signal(signal).status());
        }
        let tally = progress.tally;
        if tally.skipped == tally.total() {
            say!("no test ran: all were skipped");
        }
        let lacks_something = tally.unavailable > 0 && !self.allow_skips;
        if lacks_something {
            say!(
                "this host could not run {} of the tests. `--accel soft` runs them without KVM, and \
                 `--allow-skips` passes without them",
                tally.unavailable
            );
        }
        Ok(if tally.failed == 0 && tally.passed > 0 && !lacks_something {
            0
        } else {
            STATUS_FAILED
        })
    }

    fn write_junit(&self, results: &[(&Test, Outcome)]) -> Result<(), Error> {
        let Some(path) = &self.junit else { return Ok(()) };
        File::create(path)
            .and_then(|file| junit::write(BufWriter::new(file), results))
            .cannot(format_args!("write {}", Printable(path.display())))
    }
}

/// What is written like a path is one, so that a missing directory is reported as that.
fn names_a_directory(word: &str) -> bool {
    Path::new(word).is_dir() || word.starts_with(['/', '.'])
}

fn any_matches(filters: &[String], test: &Test) -> bool {
    filters.iter().any(|filter| matches(filter, &test.name))
}

fn matches(filter: &str, name: &str) -> bool {
    let Some((first, others)) = filter.split_once('*') else { return name.contains(filter) };
    let (middle, last) = others.rsplit_once('*').unwrap_or(("", others));
    let between = name.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    let find_all = |text| middle.split('*').try_fold(text, after);
    between.and_then(find_all).is_some()
}

fn after<'a>(text: &'a str, piece: &str) -> Option<&'a str> {
    Some(&text[text.find(piece)? + piece.len()..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_is_a_part_of_a_name_or_a_pattern_for_all_of_it() {
        for filter in ["ipc", "hedron/", "*", "*busy", "h*/ipc*y", "hedron/ipc_busy*"] {
            assert!(matches(filter, "hedron/ipc_busy"), "{filter}");
        }
        for filter in ["smp", "*ipc", "ipc*", "*busy*ipc*", "hedron/ipc*ipc_busy"] {
            assert!(!matches(filter, "hedron/ipc_busy"), "{filter}");
        }
    }
}

//! `hedrun conform --random`.

use std::io::{self, Write};
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use clap::Args;
use hypercall_engine::hedron::Api;

use crate::conform::Runner;
use crate::conform::random::{Comparison, Finding};
use crate::ending::Ending;
use crate::error::{Context, Error};

#[derive(Args)]
#[command(next_help_heading = "Random hypercalls")]
pub struct RandomOptions {
    /// In place of the tests, run N seeds of random hypercalls on hedrun and with --against, and shrink
    /// each difference
    #[arg(
        long,
        value_name = "N",
        requires = "against",
        conflicts_with_all = ["words", "filters", "skip", "list", "junit", "shard"]
    )]
    pub random: Option<NonZeroU64>,
    /// The first of those seeds
    #[arg(long, value_name = "SEED", default_value_t = 1, requires = "random")]
    first_seed: u32,
    /// The steps for each seed. One takes about two hypercalls
    #[arg(long, value_name = "N", default_value_t = 20_000, requires = "random")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    steps: u32,
    /// The dialect of those hypercalls
    #[arg(long, value_name = "VERSION", default_value = "7.0", requires = "random", value_parser = parse_api)]
    api: Api,
}

fn parse_api(name: &str) -> Result<Api, String> {
    let real =
        Api::ALL.iter().filter(|api| !matches!(api, Api::NovaProposal | Api::HedronProposal));
    let names = || real.clone().map(|api| api.name()).collect::<Vec<_>>().join(", ");
    real.clone()
        .find(|api| api.name() == name)
        .copied()
        .ok_or_else(|| format!("expected one of {}", names()))
}

impl RandomOptions {
    /// Returns the exit status.
    pub fn compare(
        &self,
        count: u64,
        [hedrun, other]: [&Runner; 2],
        jobs: usize,
    ) -> Result<u8, Error> {
        let comparison = Comparison { hedrun, other, api: self.api };
        let print = |text: String| {
            io::stdout().write_all(text.as_bytes()).cannot("write to standard output")
        };
        let [next, same, different, all_hypercalls] = [0; 4].map(AtomicU64::new);
        let work = || -> Result<(), Error> {
            while let Some(index) = Some(next.fetch_add(1, Relaxed)).filter(|index| *index < count)
            {
                let seed = u64::from(self.first_seed) + index;
                match comparison.check(seed, self.steps.into())? {
                    Finding::Interrupted => break,
                    Finding::Same { hypercalls } => {
                        same.fetch_add(1, Relaxed);
                        all_hypercalls.fetch_add(hypercalls, Relaxed);
                        print(format!("ok   seed {seed}\n"))?;
                    }
                    Finding::Differs { report } => {
                        different.fetch_add(1, Relaxed);
                        print(format!("FAIL seed {seed}\n{report}"))?;
                    }
                }
            }
            Ok(())
        };
        thread::scope(|scope| {
            let start = |_| thread::Builder::new().spawn_scoped(scope, work).cannot("start a job");
            let jobs = (0..count).take(jobs).map(start).collect::<Result<Vec<_>, _>>()?;
            jobs.into_iter().try_for_each(|job| job.join().expect("a job has panicked"))
        })?;
        let [same, different, hypercalls] =
            [same, different, all_hypercalls].map(AtomicU64::into_inner);
        print(format!(
            "\n{same} seeds agree, with {hypercalls} hypercalls, and {different} differ\n"
        ))?;
        let interrupted =
            hedrun.interrupting_signal().map(|signal| Ending::Signal(signal).status());
        Ok(interrupted.unwrap_or((different > 0).into()))
    }
}

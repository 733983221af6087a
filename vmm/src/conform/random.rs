//! `--random`: the same random hypercalls on hedrun and on another kernel.

use std::ops::Range;

use hedrun_guests::DIALECTS;
use hypercall_engine::hedron::Api;

use super::against::guests_part;
use super::{Files, Guest, Runner, Test, Verdict, owned};
use crate::error::Error;
use crate::message::Printable;

/// Each costs a boot of the other kernel.
const MOST_TRIALS: usize = 100;
/// The guest reads up to a page of its command line.
const LONGEST_ARGUMENT: usize = 3000;
const MOST_STEPS_SHOWN: usize = 200;
const MOST_LINES_SHOWN: usize = 80;

pub struct Comparison<'a> {
    pub hedrun: &'a Runner,
    pub other: &'a Runner,
    pub api: Api,
}

/// The arguments of the guest in `guest-tests/guests/dialects/random`.
#[derive(Clone)]
struct Run {
    seed: u64,
    steps: u64,
    kept: Option<Vec<u64>>,
    shown_from: Option<u64>,
}

pub enum Finding {
    Same { hypercalls: u64 },
    Differs { report: String },
    Interrupted,
}

/// What both have printed before, and then each one's line.
struct Difference {
    common: Vec<String>,
    lines: [String; 2],
}

impl Run {
    fn arguments(&self) -> Vec<String> {
        let words = ["random".into(), self.seed.to_string(), self.steps.to_string()];
        let ranges = |steps: &Vec<u64>| {
            let runs = steps.chunk_by(|step, next| step + 1 == *next);
            runs.map(|run| format!("{}-{}", run[0], run[run.len() - 1]))
                .collect::<Vec<_>>()
                .join("+")
        };
        let kept = self.kept.as_ref().map(|steps| format!("keep={}", ranges(steps)));
        words
            .into_iter()
            .chain(kept)
            .chain(self.shown_from.map(|step| format!("show={step}")))
            .collect()
    }
}

/// Of a line like `step 12, ...` or `before step 200: ...`.
fn step_of(line: &str) -> Option<u64> {
    let rest = line.strip_prefix("before ").unwrap_or(line).strip_prefix("step ")?;
    rest.split([',', ':']).next()?.parse().ok()
}

impl Comparison<'_> {
    pub fn check(&self, seed: u64, steps: u64) -> Result<Finding, Error> {
        let run = Run { seed, steps, kept: None, shown_from: None };
        let finding = match self.compare(&run)? {
            Ok(hypercalls) => Finding::Same { hypercalls },
            Err(difference) => Finding::Differs { report: self.explain(run, difference)? },
        };
        Ok(if self.hedrun.interrupting_signal().is_some() { Finding::Interrupted } else { finding })
    }

    /// The number of hypercalls, if both do the same.
    fn compare(&self, run: &Run) -> Result<Result<u64, Difference>, Error> {
        let words = [owned(&["--api", self.api.name(), "--"]), run.arguments()].concat();
        let (file, first_line) = ("dialects.elf".to_owned(), format!("seed: {}\n", run.seed));
        let files = Files::Carried(vec![(file.clone(), DIALECTS.into())]);
        let test = Test::new("random".into(), files, Guest::Roottask { file, words }, first_line);
        let (mut ours, theirs) = (transcript(self.hedrun, &test)?, transcript(self.other, &test)?);
        let same = ours.iter().zip(&theirs).take_while(|(a, b)| a == b).count();
        let count = ours.iter().find_map(|line| line.strip_prefix("hypercalls: ")?.parse().ok());
        if let Some(count) = count.filter(|_| ours == theirs) {
            return Ok(Ok(count));
        }
        // Two runs that have failed alike show no agreement.
        let same = same.min(ours.len().min(theirs.len()) - 1);
        let lines = [ours[same].clone(), theirs[same].clone()];
        ours.truncate(same);
        Ok(Err(Difference { common: ours, lines }))
    }

    fn explain(&self, mut run: Run, mut difference: Difference) -> Result<String, Error> {
        if !difference.common.is_empty() {
            // First the hashes tell roughly where it is, and then the full text.
            run.shown_from =
                difference.common.iter().rev().find_map(|line| step_of(line)).or(Some(0));
            run.steps = step_of(&difference.lines[0]).unwrap_or(run.steps);
            let Err(closer) = self.compare(&run)? else {
                return Ok(describe(&run, self.api, &difference) + "It did not differ again.\n");
            };
            difference = closer;
            let lines = difference.lines.iter().chain(difference.common.last());
            let last = lines.filter_map(|line| step_of(line)).max().unwrap_or(run.steps);
            let mut small = Run { steps: last + 1, shown_from: None, ..run.clone() };
            let kept = shrink(0..small.steps, |kept| {
                let trial = Run { kept: Some(kept.into()), ..small.clone() };
                let fits = trial.arguments().concat().len() <= LONGEST_ARGUMENT;
                Ok(fits
                    && self.hedrun.interrupting_signal().is_none()
                    && self.compare(&trial)?.is_err())
            })?;
            if kept.len() <= MOST_STEPS_SHOWN {
                (small.kept, small.shown_from) = (Some(kept), Some(last));
                let mut shrunk = self.compare(&small)?;
                // Only a hash differs if the cause is now in the upkeep between the kept steps.
                if let Err(Difference { common, lines }) = &shrunk
                    && !lines[0].starts_with("step ")
                {
                    let mut hashes = common.iter().filter(|line| line.starts_with("before "));
                    small.shown_from =
                        hashes.next_back().and_then(|line| step_of(line)).or(Some(0));
                    shrunk = self.compare(&small)?;
                }
                if let Err(shrunk) = shrunk {
                    (run, difference) = (small, shrunk);
                }
            }
        }
        Ok(describe(&run, self.api, &difference))
    }
}

/// The guest's lines. If it has not come to its end, the last says why.
fn transcript(runner: &Runner, test: &Test) -> Result<Vec<String>, Error> {
    let outcome = runner.run(test);
    let text = guests_part(&outcome.console, &test.expected);
    let mut lines: Vec<_> = text.lines().map(String::from).collect();
    let ending = match outcome.verdict {
        Verdict::Skipped(reason) | Verdict::Unavailable(reason)
            if runner.interrupting_signal().is_none() =>
        {
            return Err(Error::Usage(format!("cannot run random hypercalls: {reason}")));
        }
        _ if lines.last().is_some_and(|line| line == "done") => return Ok(lines),
        Verdict::Failed { reason, .. } if reason != super::judge::OUTPUT_DIFFERS => reason,
        _ => "it ended".into(),
    };
    lines.push(format!("({ending})"));
    Ok(lines)
}

/// Leaves out ever smaller runs of steps, as long as the rest still `differs`.
fn shrink(
    steps: Range<u64>,
    mut differs: impl FnMut(&[u64]) -> Result<bool, Error>,
) -> Result<Vec<u64>, Error> {
    let (mut kept, mut trials): (Vec<_>, _) = (steps.collect(), 0);
    let mut size = kept.len();
    while size > 1 {
        size = size.div_ceil(2);
        let mut start = 0;
        while start < kept.len() && trials < MOST_TRIALS {
            trials += 1;
            let rest = [&kept[..start], &kept[kept.len().min(start + size)..]].concat();
            if differs(&rest)? {
                kept = rest;
            } else {
                start += size;
            }
        }
    }
    Ok(kept)
}

fn describe(run: &Run, api: Api, Difference { common, lines }: &Difference) -> String {
    let steps: Vec<_> = common.iter().filter(|line| line.starts_with("step ")).collect();
    let steps = &steps[steps.len().saturating_sub(MOST_LINES_SHOWN)..];
    let steps: String = steps.iter().map(|line| format!("    {}\n", Printable(line))).collect();
    format!(
        "  To repeat it: hedrun run dialects.elf --api {api} -- {}\n{steps}  On hedrun:\n    {}\n  On the other:\n    {}\n",
        run.arguments().join(" "),
        Printable(&lines[0]),
        Printable(&lines[1]),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shrinking_finds_the_steps_that_matter_within_its_trials() {
        let needed = [17, 4000, 9999];
        let differs = |kept: &[u64]| Ok(needed.iter().all(|step| kept.contains(step)));
        assert_eq!(shrink(0..10_000, differs).unwrap(), needed);
    }

    #[test]
    fn kept_steps_are_written_as_ranges() {
        let run = Run { seed: 5, steps: 10, kept: Some(vec![1, 2, 3, 7]), shown_from: Some(9) };
        assert_eq!(run.arguments().join(" "), "random 5 10 keep=1-3+7-7 show=9");
    }
}

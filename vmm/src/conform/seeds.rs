//! The search for a seed with which a deterministic run fails.

use std::ffi::OsString;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use crate::error::{Context, Error};
use crate::message::Printable;

pub fn options(seed: u64) -> [OsString; 2] {
    ["--deterministic".into(), format!("--chaos={seed}").into()]
}

/// For a shell.
pub fn command_line(words: impl IntoIterator<Item = OsString>) -> String {
    let quoted = |word: OsString| {
        let text = word.to_string_lossy();
        let is_plain = text.starts_with("--")
            && text.bytes().all(|it| it.is_ascii_alphanumeric() || b"-=.".contains(&it));
        let quoted = shlex::try_quote(&text).ok().filter(|_| !is_plain);
        format!(" {}", Printable(quoted.as_deref().unwrap_or(&text)))
    };
    "hedrun".to_owned() + &words.into_iter().map(quoted).collect::<String>()
}

/// The lowest seed for which `attempt` returns something, whatever the number of jobs. It is told when a
/// lower seed has failed, so that it can give up.
pub fn first_failure<T: Send>(
    seeds: Range<u64>,
    jobs: usize,
    attempt: impl Fn(u64, &dyn Fn() -> bool) -> Result<Option<T>, Error> + Sync,
) -> Result<Option<(u64, T)>, Error> {
    let (next, end) = (AtomicU64::new(seeds.start), AtomicU64::new(seeds.end));
    let work = || {
        while let Some(seed) =
            Some(next.fetch_add(1, Relaxed)).filter(|seed| *seed < end.load(Relaxed))
        {
            if let Some(outcome) = attempt(seed, &|| end.load(Relaxed) < seed).transpose() {
                end.fetch_min(seed, Relaxed);
                return Some((seed, outcome));
            }
        }
        None
    };
    thread::scope(|scope| {
        let start = |_| thread::Builder::new().spawn_scoped(scope, work).cannot("start a job");
        let jobs = seeds.take(jobs).map(start).collect::<Result<Vec<_>, _>>()?;
        let failures = jobs.into_iter().filter_map(|job| job.join().expect("a job has panicked"));
        failures
            .min_by_key(|(seed, _)| *seed)
            .map(|(seed, outcome)| Ok((seed, outcome?)))
            .transpose()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_failing_seed_is_found_by_any_number_of_jobs() {
        for jobs in [1, 2, 7] {
            let found = first_failure(3..500, jobs, |seed, _| Ok((seed % 50 > 40).then_some(-1)));
            assert_eq!(found.unwrap(), Some((41, -1)));
        }
    }
}

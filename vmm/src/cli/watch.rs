//! The options that every kind of machine has: when to stop it, and how to trace it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use clap::builder::NonEmptyStringValueParser;

use crate::debug::trace::{Filter, Outputs, Tracer};
use crate::ending::Finish;
use crate::error::Error;

#[derive(Args)]
pub struct Limits {
    /// Stop with status 124 after this long, and say what the guest was doing
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    pub timeout: Option<Duration>,
    /// Stop with status 0 once the console, or a roottask's text screen, has shown this text
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    pub until: Option<String>,
    /// Do not limit the system calls that hedrun can make while the guest runs
    #[arg(long)]
    pub no_seccomp: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Traces")]
pub struct Traces {
    /// Print hypercalls and events on standard error, with the reason for each refusal
    ///
    /// FILTER is a list with commas: errors; hypercalls, ipc, events, interrupts, exits, sched;
    /// words of a hypercall's name, such as delegate or sm_ctrl; pd=N, ec=N, cpu=N.
    #[arg(long, value_name = "FILTER", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "all")]
    trace: Option<Filter>,
    /// Write the trace to this file as JSON Lines
    #[arg(long, value_name = "FILE")]
    trace_json: Option<PathBuf>,
    /// Write a timeline for ui.perfetto.dev to this file
    #[arg(long, value_name = "FILE")]
    trace_perfetto: Option<PathBuf>,
    /// At the end, print how often each hypercall was made and how long it took
    #[arg(long)]
    trace_summary: bool,
    /// What --trace-json and --trace-summary take in, written as for --trace
    #[arg(long, value_name = "FILTER")]
    trace_filter: Option<Filter>,
}

#[derive(Args)]
#[command(next_help_heading = "Debugging")]
pub struct Repeating {
    /// Make every run the same: CPUs take turns on the software CPU, and time counts instructions
    #[arg(long)]
    pub deterministic: bool,
    /// Shake out races: end time slices at points that the seed picks. With --deterministic, it also
    /// decides where CPUs interleave
    #[arg(long, value_name = "SEED")]
    pub chaos: Option<u64>,
}

impl Traces {
    /// `hypercalls` has every name that this kind of machine traces.
    pub fn open(self, hypercalls: &[&str], finish: &Arc<Finish>) -> Result<Tracer, Error> {
        for filter in self.trace.iter().chain(&self.trace_filter) {
            filter.check(hypercalls).map_err(Error::Usage)?;
        }
        let outputs = Outputs {
            text: self.trace,
            json: self.trace_json,
            perfetto: self.trace_perfetto,
            summary: self.trace_summary,
            filter: self.trace_filter.unwrap_or_default(),
        };
        Tracer::open(outputs, Arc::clone(finish))
    }
}

pub fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    const LONGEST: Duration = Duration::from_secs(u32::MAX as u64);
    let seconds = text.strip_suffix('s').unwrap_or(text).parse().ok();
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .filter(|duration| !duration.is_zero())
        .map(|duration| duration.min(LONGEST))
        .ok_or("expected a number of seconds above 0, such as 30 or 0.5")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_is_a_positive_number_of_seconds() {
        assert_eq!(parse_seconds("0.25"), Ok(Duration::from_millis(250)));
        for text in ["0", "-1", "nan", "inf", "soon"] {
            assert!(parse_seconds(text).is_err(), "{text}");
        }
    }
}

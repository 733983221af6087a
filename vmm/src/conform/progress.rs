//! A line for each test on standard output, and a running count on a terminal.

use std::io::{self, IsTerminal, Write};
use std::time::Instant;

use super::{Outcome, Tally, Test, Verdict};
use crate::message::Printable;

pub struct Progress {
    pub tally: Tally,
    total: usize,
    started: Instant,
    on_terminal: bool,
}

impl Progress {
    pub fn new(total: usize) -> Self {
        let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
        let on_terminal = io::stderr().is_terminal() && !is_dumb;
        let progress =
            Self { tally: Tally::default(), total, started: Instant::now(), on_terminal };
        progress.show_count();
        progress
    }

    pub fn add(&mut self, test: &Test, outcome: &Outcome) -> io::Result<()> {
        self.tally.add(&outcome.verdict);
        let (label, remark, details) = match &outcome.verdict {
            Verdict::Passed => ("ok", outcome.note.as_ref(), ""),
            Verdict::Skipped(reason) | Verdict::Unavailable(reason) => ("skip", Some(reason), ""),
            Verdict::Failed { reason, details } => ("FAIL", Some(reason), details.as_str()),
        };
        let remark = remark.map(|remark| format!(": {}", Printable(remark))).unwrap_or_default();
        let mut text = format!("{label:<5}{}{remark}\n", Printable(&test.name));
        text.extend(details.lines().map(|line| format!("     {}\n", Printable(line))));
        self.replace_count("");
        io::stdout().write_all(text.as_bytes())?;
        self.show_count();
        Ok(())
    }

    pub fn finish(&self) -> io::Result<()> {
        self.replace_count("");
        let Tally { passed, failed, skipped, .. } = self.tally;
        let time = self.started.elapsed().as_secs_f64();
        writeln!(
            io::stdout(),
            "\n{passed} passed, {failed} failed, {skipped} skipped in {time:.1} s"
        )
    }

    fn show_count(&self) {
        let (done, failed) = (self.tally.total(), self.tally.failed);
        self.replace_count(&format!("[{done}/{}] {failed} failed", self.total));
    }

    fn replace_count(&self, text: &str) {
        if self.on_terminal {
            // The results do not depend on it.
            let _ = io::stderr().write_all(format!("\r\x1b[K{text}").as_bytes());
        }
    }
}

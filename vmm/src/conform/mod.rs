//! The conformance runner: guests, what each must print, and who runs them.
//!
//! Every test is a process of its own, so that one that goes wrong takes no other with it.

mod against;
pub mod built_in;
mod cells;
pub mod directory;
mod judge;
pub mod junit;
pub mod process;
mod progress;
pub mod random;
mod runner;
mod secure_vms;
pub mod seeds;
mod setup;

use std::borrow::Cow;
use std::path::PathBuf;
use std::time::Duration;

pub use against::Against;
pub use progress::Progress;
pub use runner::{Repetition, Runner};
pub use setup::{ParseSetup, Setup};

pub struct Test {
    pub name: String,
    pub files: Files,
    pub guest: Guest,
    /// The console output.
    pub expected: String,
    /// The same on the software CPU, where that differs.
    pub expected_without_kvm: Option<&'static str>,
    pub status: u8,
    /// The names of the lines that `kvm_pvm` gets wrong.
    pub beyond_pvm: &'static [&'static str],
    pub deliberate_difference: Option<&'static str>,
    /// Its vCPUs are in native mode. Where KVM can run them, it must.
    pub is_native: bool,
}

/// Where the files are that a test's command line names.
pub enum Files {
    In(PathBuf),
    Carried(Vec<(String, Cow<'static, [u8]>)>),
}

pub enum Guest {
    /// `hedrun run FILE WORDS`.
    Roottask { file: String, words: Vec<String> },
    /// `hedrun WORDS`.
    Other { words: Vec<String>, is_x86: bool },
}

pub enum Verdict {
    Passed,
    /// `details` has the diff, and what the command said.
    Failed {
        reason: String,
        details: String,
    },
    Skipped(String),
    /// Skipped for want of something that this host should have.
    Unavailable(String),
}

pub struct Outcome {
    pub verdict: Verdict,
    /// What was left unchecked in a test that passed.
    pub note: Option<String>,
    pub console: String,
    pub time: Duration,
}

impl From<Verdict> for Outcome {
    fn from(verdict: Verdict) -> Self {
        Self { verdict, note: None, console: String::new(), time: Duration::ZERO }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub passed: usize,
    pub failed: usize,
    pub skipped: usize,
    /// A part of `skipped`.
    pub unavailable: usize,
}

impl Tally {
    pub fn add(&mut self, verdict: &Verdict) {
        match verdict {
            Verdict::Passed => self.passed += 1,
            Verdict::Failed { .. } => self.failed += 1,
            Verdict::Skipped(_) | Verdict::Unavailable(_) => self.skipped += 1,
        }
        self.unavailable += usize::from(matches!(verdict, Verdict::Unavailable(_)));
    }

    pub fn total(self) -> usize {
        self.passed + self.failed + self.skipped
    }
}

impl Test {
    fn new(name: String, files: Files, guest: Guest, expected: String) -> Self {
        Self {
            name,
            files,
            guest,
            expected,
            expected_without_kvm: None,
            status: 0,
            beyond_pvm: &[],
            deliberate_difference: None,
            is_native: false,
        }
    }
}

fn owned(words: &[&str]) -> Vec<String> {
    words.iter().map(|word| word.to_string()).collect()
}

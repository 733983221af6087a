//! Compares what a test did with what it should have done.

use std::time::Duration;

use similar::TextDiff;

use super::process::{End, Ended, OUTPUT_LIMIT};
use super::{Outcome, Test, Verdict, against};
use crate::ending::STATUS_TIMEOUT;
use crate::text;

pub const OUTPUT_DIFFERS: &str = "its output differs";
const DIFF_LINES: usize = 200;
const MESSAGE_LINES: usize = 60;
const LINE_LENGTH: usize = 500;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Hedrun {
        has_kvm: bool,
        on_pvm: bool,
    },
    /// Its exit status is not checked: QEMU's, for one, is never 0.
    Other,
}

pub fn judge(test: &Test, ended: Ended, subject: Subject) -> Outcome {
    let console = text::normalize(&ended.stdout);
    let unchecked =
        if matches!(subject, Subject::Hedrun { on_pvm: true, .. }) { test.beyond_pvm } else { &[] };
    let is_soft = matches!(subject, Subject::Hedrun { has_kvm: false, .. });
    let expected = test.expected_without_kvm.filter(|_| is_soft).unwrap_or(&test.expected);
    let expected = without_values(expected, unchecked);
    let seen = match subject {
        Subject::Hedrun { .. } => without_values(&console, unchecked),
        Subject::Other => against::guests_part(&console, &expected),
    };
    let wrong_end = match ended.end {
        End::Interrupted => return Verdict::Skipped("the run was interrupted".into()).into(),
        End::TimedOut => Some("it timed out".into()),
        End::Flooded => Some(format!("it printed more than {} MiB", OUTPUT_LIMIT >> 20)),
        End::Exited(status) => match status.code() {
            None => Some(format!("it ended with {status}")),
            Some(126 | 127) if subject == Subject::Other => {
                Some("the command did not start".into())
            }
            Some(code) if subject == Subject::Other || code == i32::from(test.status) => None,
            Some(code) if code == i32::from(STATUS_TIMEOUT) => Some("it timed out".into()),
            Some(code) => Some(format!("its exit status is {code}, not {}", test.status)),
        },
    };
    let messages = text::normalize(&ended.stderr);
    let has_native_mode = subject == Subject::Hedrun { has_kvm: true, on_pvm: false };
    // A host's limit comes with a warning.
    let fallback = messages.lines().find(|line| line.contains("as with `--vcpu-exits exact`"));
    let fallback = fallback.filter(|_| test.is_native);
    let missed_kvm =
        test.is_native && has_native_mode && fallback.is_none() && !messages.contains("left KVM");
    let Some(reason) = wrong_end
        .or_else(|| (seen != expected).then(|| OUTPUT_DIFFERS.into()))
        .or_else(|| missed_kvm.then(|| "its vCPU never ran on KVM".into()))
    else {
        let note = (!unchecked.is_empty())
            .then(|| format!("not checked on kvm_pvm: {}", unchecked.join("; ")))
            .or(fallback.map(|line| line.trim_start_matches("hedrun: warning: ").into()));
        return Outcome { note, console, ..Verdict::Passed.into() };
    };
    let details = diff(&expected, &seen) + &last_messages(&messages);
    Outcome { console, ..Verdict::Failed { reason, details }.into() }
}

/// Cuts the `name: value` lines with these names down to the name.
fn without_values(text: &str, names: &[&str]) -> String {
    let lines = text.lines().map(|line| match line.split_once(": ") {
        Some((name, _)) if names.contains(&name) => name,
        _ => line,
    });
    lines.flat_map(|line| [line, "\n"]).collect()
}

fn diff(expected: &str, seen: &str) -> String {
    let diff = TextDiff::configure().timeout(Duration::from_secs(1)).diff_lines(expected, seen);
    let diff = diff.unified_diff().context_radius(2).header("expected", "seen").to_string();
    let mut shown: String = diff.lines().take(DIFF_LINES).map(shortened).collect();
    if let more @ 1.. = diff.lines().skip(DIFF_LINES).count() {
        shown += &format!("({more} more lines)\n");
    }
    shown
}

fn last_messages(stderr: &str) -> String {
    let earlier = stderr.lines().count().saturating_sub(MESSAGE_LINES);
    let heading = match earlier {
        _ if stderr.is_empty() => "",
        0 => "Standard error:\n",
        _ => "The end of standard error:\n",
    };
    heading.to_owned() + &stderr.lines().skip(earlier).map(shortened).collect::<String>()
}

fn shortened(line: &str) -> String {
    let (start, rest) = line.split_at(line.floor_char_boundary(LINE_LENGTH));
    format!("{start}{}\n", if rest.is_empty() { "" } else { "..." })
}

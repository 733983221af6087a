//! hedrun's own words, which go to standard error.

use std::fmt::{self, Write as _};
use std::io::Write as _;

/// Prints `hedrun: ` and a line.
macro_rules! say {
    ($($arguments:tt)*) => {
        $crate::message::write_line(format_args!("hedrun: {}", format_args!($($arguments)*)))
    };
}
pub(crate) use say;

/// One write, so that lines of several threads do not mix. Unlike `eprintln!`, it does not panic
/// when no one listens.
pub fn write_line(line: fmt::Arguments<'_>) {
    let _ = std::io::stderr().write_all(format!("{line}\n").as_bytes());
}

/// Shows text from a guest or a file name without letting it control the terminal.
pub struct Printable<T>(pub T);

impl<T: fmt::Display> fmt::Display for Printable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.to_string().chars().try_for_each(|character| {
            let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if character.is_control() || reorders {
                write!(f, "{}", character.escape_default())
            } else {
                f.write_char(character)
            }
        })
    }
}

/// Keeps a guest from flooding standard error with one kind of report.
pub struct ReportLimit {
    what: &'static str,
    limit: u64,
    asked: u64,
    is_traced: bool,
}

impl ReportLimit {
    pub fn new(limit: u64, what: &'static str) -> Self {
        Self { what, limit, asked: 0, is_traced: true }
    }

    /// For reports that no trace has.
    pub fn without_trace(limit: u64, what: &'static str) -> Self {
        Self { is_traced: false, ..Self::new(limit, what) }
    }

    /// Whether one more report may be shown. Says so the first time that it may not.
    pub fn take(&mut self) -> bool {
        self.asked += 1;
        if self.asked == self.limit + 1 {
            let exception = if self.is_traced { ", except by --trace" } else { "" };
            say!("further {} are not shown{exception}", self.what);
        }
        self.asked <= self.limit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_escaped_and_other_text_is_kept() {
        let shown = Printable("grün \"a\\b\"\x1b[2J\n\u{202e}").to_string();
        assert_eq!(shown, r#"grün "a\b"\u{1b}[2J\n\u{202e}"#);
    }
}

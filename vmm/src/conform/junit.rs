//! Results as JUnit XML, which CI services show.

use std::fmt::{self, Display, Write as _};
use std::io::{self, Write};

use super::{Outcome, Tally, Test, Verdict};

pub fn write(mut file: impl Write, results: &[(&Test, Outcome)]) -> io::Result<()> {
    let mut tally = Tally::default();
    results.iter().for_each(|(_, outcome)| tally.add(&outcome.verdict));
    let (tests, Tally { failed, skipped, .. }) = (tally.total(), tally);
    let time: f64 = results.iter().map(|(_, outcome)| outcome.time.as_secs_f64()).sum();
    let counts = format!(r#"tests="{tests}" failures="{failed}" errors="0" time="{time:.3}""#);
    writeln!(file, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
    writeln!(file, "<testsuites {counts}>")?;
    writeln!(file, r#"  <testsuite name="hedrun conform" {counts} skipped="{skipped}">"#)?;
    for (test, outcome) in results {
        let class = Xml(test.name.split_once('/').map_or("conform", |(group, _)| group));
        let (name, time) = (Xml(&test.name), outcome.time.as_secs_f64());
        writeln!(file, r#"    <testcase classname="{class}" name="{name}" time="{time:.3}">"#)?;
        match &outcome.verdict {
            Verdict::Passed => {}
            Verdict::Skipped(why) | Verdict::Unavailable(why) => {
                writeln!(file, r#"      <skipped message="{}"/>"#, Xml(why))?
            }
            Verdict::Failed { reason, details } => {
                let (reason, details) = (Xml(reason), Xml(details));
                writeln!(file, r#"      <failure message="{reason}">{details}</failure>"#)?;
            }
        }
        if !outcome.console.is_empty() {
            writeln!(file, "      <system-out>{}</system-out>", Xml(&outcome.console))?;
        }
        if let Some(note) = &outcome.note {
            writeln!(file, "      <system-err>{}</system-err>", Xml(note))?;
        }
        writeln!(file, "    </testcase>")?;
    }
    writeln!(file, "  </testsuite>\n</testsuites>")?;
    file.flush()
}

/// XML 1.0 has no way to write most control characters, so they become Rust's escapes.
struct Xml<'a>(&'a str);

impl Display for Xml<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            '\n' | '\t' => f.write_char(character),
            '\0'..' ' | '\u{7f}'..='\u{9f}' | '\u{fffe}' | '\u{ffff}' => {
                character.escape_default().fmt(f)
            }
            _ => f.write_char(character),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_and_control_characters_stay_text() {
        assert_eq!(
            Xml("]]></a b=\"&\">\0\x1b\u{ffff}ü\n").to_string(),
            "]]&gt;&lt;/a b=&quot;&amp;&quot;&gt;\\u{0}\\u{1b}\\u{ffff}ü\n"
        );
    }
}

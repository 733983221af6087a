//! The lines of `--trace`.

use std::fmt::{self, Write as _};
use std::io::{self, Write as _};
use std::time::Duration;

use super::entry::Value;
use super::{Entry, Sink};
use crate::message::Printable;

#[derive(Default)]
pub struct Text {
    line: String,
}

impl Sink for Text {
    fn write(&mut self, entry: &Entry) -> io::Result<()> {
        self.line.clear();
        writeln!(self.line, "{}", Printable(Line(entry))).map_err(io::Error::other)?;
        io::stderr().write_all(self.line.as_bytes())
    }

    fn close(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Line<'a>(&'a Entry);

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entry = self.0;
        write!(f, "{:11.6}", Duration::from_nanos(entry.time_ns()).as_secs_f64())?;
        for (name, value) in entry.fields() {
            match (name, value) {
                ("time_ns" | "duration_ns" | "kind" | "peer" | "peer_pd" | "line", _) => Ok(()),
                ("function" | "file" | "address", _) => Ok(()),
                ("depth", Value::Number(depth)) => write!(f, "{:1$}", "", 2 * depth as usize),
                ("arguments", _) => write!(f, "({})", ArgumentList(entry)),
                ("status", Value::Text(text)) => write!(f, " = {text}"),
                ("reason", Value::Text(text)) => write!(f, ": {text}"),
                ("remarks", Value::Text(text)) => write!(f, ", but {text}"),
                (_, Value::Text(text)) => write!(f, " {text}"),
                (name, Value::Number(number)) => write!(f, " {name}{number}"),
            }?;
        }
        let source = entry.text("file").zip(entry.number("line"));
        match (entry.text("function"), source, entry.text("address")) {
            (Some(function), Some((file, line)), _) => write!(f, " [{function} at {file}:{line}]"),
            (Some(function), None, Some(address)) => write!(f, " [{function} at {address}]"),
            (Some(place), None, None) | (None, _, Some(place)) => write!(f, " [{place}]"),
            (None, _, None) => Ok(()),
        }
    }
}

/// A flag appears as its bare name, and only if it is set.
pub struct ArgumentList<'a>(pub &'a Entry);

impl fmt::Display for ArgumentList<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = self.0.arguments().filter(|(_, value)| *value != "false");
        for (index, (name, value)) in shown.enumerate() {
            f.write_str(if index == 0 { "" } else { ", " })?;
            match value {
                "true" => f.write_str(name)?,
                value => write!(f, "{name}={value}")?,
            }
        }
        Ok(())
    }
}

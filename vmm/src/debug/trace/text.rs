//! The lines of `--trace`.

use std::fmt::{self, Write as _};
use std::io::{self, Write as _};

use super::event::Arguments;
use super::{Event, Partition, Sink, Site, Value, displayed};
use crate::message::Printable;

#[derive(Default)]
pub struct Text {
    line: String,
}

impl Sink for Text {
    fn write(&mut self, event: &Event<'_>) -> io::Result<()> {
        self.line.clear();
        writeln!(self.line, "{}", Printable(Line(event))).map_err(io::Error::other)?;
        io::stderr().write_all(self.line.as_bytes())
    }

    fn close(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Line<'a>(&'a Event<'a>);

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let event = self.0;
        write!(f, "{:11.6}", event.time.as_secs_f64())?;
        event.subject.numbers().try_for_each(|(name, number)| write!(f, " {name}{number}"))?;
        if let Some(Partition { lpid, depth, caller }) = event.partition {
            write!(f, " lpid{lpid}{:1$} {caller}", "", 2 * depth as usize)?;
        }
        let arguments = event.arguments.map(ArgumentList);
        let parts = [
            (" ", displayed(&event.hypercall)),
            (" ", event.text),
            ("", displayed(&arguments)),
            (" = ", displayed(&event.status)),
            (" ", event.purpose),
            (" ", event.result),
            (": ", event.reason),
            (", but ", event.remarks),
        ];
        for (separator, part) in parts {
            part.map_or(Ok(()), |part| write!(f, "{separator}{part}"))?;
        }
        let Site { function, source, address } = event.site;
        match (function, source, address) {
            (Some(function), Some((file, line)), _) => write!(f, " [{function} at {file}:{line}]"),
            (Some(function), None, Some(address)) => write!(f, " [{function} at {address:#x}]"),
            (Some(function), None, None) => write!(f, " [{function}]"),
            (None, _, Some(address)) => write!(f, " [{address:#x}]"),
            (None, _, None) => Ok(()),
        }?;
        event.callers.iter().try_for_each(|caller| write!(f, " [from {caller}]"))
    }
}

/// A flag appears as its bare name, and only if it is set.
struct ArgumentList<'a>(&'a dyn Arguments);

impl fmt::Display for ArgumentList<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(")?;
        let shown = self.0.iter().filter(|(_, value)| !matches!(value, Value::Flag(false)));
        for (index, (name, value)) in shown.enumerate() {
            f.write_str(if index == 0 { "" } else { ", " })?;
            match value {
                Value::Flag(_) => f.write_str(name)?,
                Value::Text(text) => write!(f, "{name}={text}")?,
            }
        }
        f.write_str(")")
    }
}

//! The JSON Lines of `--trace-json`.

use std::fmt::Display;
use std::io::{self, Write};

use serde::Serialize;

use super::event::Arguments;
use super::{Event, Partition, Peer, Sink, Site, Value};

/// Rises only if a field goes away or changes its meaning.
const VERSION: u32 = 1;

pub struct Json<W>(W);

impl<W: Write> Json<W> {
    pub fn new(mut file: W) -> io::Result<Self> {
        writeln!(file, r#"{{"kind":"header","format":"hedrun-trace","version":{VERSION}}}"#)?;
        Ok(Self(file))
    }
}

impl<W: Write + Send> Sink for Json<W> {
    fn write(&mut self, event: &Event<'_>) -> io::Result<()> {
        write_object(&mut self.0, event)?;
        self.0.write_all(b"\n")
    }

    fn close(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub fn write_object(file: &mut impl Write, event: &Event<'_>) -> io::Result<()> {
    file.write_all(br#"{"kind":"#)?;
    serde_json::to_writer(&mut *file, event.kind.name())?;
    let mut fields = Fields(file);
    fields.value("time_ns", Some(event.time.as_nanos() as u64))?;
    let duration = event.duration.map(|duration| duration.as_nanos() as u64);
    // Scripts may compare lines, so the order stays: POWER machines have the duration late.
    fields.value("duration_ns", duration.filter(|_| event.partition.is_none()))?;
    event.subject.numbers().try_for_each(|(name, number)| fields.value(name, Some(number)))?;
    if let Some(Partition { lpid, depth, caller }) = event.partition {
        fields.value("lpid", Some(lpid))?;
        fields.value("depth", Some(depth))?;
        fields.value("caller", Some(caller))?;
    }
    if let Some(Peer { ec, pd }) = event.peer {
        fields.value("peer", Some(ec))?;
        fields.value("peer_pd", pd)?;
    }
    fields.value("hypercall", event.hypercall)?;
    fields.text("text", event.text)?;
    event.arguments.map_or(Ok(()), |arguments| fields.arguments(arguments))?;
    fields.value("status", event.status)?;
    fields.text("purpose", event.purpose)?;
    fields.text("result", event.result)?;
    fields.text("reason", event.reason)?;
    fields.text("remarks", event.remarks)?;
    fields.value("duration_ns", event.partition.and(duration))?;
    let Site { function, source, address } = event.site;
    fields.value("function", function)?;
    fields.value("file", source.map(|(file, _)| file))?;
    fields.value("line", source.map(|(_, line)| line))?;
    if let Some(address) = address {
        write!(file, r#","address":"{address:#x}""#)?;
    }
    file.write_all(b"}")
}

pub fn write_text(file: &mut impl Write, text: &dyn Display) -> io::Result<()> {
    Ok(serde_json::to_writer(file, &format_args!("{text}"))?)
}

/// Adds fields to an object that has one already. None leaves a field out.
struct Fields<'a, W>(&'a mut W);

impl<W: Write> Fields<'_, W> {
    fn name(&mut self, name: &'static str) -> io::Result<()> {
        [",\"", name, "\":"].iter().try_for_each(|piece| self.0.write_all(piece.as_bytes()))
    }

    fn value(&mut self, name: &'static str, value: Option<impl Serialize>) -> io::Result<()> {
        let Some(value) = value else { return Ok(()) };
        self.name(name)?;
        Ok(serde_json::to_writer(&mut *self.0, &value)?)
    }

    fn text(&mut self, name: &'static str, text: Option<&dyn Display>) -> io::Result<()> {
        let Some(text) = text else { return Ok(()) };
        self.name(name)?;
        write_text(self.0, text)
    }

    /// Numbers stay text, since many readers of JSON keep only 53 of their bits.
    fn arguments(&mut self, arguments: &dyn Arguments) -> io::Result<()> {
        self.0.write_all(br#","arguments":{"#)?;
        for (index, (name, value)) in arguments.iter().enumerate() {
            self.0.write_all(if index == 0 { b"" } else { b"," })?;
            serde_json::to_writer(&mut *self.0, name)?;
            self.0.write_all(b":")?;
            match value {
                Value::Flag(flag) => serde_json::to_writer(&mut *self.0, &flag)?,
                Value::Text(text) => write_text(self.0, text)?,
            }
        }
        self.0.write_all(b"}")
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use serde_json::json;

    use super::super::{AsValue, Kind};
    use super::*;

    impl AsValue for Value<'_> {
        fn as_value(&self) -> Value<'_> {
            *self
        }
    }

    #[test]
    fn a_guests_text_stays_text() {
        let name = "a\"},\\\n\u{1b}[2J\u{2028}";
        let arguments = vec![("sm", Value::Text(&"0x45")), ("to_zero", Value::Flag(false))];
        let entry = Event {
            kind: Kind::Hypercall,
            time: Duration::from_nanos(7),
            hypercall: Some("sm_ctrl_down"),
            arguments: Some(&arguments),
            site: Site { function: Some(name), ..Site::default() },
            ..Event::default()
        };
        let mut line = Vec::new();
        write_object(&mut line, &entry).unwrap();
        assert!(!line.contains(&b'\n'));
        let expected = json!({
            "kind": "hypercall", "time_ns": 7, "hypercall": "sm_ctrl_down",
            "arguments": {"sm": "0x45", "to_zero": false}, "function": name,
        });
        assert_eq!(serde_json::from_slice::<serde_json::Value>(&line).unwrap(), expected);
    }
}

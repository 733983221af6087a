//! The JSON Lines of `--trace-json`.

use std::io::{self, Write};

use super::entry::Value;
use super::{Entry, Sink};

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
    fn write(&mut self, entry: &Entry) -> io::Result<()> {
        write_object(&mut self.0, entry)?;
        self.0.write_all(b"\n")
    }

    fn close(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub fn write_object(file: &mut impl Write, entry: &Entry) -> io::Result<()> {
    file.write_all(br#"{"kind":"#)?;
    write_text(file, entry.kind())?;
    for (name, value) in entry.fields().filter(|(name, _)| *name != "kind") {
        [",\"", name, "\":"].iter().try_for_each(|piece| file.write_all(piece.as_bytes()))?;
        match value {
            _ if name == "arguments" => write_arguments(file, entry)?,
            Value::Number(number) => serde_json::to_writer(&mut *file, &number)?,
            Value::Text(text) => write_text(file, text)?,
        }
    }
    file.write_all(b"}")
}

pub fn write_text(file: &mut impl Write, text: &str) -> io::Result<()> {
    Ok(serde_json::to_writer(file, text)?)
}

/// Numbers stay text, since many readers of JSON keep only 53 of their bits.
fn write_arguments(file: &mut impl Write, entry: &Entry) -> io::Result<()> {
    file.write_all(b"{")?;
    for (index, (name, value)) in entry.arguments().enumerate() {
        file.write_all(if index == 0 { b"" } else { b"," })?;
        write_text(file, name)?;
        file.write_all(b":")?;
        match value {
            "true" | "false" => file.write_all(value.as_bytes())?,
            text => write_text(file, text)?,
        }
    }
    file.write_all(b"}")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::Arguments;
    use super::*;

    #[test]
    fn a_guests_text_stays_text() {
        let name = "a\"},\\\n\u{1b}[2J\u{2028}";
        let arguments = Arguments(&[("sm", "0x45"), ("to_zero", "false")]).to_string();
        let entry = Entry::of(&[
            ("time_ns", Value::Number(7)),
            ("hypercall", Value::Text("sm_ctrl_down")),
            ("arguments", Value::Text(&arguments)),
            ("function", Value::Text(name)),
        ]);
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

//! Recordings: JSON Lines, of which the first is a [`Header`] and each other an [`Entry`].

mod files;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::num::NonZeroU64;
use std::path::Path;

pub use files::{RecordedFile, Text};
use serde::{Deserialize, Serialize};

use crate::error::{Context, Error};
use crate::message::Printable;
use crate::size::Size;

pub const VERSION: u64 = 1;
const LARGEST: Size = Size(1 << 30);

#[derive(Serialize, Deserialize)]
pub struct Header {
    pub recording: u64,
    /// The version that has made it.
    pub hedrun: String,
    pub api: String,
    pub cpus: u8,
    pub memory: u64,
    pub iommu: bool,
    /// As `--device` takes them.
    pub devices: Vec<String>,
    pub kernel_heap: Option<u64>,
    pub fail_alloc: Option<NonZeroU64>,
    pub chaos: Option<u64>,
    pub until: Option<String>,
    pub input_is_keys: bool,
    pub has_control_socket: bool,
    /// The roottask comes first.
    pub modules: Vec<RecordedModule>,
    pub disks: Vec<RecordedFile>,
    /// See [`hedrun_x86::Processor`].
    pub cpuid: Vec<[u32; 6]>,
}

#[derive(Serialize, Deserialize)]
pub struct RecordedModule {
    pub command_line: Text,
    #[serde(flatten)]
    pub file: RecordedFile,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    /// The TSC.
    pub at: u64,
    #[serde(flatten)]
    pub event: Event,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Event {
    /// What COM1 or the keyboard has taken of standard input.
    Input {
        bytes: Text,
    },
    EndOfInput,
    /// As the control socket takes it.
    Control {
        request: serde_json::Value,
    },
    /// Of where the guest has been so far.
    Check {
        hash: u32,
    },
    End {
        status: u8,
    },
}

/// Each line is written at once, so a recording is never more than one behind.
pub struct Recorder(File);

impl Recorder {
    pub fn create(path: &Path, header: &Header) -> Result<Self, Error> {
        let mut recorder =
            Self(File::create(path).cannot(format_args!("create {}", Printable(path.display())))?);
        crate::signals::survive_file_size_limit();
        recorder.write(header).map(|()| recorder)
    }

    pub fn write(&mut self, line: &impl Serialize) -> Result<(), Error> {
        let text = serde_json::to_string(line).map_err(io::Error::other);
        text.and_then(|text| self.0.write_all((text + "\n").as_bytes()))
            .cannot("write the recording")
    }
}

pub fn read(path: &Path) -> Result<(Header, Vec<Entry>), Error> {
    let read = || {
        let file = File::open(path)?;
        if file.metadata()?.len() > LARGEST.0 {
            return Err(io::Error::other(format!("it is larger than {LARGEST}")));
        }
        parse(BufReader::new(file.take(LARGEST.0)))
    };
    read().cannot(format_args!("replay {}", Printable(path.display())))
}

/// A last line that is cut off is left out.
pub fn parse(reader: impl BufRead) -> io::Result<(Header, Vec<Entry>)> {
    #[derive(Deserialize)]
    struct Version {
        recording: u64,
    }
    let damaged = |number: usize, error: &dyn std::fmt::Display| {
        io::Error::other(format!("line {number} is damaged: {}", Printable(error)))
    };
    let mut lines = reader.split(b'\n');
    let first = lines.next().transpose()?.unwrap_or_default();
    let first = first.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&first);
    let header = match serde_json::from_slice(first) {
        Ok(Version { recording: VERSION }) => {
            serde_json::from_slice(first).map_err(|error| damaged(1, &error))?
        }
        Ok(Version { recording }) => {
            let problem =
                format!("its format has version {recording}, and this hedrun reads {VERSION}");
            return Err(io::Error::other(problem));
        }
        Err(_) => {
            return Err(io::Error::other("it is not a recording, or is cut off in its first line"));
        }
    };
    let (mut entries, mut lines) = (Vec::<Entry>::new(), lines.zip(2..).peekable());
    while let Some((line, number)) = lines.next() {
        let line = line?;
        match serde_json::from_slice::<Entry>(&line) {
            Ok(entry) if entries.last().is_some_and(|last| last.at > entry.at) => {
                return Err(damaged(number, &"it is earlier than the line before"));
            }
            Ok(entry) => entries.push(entry),
            Err(_) if line.trim_ascii().is_empty() => {}
            Err(error) if error.is_eof() && lines.peek().is_none() => {}
            Err(error) => return Err(damaged(number, &error)),
        }
    }
    Ok((header, entries))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release must read this.
    const VERSION_1: &str = concat!(
        r#"{"recording":1,"hedrun":"0.1.0","api":"7.0","cpus":2,"memory":4096,"iommu":false,"devices":["vga"],"#,
        r#""kernel_heap":null,"fail_alloc":null,"chaos":7,"until":null,"input_is_keys":false,"#,
        r#""has_control_socket":true,"modules":[{"command_line":[255],"path":"a.elf","sha256":"00"}],"#,
        r#""disks":[],"cpuid":[[0,0,1,2,3,4]]}"#,
        "\n",
        r#"{"at":5,"kind":"input","bytes":"é\n"}"#,
        "\n",
        r#"{"at":6,"kind":"end_of_input"}"#,
        "\n",
        r#"{"at":6,"kind":"control","request":{"command":"wake"}}"#,
        "\n",
        r#"{"at":8,"kind":"check","hash":9}"#,
        "\n",
        r#"{"at":8,"kind":"end","status":124}"#,
        "\n",
    );

    #[test]
    fn version_1_is_read_and_written() {
        let (header, entries) = parse(VERSION_1.as_bytes()).unwrap();
        let lines = entries.iter().map(serde_json::to_string);
        let lines = [serde_json::to_string(&header)].into_iter().chain(lines);
        assert_eq!(lines.map(|line| line.unwrap() + "\n").collect::<String>(), VERSION_1);
    }

    #[test]
    fn a_recording_that_is_cut_off_anywhere_keeps_its_whole_lines() {
        let bytes = VERSION_1.as_bytes();
        for length in VERSION_1.find('\n').unwrap()..bytes.len() {
            let whole = bytes[..=length].iter().filter(|byte| **byte == b'\n').count() - 1;
            assert_eq!(parse(&bytes[..length]).unwrap().1.len(), whole, "{length} bytes");
        }
    }
}

//! The timeline of `--trace-perfetto`, in Chrome's trace event format.

use std::collections::{BTreeMap, HashSet};
use std::fmt::{self, Display};
use std::io::{self, Write};

use super::json::{write_object, write_text};
use super::{Event, Kind, Sink, displayed};

/// A track that is named again does no harm, so the list of named ones may be forgotten.
const NAMES_REMEMBERED: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Track {
    Cpu(u64),
    Ec { id: u64, pd: u64 },
}

impl Track {
    /// The format knows processes and threads, each with a number of its own.
    fn pid_and_tid(self) -> (u64, u64) {
        match self {
            Self::Cpu(number) => (1, 2 + number),
            Self::Ec { id, pd } => (1000 + 2 * pd, 1001 + 2 * id),
        }
    }
}

/// Nanoseconds, shown in the format's unit.
struct Microseconds(u64);

impl Display for Microseconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:03}", self.0 / 1000, self.0 % 1000)
    }
}

pub struct Timeline<W> {
    file: W,
    named: HashSet<Track>,
    /// For each busy CPU, its EC and since when that runs.
    running: BTreeMap<u64, (u64, u64)>,
    arrows: u64,
    latest_ns: u64,
}

impl<W: Write> Timeline<W> {
    pub fn new(mut file: W) -> io::Result<Self> {
        write!(file, r#"[{{"ph":"M","name":"process_name","pid":1,"args":{{"name":"CPUs"}}}}"#)?;
        Ok(Self { file, named: HashSet::new(), running: BTreeMap::new(), arrows: 0, latest_ns: 0 })
    }

    fn name_track(&mut self, track: Track) -> io::Result<()> {
        if self.named.len() == NAMES_REMEMBERED {
            self.named.clear();
        }
        if !self.named.insert(track) {
            return Ok(());
        }
        let (pid, tid) = track.pid_and_tid();
        let mut name = |what, name: fmt::Arguments<'_>| {
            let place = format_args!(r#""pid":{pid},"tid":{tid}"#);
            let args = format_args!(r#""args":{{"name":"{name}"}}"#);
            write!(self.file, ",\n{{\"ph\":\"M\",\"name\":\"{what}_name\",{place},{args}}}")
        };
        match track {
            Track::Cpu(number) => name("thread", format_args!("CPU {number}")),
            Track::Ec { id, pd } => {
                name("process", format_args!("PD {pd}"))?;
                name("thread", format_args!("EC {id}"))
            }
        }
    }

    /// Writes a slice but for its closing brace.
    fn open_slice(
        &mut self,
        track: Track,
        name: &dyn Display,
        start: u64,
        end: u64,
    ) -> io::Result<()> {
        self.name_track(track)?;
        let (pid, tid) = track.pid_and_tid();
        let (ts, dur) = (Microseconds(start), Microseconds(end.saturating_sub(start)));
        let fields = format_args!(r#""ph":"X","pid":{pid},"tid":{tid},"ts":{ts},"dur":{dur}"#);
        write!(self.file, ",\n{{{fields},\"name\":")?;
        write_text(&mut self.file, name)
    }

    fn switch(&mut self, cpu: u64, ec: Option<u64>, now: u64) -> io::Result<()> {
        if let Some((previous, since)) = self.running.remove(&cpu) {
            self.open_slice(Track::Cpu(cpu), &format_args!("EC {previous}"), since, now)?;
            write!(self.file, "}}")?;
        }
        self.running.extend(ec.map(|ec| (cpu, (ec, now))));
        Ok(())
    }

    fn arrow(&mut self, name: &dyn Display, from: Track, to: Track, now: u64) -> io::Result<()> {
        self.arrows += 1;
        for (track, end) in [(from, "out"), (to, "in")] {
            self.open_slice(track, name, now, now)?;
            write!(self.file, r#","bind_id":"{:#x}","flow_{end}":true}}"#, self.arrows)?;
        }
        Ok(())
    }
}

impl<W: Write + Send> Sink for Timeline<W> {
    fn write(&mut self, event: &Event<'_>) -> io::Result<()> {
        let (now, cpu) = (event.time.as_nanos() as u64, event.subject.cpu.unwrap_or(0));
        self.latest_ns = self.latest_ns.max(now);
        let ec = event.subject.ec.zip(event.subject.pd);
        let track = ec.map_or(Track::Cpu(cpu), |(id, pd)| Track::Ec { id, pd });
        let peer = event.peer.and_then(|peer| Some(Track::Ec { id: peer.ec, pd: peer.pd? }));
        let kind = event.kind.name();
        let name = displayed(&event.hypercall).or(event.text).unwrap_or(&kind);
        match (event.kind, peer) {
            (Kind::Run, _) => self.switch(cpu, event.subject.ec, now),
            (Kind::Schedule | Kind::Block, _) => Ok(()),
            (_, Some(peer)) => self.arrow(name, track, peer, now),
            (_, None) => {
                let start =
                    now.saturating_sub(event.duration.unwrap_or_default().as_nanos() as u64);
                self.open_slice(track, name, start, now)?;
                write!(self.file, r#","args":"#)?;
                write_object(&mut self.file, event)?;
                write!(self.file, "}}")
            }
        }
    }

    fn close(&mut self) -> io::Result<()> {
        while let Some(&cpu) = self.running.keys().next() {
            self.switch(cpu, None, self.latest_ns)?;
        }
        writeln!(self.file, "]")?;
        self.file.flush()
    }
}

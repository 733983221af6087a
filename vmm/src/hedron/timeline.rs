//! The part of a deterministic run that other threads reach: its turns, and its log of outside input.

use std::ops::Range;

use crate::debug::gdb::Reverse;
use crate::ending::Ending;
use crate::error::Error;
use crate::recording::{Entry, Event, Recorder};
use crate::runtime::Turns;

/// Where the outside input of a deterministic run comes from, and where it goes.
pub enum Determinism {
    Live(Option<Recorder>),
    Replay(Replay),
}

pub struct Replay {
    pub entries: Vec<Entry>,
    /// The version of hedrun that has recorded them.
    pub made_by: String,
    pub input_is_keys: bool,
    pub had_control_socket: bool,
}

pub struct Timeline {
    pub turns: Turns,
    /// Of a live run, only for a debugger.
    log: Option<Vec<Entry>>,
    /// The index of the first entry that has yet to happen.
    pub next_entry: usize,
    /// Of the last entry that a live run has added.
    pub last_tick: u64,
    recorder: Option<Recorder>,
    /// Some in a replay.
    made_by: Option<String>,
    /// The latest tick that the run has got to. Before it, the machine repeats itself.
    pub furthest: u64,
    /// What gdb has asked for.
    pub reverse: Option<Reverse>,
    /// gdb has changed the machine since it last ran.
    pub is_edited: bool,
    /// The addresses of the watchpoint that has just hit, and the physical one of the first.
    pub watched: Option<(Range<u64>, u64)>,
}

impl Timeline {
    pub fn new(turns: Turns, determinism: Determinism, has_gdb: bool) -> Self {
        let (log, recorder, made_by) = match determinism {
            Determinism::Live(recorder) => (has_gdb.then(Vec::new), recorder, None),
            Determinism::Replay(replay) => (Some(replay.entries), None, Some(replay.made_by)),
        };
        Self {
            turns,
            log,
            next_entry: 0,
            last_tick: 0,
            recorder,
            made_by,
            furthest: 0,
            reverse: None,
            is_edited: false,
            watched: None,
        }
    }

    pub fn now(&self) -> u64 {
        self.turns.clock.now()
    }

    pub fn is_replay(&self) -> bool {
        self.made_by.is_some()
    }

    pub fn is_in_past(&self) -> bool {
        self.now() < self.furthest
    }

    /// Whether it takes new input.
    pub fn is_live(&self) -> bool {
        !self.is_replay() && !self.is_in_past() && self.upcoming().is_none()
    }

    pub fn upcoming(&self) -> Option<&Entry> {
        self.log.as_ref()?.get(self.next_entry)
    }

    /// For what has just happened in a live run.
    pub fn add(&mut self, event: Event) -> Result<(), Error> {
        let entry = Entry { at: self.now(), event };
        self.recorder.as_mut().map_or(Ok(()), |recorder| recorder.write(&entry))?;
        self.last_tick = entry.at;
        self.pass(&entry.event);
        self.log.iter_mut().for_each(|log| log.push(entry.clone()));
        Ok(())
    }

    /// Input takes a tick, so that no two states of the machine share one.
    pub fn pass(&mut self, event: &Event) {
        self.next_entry += 1;
        if matches!(event, Event::Input { .. } | Event::Control { .. }) {
            self.turns.clock.advance(1);
        }
    }

    /// What would have come after this moment will not. None if the run must follow a recording.
    pub fn begin_edit(&mut self) -> Option<()> {
        (self.recorder.is_none() && !self.is_replay()).then(|| {
            self.log.iter_mut().for_each(|log| log.truncate(self.next_entry));
            (self.furthest, self.is_edited) = (self.now(), true);
        })
    }

    /// `how` follows "it".
    pub fn departure(&self, how: &str) -> Error {
        let source = if self.is_replay() { "the recording" } else { "its own past" };
        let advice = match &self.made_by {
            Some(version) if version != env!("CARGO_PKG_VERSION") => {
                format!(". hedrun {} has recorded it, so try that version", version.escape_debug())
            }
            _ => String::new(),
        };
        let now = self.now();
        Error::Input(
            format!("the run has departed from {source} by TSC {now}: it {how}{advice}").into(),
        )
    }

    /// Completes a recording, or checks the end of a replay.
    pub fn conclude(&mut self, ending: Ending) -> Result<(), Error> {
        let (now, status) = (self.now(), ending.status());
        if let Some(recorder) = &mut self.recorder {
            return recorder
                .write(&Entry { at: now.max(self.furthest), event: Event::End { status } });
        }
        let is_by_guest = matches!(ending, Ending::Exit(_) | Ending::Stuck);
        match self.upcoming().filter(|_| self.is_replay() && is_by_guest) {
            Some(Entry { at, event: Event::End { status: recorded } })
                if (*at, *recorded) == (now, status) =>
            {
                Ok(())
            }
            Some(_) => Err(self.departure(&format!("has ended with status {status}"))),
            None => Ok(()),
        }
    }
}

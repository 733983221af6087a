//! Each program as a process, which gdb calls an inferior and gives symbols of its own.
//!
//! `gdbstub` knows one process alone. So this puts the process ids into the packets that it has written, and
//! watches which process gdb selects. It is off until gdb asks, since gdb must be set to resume all processes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use gdbstub::conn::Connection;

use super::connection::Client;
use super::{Debuggee, Thread};
use crate::debug::ProgramId;

/// The `monitor` command that turns them on.
pub const COMMAND: &str = "inferiors";
/// gdb reads the symbols of all at once.
const MOST: usize = 256;
/// A process needs a thread. That of a program which nothing runs has this id, plus the process's.
const PLACEHOLDERS: Thread = 1_000_000_000;
const FIRST_PID: u64 = 1;
/// How `gdbstub` starts a thread's id.
const OWN_PREFIX: &str = "p01.";
const SELECT_THREAD: &[u8] = b"$Hgp";
const LONGEST_SELECTION: usize = 24;
/// Far more than a list of threads.
const LONGEST_HELD: usize = 1 << 18;

pub struct Inferiors<'a> {
    debuggee: &'a dyn Debuggee,
    /// All but the first, which has the threads that run none of these.
    programs: RefCell<Vec<(ProgramId, PathBuf)>>,
    selected: Cell<u64>,
    /// The start of the packet that is arriving.
    arriving: RefCell<Vec<u8>>,
}

impl<'a> Inferiors<'a> {
    pub fn new(debuggee: &'a dyn Debuggee) -> Self {
        let (programs, arriving) = Default::default();
        Self { debuggee, programs, selected: Cell::new(FIRST_PID), arriving }
    }

    /// Returns what gdb is to print.
    pub fn turn_on(&self) -> String {
        let mut programs = self.debuggee.programs();
        let is_cut = programs.len() > MOST;
        programs.truncate(MOST);
        self.programs.replace(programs);
        if is_cut {
            format!("Only the first {MOST} programs are inferiors\n")
        } else {
            String::new()
        }
    }

    pub fn programs(&self) -> BTreeSet<ProgramId> {
        self.programs.borrow().iter().map(|(id, _)| *id).collect()
    }

    /// None for the first process, too.
    pub fn program(&self, pid: u64) -> Option<(ProgramId, PathBuf)> {
        self.programs.borrow().get(pid.checked_sub(FIRST_PID + 1)? as usize).cloned()
    }

    pub fn selected_program(&self) -> Option<ProgramId> {
        self.program(self.selected.get()).map(|(id, _)| id)
    }

    pub fn is_placeholder(&self, thread: Thread) -> bool {
        thread.checked_sub(PLACEHOLDERS).and_then(|pid| self.program(pid)).is_some()
    }

    fn pid_of(&self, thread: Thread) -> u64 {
        if self.is_placeholder(thread) {
            return thread - PLACEHOLDERS;
        }
        let programs = self.programs.borrow();
        let own = (!programs.is_empty()).then(|| self.debuggee.program_of(thread)).flatten();
        let index = programs.iter().position(|(id, _)| Some(*id) == own);
        index.map_or(FIRST_PID, |index| FIRST_PID + 1 + index as u64)
    }

    /// With the placeholders.
    pub fn threads(&self) -> Vec<Thread> {
        let mut threads = self.debuggee.threads();
        let running: BTreeSet<_> = threads.iter().map(|thread| self.pid_of(*thread)).collect();
        let pids = (FIRST_PID + 1..).take(self.programs.borrow().len());
        threads.extend(pids.filter(|pid| !running.contains(pid)).map(|pid| PLACEHOLDERS + pid));
        threads
    }

    /// Each byte from gdb.
    fn observe(&self, byte: u8) {
        let mut arriving = self.arriving.borrow_mut();
        if byte == b'$' {
            arriving.clear();
        }
        if let Some(digits) = arriving.strip_prefix(SELECT_THREAD).filter(|_| byte == b'.') {
            self.selected.set(str::from_utf8(digits).ok().and_then(hex).unwrap_or(FIRST_PID));
        }
        if arriving.len() < LONGEST_SELECTION {
            arriving.push(byte);
        }
    }

    /// None unless it is a whole packet that needs a change.
    fn corrected(&self, packet: &[u8]) -> Option<String> {
        let (acknowledgement, packet) = str::from_utf8(packet).ok()?.split_once('$')?;
        let (data, _checksum) = packet.split_once('#')?;
        let is_exit = data.starts_with('W') && !self.programs.borrow().is_empty();
        let data =
            if is_exit { format!("{data};process:{FIRST_PID}") } else { self.with_pids(data)? };
        let checksum = data.bytes().fold(0, u8::wrapping_add);
        Some(format!("{acknowledgement}${data}#{checksum:02x}"))
    }

    /// For a list of threads or a stop.
    fn with_pids(&self, data: &str) -> Option<String> {
        let (start, threads) = data.split_once(OWN_PREFIX)?;
        let is_stop = start.starts_with('T') && start.ends_with("thread:");
        if !is_stop && start != "m" {
            return None;
        }
        let mut data = start.to_owned();
        for rest in threads.split(OWN_PREFIX) {
            let pid = self.pid_of(hex(rest.split([',', ';']).next()?)?);
            data += &format!("p{pid:02x}.{rest}");
            if is_stop {
                self.selected.set(pid);
            }
        }
        Some(data)
    }
}

fn hex(digits: &str) -> Option<u64> {
    u64::from_str_radix(digits, 16).ok()
}

/// The connection that `gdbstub` writes to. It flushes after each packet.
pub struct Corrected<'a> {
    client: Client,
    inferiors: &'a Inferiors<'a>,
    packet: Vec<u8>,
}

impl<'a> Corrected<'a> {
    pub fn new(client: Client, inferiors: &'a Inferiors<'a>) -> Self {
        Self { client, inferiors, packet: Vec::new() }
    }

    /// None if one of the `others` can be read first.
    pub fn next_byte(&mut self, others: &[&dyn AsRawFd]) -> io::Result<Option<u8>> {
        // `gdbstub` does not flush an acknowledgement.
        self.flush()?;
        Ok(self.client.next_byte(others)?.inspect(|byte| self.inferiors.observe(*byte)))
    }
}

impl Connection for Corrected<'_> {
    type Error = io::Error;

    fn write(&mut self, byte: u8) -> io::Result<()> {
        self.packet.push(byte);
        if self.packet.len() < LONGEST_HELD { Ok(()) } else { self.flush() }
    }

    fn flush(&mut self) -> io::Result<()> {
        let packet = std::mem::take(&mut self.packet);
        let corrected = self.inferiors.corrected(&packet);
        self.client.send(corrected.as_ref().map_or(&packet, |it| it.as_bytes()))
    }
}

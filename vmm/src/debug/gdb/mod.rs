//! A gdb server for any machine with x86 threads.

mod connection;
mod inferiors;
mod registers;
mod target;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use connection::Client;
pub use connection::{Address, Listener};
pub use gdbstub::common::Signal;
use gdbstub::stub::state_machine::GdbStubStateMachine as Session;
use gdbstub::stub::{DisconnectReason, GdbStub, MultiThreadStopReason as Reason};
use gdbstub::target::ext::base::reverse_exec::ReplayLogPosition;
pub use gdbstub::target::ext::breakpoints::WatchKind;
pub use inferiors::COMMAND as INFERIORS_COMMAND;
use inferiors::{Corrected, Inferiors};
pub use registers::{Registers, SEGMENTS};
use target::{Target, tid};
use vmm_sys_util::eventfd::EventFd;

use super::ProgramId;
use super::socket::wait_for;
use crate::ending::{Ending, Finish};
use crate::error::{Context, Error};
use crate::message::say;
use hedrun_x86::Touch;

const PACKET_SIZE: usize = 16 << 10;

/// Counts from 1.
pub type Thread = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BreakpointKind {
    /// May show as `int3` to a guest that reads its own code.
    Software,
    /// Never shows.
    Hardware,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Watchpoint {
    pub addresses: Range<u64>,
    pub kind: WatchKind,
}

impl Watchpoint {
    pub fn first_hit(points: &[Self], touches: &[Touch]) -> Option<Cause> {
        touches.iter().find_map(|touch| points.iter().find_map(|point| point.hit_by(touch)))
    }

    fn hit_by(&self, touch: &Touch) -> Option<Cause> {
        let counts = match self.kind {
            WatchKind::Read => touch.reads,
            WatchKind::Write => touch.writes,
            WatchKind::ReadWrite => true,
        };
        let address = touch.address.max(self.addresses.start);
        let end = touch.address.saturating_add(touch.size).min(self.addresses.end);
        (counts && address < end).then_some(Cause::Watchpoint { address, kind: self.kind })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Points {
    pub breakpoints: BTreeMap<u64, BreakpointKind>,
    pub watchpoints: Vec<Watchpoint>,
    /// The programs that are inferiors of their own.
    inferiors: BTreeSet<ProgramId>,
    /// Each breakpoint, with each inferior that it is for. None is the first.
    owners: BTreeSet<(u64, Option<ProgramId>)>,
}

impl Points {
    /// For a breakpoint at this address. `program` tells what the thread there runs.
    pub fn is_meant_for(&self, address: u64, program: impl FnOnce() -> Option<ProgramId>) -> bool {
        let inferior = || program().filter(|program| self.inferiors.contains(program));
        self.inferiors.is_empty() || self.owners.contains(&(address, inferior()))
    }
}

/// What gdb wants of the threads when the machine goes on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Resume {
    /// Stops again after one instruction.
    pub step: Option<Thread>,
    /// gdb expects to hear of no other thread.
    pub alone: Option<Thread>,
    /// Only if [`Debuggee::can_reverse`], and in place of the other two.
    pub reverse: Option<Reverse>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Breakpoint(BreakpointKind),
    Watchpoint {
        address: u64,
        kind: WatchKind,
    },
    Signal(Signal),
    /// Running backwards has found nothing earlier.
    HistoryStart,
}

#[derive(Clone, Copy, Debug)]
pub enum Reverse {
    /// To before the last instruction of this thread.
    Step(Thread),
    Continue,
}

/// Threads are read and changed only while the machine is stopped.
pub trait Debuggee {
    fn finish(&self) -> &Finish;
    /// Becomes readable when [`Self::take_stop`] has something.
    fn stop_event(&self) -> &EventFd;

    /// Stops the machine and returns once it has stopped.
    fn interrupt(&self);
    /// Why the machine has stopped. All threads have stopped when this returns something.
    fn take_stop(&self) -> Option<(Thread, Cause)>;
    fn resume(&self, points: &Points, resume: Resume) -> Result<(), Error>;
    fn can_reverse(&self) -> bool {
        false
    }
    /// Lets the machine run as it would without a debugger.
    fn detach(&self) -> Result<(), Error>;

    fn threads(&self) -> Vec<Thread>;
    fn thread_name(&self, thread: Thread) -> String;
    fn registers(&self, thread: Thread) -> Option<Registers>;
    fn set_registers(&self, thread: Thread, registers: &Registers) -> Option<()>;
    /// Returns how many bytes it could read.
    fn read(&self, thread: Thread, address: u64, bytes: &mut [u8]) -> usize;
    fn write(&self, thread: Thread, address: u64, bytes: &[u8]) -> Option<()>;
    fn monitor(&self, command: &str) -> String;

    /// Those that threads may run, but for the first program of the machine.
    fn programs(&self) -> Vec<(ProgramId, PathBuf)> {
        Vec::new()
    }
    fn program_of(&self, _: Thread) -> Option<ProgramId> {
        None
    }
    /// From its file. Returns how many bytes it could read.
    fn read_code(&self, _: ProgramId, _address: u64, _bytes: &mut [u8]) -> usize {
        0
    }
}

/// Serves one gdb after another, until the run has ended.
pub fn serve(listener: &Listener, debuggee: &dyn Debuggee) -> Result<(), Error> {
    let finish = debuggee.finish();
    loop {
        wait_for(&[listener, &finish.event]).cannot("wait for gdb")?;
        if finish.is_reached() {
            return Ok(());
        }
        // A client that has gone already is no reason to stop.
        let Ok(client) = listener.accept() else { continue };
        debuggee.interrupt();
        debuggee.take_stop();
        // What a client sends reaches code that is not ours.
        let ended = catch_unwind(AssertUnwindSafe(|| session(client, debuggee)));
        match ended.unwrap_or_else(|_| Err("it sent nonsense".into())) {
            Ok(DisconnectReason::Disconnect) => debuggee.detach()?,
            Ok(DisconnectReason::Kill) => finish.end(Ok(Ending::Signal(libc::SIGKILL))),
            Ok(DisconnectReason::TargetExited(_) | DisconnectReason::TargetTerminated(_)) => {}
            Err(_) if finish.is_reached() => {}
            Err(error) => {
                debuggee.interrupt();
                say!("lost gdb: {error}. The machine waits for another at {listener}");
            }
        }
    }
}

fn session(
    client: Client,
    debuggee: &dyn Debuggee,
) -> Result<DisconnectReason, Box<dyn std::error::Error>> {
    let finish = debuggee.finish();
    let inferiors = Inferiors::new(debuggee);
    let mut target = Target::new(debuggee, &inferiors);
    let stub = GdbStub::builder(Corrected::new(client, &inferiors))
        .packet_buffer_size(PACKET_SIZE)
        .build()?;
    let mut session = stub.run_state_machine(&mut target)?;
    loop {
        session = match session {
            Session::Idle(mut idle) => match idle.borrow_conn().next_byte(&[&finish.event])? {
                Some(byte) => idle.incoming_data(&mut target, byte)?,
                None => return Err(io::Error::from(io::ErrorKind::Interrupted).into()),
            },
            Session::Running(mut running) => {
                let stop = || debuggee.take_stop().map(|(thread, cause)| reason(thread, cause));
                if let Some(reason) = finish.status().map(Reason::Exited).or_else(stop) {
                    running.report_stop(&mut target, reason)?
                } else {
                    match running
                        .borrow_conn()
                        .next_byte(&[&finish.event, debuggee.stop_event()])?
                    {
                        Some(byte) => running.incoming_data(&mut target, byte)?,
                        None => running.into(),
                    }
                }
            }
            Session::CtrlCInterrupt(interrupt) => {
                debuggee.interrupt();
                interrupt.interrupt_handled(&mut target, None::<Reason<u64>>)?
            }
            Session::Disconnected(mut ended) => {
                // gdb may have hung up already.
                let _ = gdbstub::conn::Connection::flush(ended.borrow_conn());
                return Ok(ended.get_reason());
            }
        };
    }
}

fn reason(thread: Thread, cause: Cause) -> Reason<u64> {
    let tid = tid(thread);
    match cause {
        Cause::Breakpoint(BreakpointKind::Software) => Reason::SwBreak(tid),
        Cause::Breakpoint(BreakpointKind::Hardware) => Reason::HwBreak(tid),
        Cause::Watchpoint { address, kind } => Reason::Watch { tid, kind, addr: address },
        Cause::HistoryStart => Reason::ReplayLog { tid: Some(tid), pos: ReplayLogPosition::Begin },
        Cause::Signal(signal) => Reason::SignalWithThread { tid, signal },
    }
}

//! A [`Debuggee`] in the shape that the `gdbstub` crate wants.

use std::os::unix::ffi::OsStrExt;

use gdbstub::common::{Pid, Signal, Tid};
use gdbstub::target::ext::base::BaseOps;
use gdbstub::target::ext::base::multithread::*;
use gdbstub::target::ext::base::reverse_exec::*;
use gdbstub::target::ext::breakpoints::*;
use gdbstub::target::ext::exec_file::{ExecFile, ExecFileOps};
use gdbstub::target::ext::monitor_cmd::{ConsoleOutput, MonitorCmd, MonitorCmdOps};
use gdbstub::target::ext::thread_extra_info::{ThreadExtraInfo, ThreadExtraInfoOps};
use gdbstub::target::{TargetError, TargetResult};

use super::inferiors::{self, Inferiors};
use super::registers::{Registers, X86_64};
use super::{BreakpointKind, Debuggee, Points, Resume, Reverse, Thread, Watchpoint};
use crate::error::Error;

const MOST_BREAKPOINTS: usize = 4096;
const MOST_WATCHPOINTS: usize = 64;
const LARGEST_WATCH: u64 = 1 << 20;

pub struct Target<'a> {
    debuggee: &'a dyn Debuggee,
    inferiors: &'a Inferiors<'a>,
    points: Points,
    step: Option<Thread>,
    resumed: Vec<Thread>,
    only_resumed: bool,
    /// The thread that gdb has last looked at.
    selected: Thread,
}

impl<'a> Target<'a> {
    pub fn new(debuggee: &'a dyn Debuggee, inferiors: &'a Inferiors<'a>) -> Self {
        Self {
            debuggee,
            inferiors,
            points: Points::default(),
            step: None,
            resumed: Vec::new(),
            only_resumed: false,
            selected: 1,
        }
    }

    fn add_breakpoint(&mut self, address: u64, kind: BreakpointKind) -> TargetResult<bool, Self> {
        let has_room = self.points.owners.len() < MOST_BREAKPOINTS;
        self.points.owners.extend(has_room.then(|| (address, self.inferiors.selected_program())));
        self.points.breakpoints.extend(has_room.then_some((address, kind)));
        Ok(has_room)
    }

    /// gdb may have one of each kind at an address, and removes both.
    fn remove_breakpoint(&mut self, address: u64) -> TargetResult<bool, Self> {
        self.points.owners.remove(&(address, self.inferiors.selected_program()));
        if self.points.owners.range((address, None)..).next().is_none_or(|it| it.0 != address) {
            self.points.breakpoints.remove(&address);
        }
        Ok(true)
    }
}

pub fn tid(thread: Thread) -> Tid {
    Tid::new(thread as usize).unwrap_or(Tid::MIN)
}

fn thread(tid: Tid) -> Thread {
    tid.get() as Thread
}

impl gdbstub::target::Target for Target<'_> {
    type Arch = X86_64;
    type Error = Error;

    fn base_ops(&mut self) -> BaseOps<'_, X86_64, Error> {
        BaseOps::MultiThread(self)
    }

    /// It would hide the ids of threads from [`Inferiors`].
    fn use_rle(&self) -> bool {
        false
    }

    fn support_exec_file(&mut self) -> Option<ExecFileOps<'_, Self>> {
        Some(self)
    }

    fn support_breakpoints(&mut self) -> Option<BreakpointsOps<'_, Self>> {
        Some(self)
    }

    fn support_monitor_cmd(&mut self) -> Option<MonitorCmdOps<'_, Self>> {
        Some(self)
    }
}

impl MultiThreadBase for Target<'_> {
    fn read_registers(&mut self, registers: &mut Registers, tid: Tid) -> TargetResult<(), Self> {
        self.selected = thread(tid);
        let placeholder = || self.inferiors.is_placeholder(thread(tid)).then(Registers::default);
        *registers = self
            .debuggee
            .registers(thread(tid))
            .or_else(placeholder)
            .ok_or(TargetError::NonFatal)?;
        Ok(())
    }

    fn write_registers(&mut self, registers: &Registers, tid: Tid) -> TargetResult<(), Self> {
        self.debuggee.set_registers(thread(tid), registers).ok_or(TargetError::NonFatal)
    }

    fn read_addrs(
        &mut self,
        address: u64,
        bytes: &mut [u8],
        tid: Tid,
    ) -> TargetResult<usize, Self> {
        self.selected = thread(tid);
        let mut count = self.debuggee.read(thread(tid), address, bytes);
        // To place a breakpoint, gdb reads code that may not be mapped yet.
        if count == 0
            && let Some(program) = self.inferiors.selected_program()
        {
            count = self.debuggee.read_code(program, address, bytes);
        }
        if count == 0 { Err(TargetError::NonFatal) } else { Ok(count) }
    }

    fn write_addrs(&mut self, address: u64, bytes: &[u8], tid: Tid) -> TargetResult<(), Self> {
        self.debuggee.write(thread(tid), address, bytes).ok_or(TargetError::NonFatal)
    }

    fn list_active_threads(&mut self, is_active: &mut dyn FnMut(Tid)) -> Result<(), Error> {
        self.inferiors.threads().into_iter().map(tid).for_each(is_active);
        Ok(())
    }

    fn support_resume(&mut self) -> Option<MultiThreadResumeOps<'_, Self>> {
        Some(self)
    }

    fn support_thread_extra_info(&mut self) -> Option<ThreadExtraInfoOps<'_, Self>> {
        Some(self)
    }
}

/// The user has given gdb the file of the first inferior.
impl ExecFile for Target<'_> {
    fn get_exec_file(
        &self,
        pid: Option<Pid>,
        offset: u64,
        length: usize,
        buffer: &mut [u8],
    ) -> TargetResult<usize, Self> {
        let program = pid.and_then(|pid| self.inferiors.program(pid.get() as u64));
        let (_, path) = program.ok_or(TargetError::NonFatal)?;
        let rest = path.as_os_str().as_bytes().get(offset as usize..).unwrap_or_default();
        let length = rest.len().min(length).min(buffer.len());
        buffer[..length].copy_from_slice(&rest[..length]);
        Ok(length)
    }
}

impl ThreadExtraInfo for Target<'_> {
    fn thread_extra_info(&self, tid: Tid, buffer: &mut [u8]) -> Result<usize, Error> {
        let name = if self.inferiors.is_placeholder(thread(tid)) {
            "nothing runs this program".into()
        } else {
            self.debuggee.thread_name(thread(tid))
        };
        let length = name.floor_char_boundary(buffer.len());
        buffer[..length].copy_from_slice(&name.as_bytes()[..length]);
        Ok(length)
    }
}

/// Guests have no signals, so those that gdb passes on are dropped.
impl MultiThreadResume for Target<'_> {
    fn resume(&mut self) -> Result<(), Error> {
        let alone = match self.resumed[..] {
            [only] if self.only_resumed => Some(only),
            _ => None,
        };
        self.debuggee.resume(&self.points, Resume { step: self.step, alone, reverse: None })
    }

    fn clear_resume_actions(&mut self) -> Result<(), Error> {
        (self.step, self.resumed, self.only_resumed) = (None, Vec::new(), false);
        Ok(())
    }

    fn set_resume_action_continue(&mut self, tid: Tid, _: Option<Signal>) -> Result<(), Error> {
        self.resumed.push(thread(tid));
        Ok(())
    }

    fn support_single_step(&mut self) -> Option<MultiThreadSingleStepOps<'_, Self>> {
        Some(self)
    }

    fn support_reverse_step(&mut self) -> Option<ReverseStepOps<'_, Tid, Self>> {
        if self.debuggee.can_reverse() { Some(self) } else { None }
    }

    fn support_reverse_cont(&mut self) -> Option<ReverseContOps<'_, Tid, Self>> {
        if self.debuggee.can_reverse() { Some(self) } else { None }
    }

    fn support_scheduler_locking(&mut self) -> Option<MultiThreadSchedulerLockingOps<'_, Self>> {
        Some(self)
    }
}

impl ReverseStep<Tid> for Target<'_> {
    /// gdb mostly says "any thread" here, just after it has read the one that it means.
    fn reverse_step(&mut self, _: Tid) -> Result<(), Error> {
        let reverse = Some(Reverse::Step(self.selected));
        self.debuggee.resume(&self.points, Resume { reverse, ..Resume::default() })
    }
}

impl ReverseCont<Tid> for Target<'_> {
    fn reverse_cont(&mut self) -> Result<(), Error> {
        self.debuggee
            .resume(&self.points, Resume { reverse: Some(Reverse::Continue), ..Resume::default() })
    }
}

impl MultiThreadSingleStep for Target<'_> {
    fn set_resume_action_step(&mut self, tid: Tid, signal: Option<Signal>) -> Result<(), Error> {
        self.step = Some(thread(tid));
        self.set_resume_action_continue(tid, signal)
    }
}

impl MultiThreadSchedulerLocking for Target<'_> {
    fn set_resume_action_scheduler_lock(&mut self) -> Result<(), Error> {
        self.only_resumed = true;
        Ok(())
    }
}

impl Breakpoints for Target<'_> {
    fn support_sw_breakpoint(&mut self) -> Option<SwBreakpointOps<'_, Self>> {
        Some(self)
    }

    fn support_hw_breakpoint(&mut self) -> Option<HwBreakpointOps<'_, Self>> {
        Some(self)
    }

    fn support_hw_watchpoint(&mut self) -> Option<HwWatchpointOps<'_, Self>> {
        Some(self)
    }
}

impl SwBreakpoint for Target<'_> {
    fn add_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.add_breakpoint(address, BreakpointKind::Software)
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.remove_breakpoint(address)
    }
}

impl HwBreakpoint for Target<'_> {
    fn add_hw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.add_breakpoint(address, BreakpointKind::Hardware)
    }

    fn remove_hw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.remove_breakpoint(address)
    }
}

fn watchpoint(address: u64, size: u64, kind: WatchKind) -> Option<Watchpoint> {
    let end = address.checked_add(size).filter(|_| (1..=LARGEST_WATCH).contains(&size))?;
    Some(Watchpoint { addresses: address..end, kind })
}

impl HwWatchpoint for Target<'_> {
    fn add_hw_watchpoint(
        &mut self,
        address: u64,
        size: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        let watchpoints = &mut self.points.watchpoints;
        let new = watchpoint(address, size, kind).filter(|_| watchpoints.len() < MOST_WATCHPOINTS);
        Ok(new.map(|new| watchpoints.push(new)).is_some())
    }

    fn remove_hw_watchpoint(
        &mut self,
        address: u64,
        size: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        let (watchpoints, old) = (&mut self.points.watchpoints, watchpoint(address, size, kind));
        let index = watchpoints.iter().position(|known| Some(known) == old.as_ref());
        Ok(index.map(|index| watchpoints.remove(index)).is_some())
    }
}

impl MonitorCmd for Target<'_> {
    fn handle_monitor_cmd(
        &mut self,
        command: &[u8],
        mut output: ConsoleOutput<'_>,
    ) -> Result<(), Error> {
        let text = if command == inferiors::COMMAND.as_bytes() {
            self.inferiors.turn_on()
        } else {
            self.debuggee.monitor(&String::from_utf8_lossy(command))
        };
        self.points.inferiors = self.inferiors.programs();
        for line in text.split_inclusive('\n') {
            output.write_raw(line.as_bytes());
            output.flush();
        }
        Ok(())
    }
}

//! Pausing a whole machine, and its clock with it.

use std::ops::Range;
use std::time::Duration;

use crate::tsc::Tsc;

#[derive(Clone, Copy)]
pub enum PausedBy {
    Debugger,
    Control,
}

/// The machine is paused while gdb or the control socket asks for that.
pub struct Pause<Cpu> {
    /// Its `boot` moves on by the length of each pause.
    clock: Tsc,
    /// The TSC when the present pause began.
    since: Option<u64>,
    /// By [`PausedBy`].
    requests: [bool; 2],
    /// While the debugger steps one thread past a breakpoint, the other CPUs wait.
    pub only: Option<Cpu>,
}

impl<Cpu: Copy + Eq> Pause<Cpu> {
    pub fn new(clock: Tsc) -> Self {
        Self { clock, since: None, requests: [false; 2], only: None }
    }

    pub fn begin(&mut self, by: PausedBy) {
        self.requests[by as usize] = true;
        self.since.get_or_insert_with(Tsc::now);
    }

    /// Returns the pause, in ticks of the TSC, if this was the last request for one.
    pub fn end(&mut self, by: PausedBy) -> Option<Range<u64>> {
        self.requests[by as usize] = false;
        let since = self.since.take_if(|_| self.requests == [false; 2])?;
        let pause = since..Tsc::now().max(since);
        self.clock.boot += pause.end - pause.start;
        Some(pause)
    }

    pub fn is_active(&self) -> bool {
        self.since.is_some()
    }

    pub fn stops(&self, cpu: Cpu) -> bool {
        self.is_active() || self.only.is_some_and(|only| only != cpu)
    }

    pub fn duration(&self, ticks: u64) -> Duration {
        self.clock.duration(ticks)
    }

    /// How long the machine has run.
    pub fn uptime(&self) -> Duration {
        self.clock.since_boot(self.since.unwrap_or_else(Tsc::now))
    }
}

//! Pausing a whole machine, and its clock with it.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::tsc::Tsc;

#[derive(Clone, Copy)]
pub enum PausedBy {
    Debugger,
    Control,
    /// For a moment, so that input reaches a deterministic run at a known tick.
    Input,
}

/// The machine is paused while gdb or the control socket asks for that.
pub struct Pause<Cpu> {
    /// Its `boot` moves on by the length of each pause.
    clock: Tsc,
    /// The TSC when the present pause began.
    since: Option<u64>,
    /// In real time: when it last began to run, and how long it had run before.
    resumed: Instant,
    has_run: Duration,
    /// By [`PausedBy`].
    requests: [bool; 3],
    /// While the debugger steps one thread past a breakpoint, the other CPUs wait.
    pub only: Option<Cpu>,
}

impl<Cpu: Copy + Eq> Pause<Cpu> {
    pub fn new(clock: Tsc) -> Self {
        Self {
            clock,
            since: None,
            resumed: Instant::now(),
            has_run: Duration::ZERO,
            requests: [false; 3],
            only: None,
        }
    }

    pub fn begin(&mut self, by: PausedBy) {
        self.requests[by as usize] = true;
        self.has_run = self.real_uptime();
        self.since.get_or_insert(self.clock.read());
    }

    /// Returns the pause, in ticks of the TSC, if this was the last request for one.
    pub fn end(&mut self, by: PausedBy) -> Option<Range<u64>> {
        self.requests[by as usize] = false;
        let since = self.since.take_if(|_| self.requests == [false; 3])?;
        self.resumed = Instant::now();
        if self.is_deterministic() {
            return Some(since..since);
        }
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
        let stopped = self.since.filter(|_| !self.is_deterministic());
        self.clock.since_boot(stopped.unwrap_or_else(|| self.clock.read()))
    }

    /// The same by the host's clock.
    pub fn real_uptime(&self) -> Duration {
        self.has_run + if self.is_active() { Duration::ZERO } else { self.resumed.elapsed() }
    }

    /// The clock then stands still by itself, once the CPUs have stopped.
    pub fn is_deterministic(&self) -> bool {
        self.clock.counted.is_some()
    }
}

//! Who has stopped the whole machine for a while, and its clock with it.

use std::ops::Range;
use std::time::Duration;

use crate::tsc::Tsc;

#[derive(Clone, Copy)]
pub enum Holder {
    Debugger,
    Control,
}

pub struct Hold<Cpu> {
    /// Its `boot` moves on by the length of each hold.
    clock: Tsc,
    /// The TSC when the present hold began.
    since: Option<u64>,
    /// By [`Holder`].
    holders: [bool; 2],
    /// While the debugger steps one thread past a breakpoint, the other CPUs wait.
    pub only: Option<Cpu>,
}

impl<Cpu: Copy + Eq> Hold<Cpu> {
    pub fn new(clock: Tsc) -> Self {
        Self { clock, since: None, holders: [false; 2], only: None }
    }

    pub fn begin(&mut self, holder: Holder) {
        self.holders[holder as usize] = true;
        self.since.get_or_insert_with(Tsc::now);
    }

    /// Returns the pause, in ticks of the TSC, if this was the last holder.
    pub fn end(&mut self, holder: Holder) -> Option<Range<u64>> {
        self.holders[holder as usize] = false;
        let since = self.since.take_if(|_| self.holders == [false; 2])?;
        let pause = since..Tsc::now().max(since);
        self.clock.boot += pause.end - pause.start;
        Some(pause)
    }

    pub fn is_on(&self) -> bool {
        self.since.is_some()
    }

    pub fn stops(&self, cpu: Cpu) -> bool {
        self.is_on() || self.only.is_some_and(|only| only != cpu)
    }

    pub fn duration(&self, ticks: u64) -> Duration {
        self.clock.duration(ticks)
    }

    /// How long the machine has run.
    pub fn uptime(&self) -> Duration {
        self.clock.since_boot(self.since.unwrap_or_else(Tsc::now))
    }
}

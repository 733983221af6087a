//! Stopping the whole machine for a while, and its clock with it.

use std::time::Duration;

use hypercall_engine::hedron::CpuId;
use parking_lot::MutexGuard;

use super::machine::Machine;
use super::state::{State, Whereabouts};
use crate::tsc::Tsc;

/// How often a wait for the CPUs looks whether the run has ended.
const LOOK_AGAIN: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub enum Holder {
    Debugger,
    Control,
}

pub struct Hold {
    /// Its `boot` moves on by the length of each hold.
    clock: Tsc,
    /// The TSC when the present hold began.
    since: Option<u64>,
    /// By [`Holder`].
    holders: [bool; 2],
    /// While the debugger steps one EC past a breakpoint, the other CPUs wait.
    pub only: Option<CpuId>,
}

impl Hold {
    pub fn new(clock: Tsc) -> Self {
        Self { clock, since: None, holders: [false; 2], only: None }
    }

    pub fn is_on(&self) -> bool {
        self.since.is_some()
    }

    pub fn stops(&self, cpu: CpuId) -> bool {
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

impl State {
    /// The CPUs stop a moment later: see [`Machine::await_standstill`].
    pub fn begin_hold(&mut self, holder: Holder) {
        self.hold.holders[holder as usize] = true;
        self.hold.since.get_or_insert_with(Tsc::now);
        self.kick_all();
    }

    pub fn end_hold(&mut self, holder: Holder) {
        self.hold.holders[holder as usize] = false;
        if let Some(since) = self.hold.since.take_if(|_| self.hold.holders == [false; 2]) {
            let pause = since..Tsc::now().max(since);
            self.hold.clock.boot += pause.end - pause.start;
            self.kernel.skip_time(pause);
            self.devices_touched = true;
            self.kick_all();
        }
    }
}

impl Machine {
    /// Returns once every EC's state is out of the CPUs, or the hold or the run has ended.
    pub fn await_standstill(&self, state: &mut MutexGuard<'_, State>) {
        let stands =
            |state: &State| state.cpus.iter().all(|cpu| matches!(cpu, Whereabouts::Held(_)));
        while state.hold.is_on() && !stands(state) && !self.finish.is_reached() {
            self.cpu_held.wait_for(state, LOOK_AGAIN);
        }
    }
}

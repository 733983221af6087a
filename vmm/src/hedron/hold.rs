//! Stopping the whole machine for a while, and its clock with it.

use std::time::Duration;

use parking_lot::MutexGuard;

use super::machine::Machine;
use super::state::{State, Whereabouts};
use crate::hold::Holder;

/// How often a wait for the CPUs looks whether the run has ended.
const LOOK_AGAIN: Duration = Duration::from_millis(100);

impl State {
    /// The CPUs stop a moment later: see [`Machine::await_standstill`].
    pub fn begin_hold(&mut self, holder: Holder) {
        self.hold.begin(holder);
        self.kick_all();
    }

    pub fn end_hold(&mut self, holder: Holder) {
        if let Some(pause) = self.hold.end(holder) {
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

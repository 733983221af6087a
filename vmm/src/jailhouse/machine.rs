//! What every thread of the machine has in hand.

use hedrun_kvm::Vcpu;
use parking_lot::{Mutex, MutexGuard};

use super::state::State;
use crate::error::Error;
use crate::runtime::{MachineState, PausedBy, Runtime};
use crate::tsc::Tsc;

pub struct Machine {
    pub state: Mutex<State>,
    pub runtime: Runtime,
    pub tsc: Tsc,
    /// The state components that a cell can enable.
    pub xcr0: u64,
    /// Whether the run is about one cell, and ends when that says that it has.
    pub follows_cell: bool,
    /// It has told the rate of the TSC. Closing its VM would only delay the start.
    pub _probe: Option<Vcpu>,
}

impl Machine {
    /// Stops all CPUs and the clock, and returns once they have stopped.
    pub fn pause_and_wait(&self, state: &mut MutexGuard<'_, State>, by: PausedBy) {
        state.pause(by);
        self.runtime
            .wait_while(state, |state| state.board.pause.is_active() && !state.cpus.all_stopped());
    }

    pub fn unpause(&self, state: &mut State, by: PausedBy) -> Result<(), Error> {
        state.board.pause.end(by);
        state.kick_all();
        self.runtime.changed.notify_all();
        state.apply_pending(&self.runtime)
    }
}

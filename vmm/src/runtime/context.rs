//! What a machine's threads use without its lock, and what the runtime needs of the rest.

use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, MutexGuard};
use vmm_sys_util::eventfd::EventFd;

use super::devices::Devices;
use super::pause::PausedBy;
use crate::console::Output;
use crate::ending::{Ending, Finish, new_event};
use crate::error::{Context, Error};

/// How often a wait for other threads checks whether the run has ended.
const RECHECK_PERIOD: Duration = Duration::from_millis(100);

/// The state behind a machine's lock.
pub trait MachineState {
    /// How long the machine has run by the host's clock, without its pauses.
    fn real_uptime(&self) -> Duration;
    /// The CPUs stop a moment later.
    fn pause(&mut self, by: PausedBy);
    /// Makes each CPU's thread look at the state again.
    fn kick_all(&mut self);

    fn devices(&mut self) -> &mut Devices;
    /// Called when the devices' timer has expired.
    fn advance_devices(&mut self);
    /// Applies what console input or the timer has caused, and ends the run if nothing can ever
    /// run again.
    fn after_device_event(&mut self, runtime: &Runtime) -> Result<(), Error>;

    /// Files that become readable when a device of the host interrupts. They must stay open as long
    /// as the machine lives.
    fn host_interrupts(&self) -> Vec<RawFd> {
        Vec::new()
    }

    /// Called when one of [`Self::host_interrupts`] is readable.
    fn serve_host_interrupt(&mut self, _: &Runtime) -> Result<(), Error> {
        Ok(())
    }
}

/// The events and outputs of one run.
pub struct Runtime {
    pub finish: Arc<Finish>,
    /// Signalled when something that [`Self::wait_while`] may wait for has changed.
    pub changed: Condvar,
    /// Readable when the machine has stopped for gdb.
    pub debugger_event: EventFd,
    /// Readable when the console can take input again.
    pub(super) console_event: EventFd,
    outputs: Vec<(Output, &'static str)>,
}

impl Runtime {
    /// Each output comes with what it means to write it, in words that follow "cannot".
    pub fn new(
        finish: Arc<Finish>,
        outputs: impl IntoIterator<Item = (Output, &'static str)>,
    ) -> Result<Self, Error> {
        Ok(Self {
            finish,
            changed: Condvar::new(),
            debugger_event: new_event()?,
            console_event: new_event()?,
            outputs: outputs.into_iter().collect(),
        })
    }

    /// Tells the thread that serves gdb of a stop.
    pub fn notify_debugger(&self) -> Result<(), Error> {
        self.debugger_event.write(1).cannot("wake a thread")
    }

    /// Tells the event loop to pass on more input.
    pub fn console_has_room(&self) -> Result<(), Error> {
        self.console_event.write(1).cannot("wake a thread")
    }

    /// Output is dropped while the machine repeats its past.
    pub fn set_muted(&self, is_muted: bool) {
        self.outputs.iter().for_each(|(output, _)| output.set_muted(is_muted));
    }

    /// Ends the run once `--until` has matched. Not to be called with the machine's lock held,
    /// since a reader may be slow.
    pub fn flush_output(&self) -> Result<(), Error> {
        for (output, action) in &self.outputs {
            if output.flush().cannot(action)? {
                self.finish.end(Ok(Ending::TextSeen));
            }
        }
        Ok(())
    }

    /// Releases the lock meanwhile, and returns early if the run ends.
    pub fn wait_while<S>(&self, state: &mut MutexGuard<'_, S>, condition: impl Fn(&S) -> bool) {
        while condition(state) && !self.finish.is_reached() {
            self.changed.wait_for(state, RECHECK_PERIOD);
        }
    }
}

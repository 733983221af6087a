//! What the event loop does for a Hedron machine.

use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use vmm_sys_util::eventfd::EventFd;

use super::machine::Machine;
use crate::console::Input;
use crate::ending::Finish;
use crate::error::{Context, Error};
use crate::event_loop::{Attended, Handler};

impl Attended for Machine {
    fn finish(&self) -> &Finish {
        &self.finish
    }

    fn attention(&self) -> &EventFd {
        &self.attention
    }

    fn uptime(&self) -> Option<Duration> {
        Some(self.state.try_lock_for(Duration::from_secs(1))?.hold.uptime())
    }

    fn feed_console(&self, mut input: Option<&mut Input>) -> Result<(), Error> {
        let mut state = self.state.lock();
        if let Some(input) = &mut input {
            input.pump(|bytes| state.devices().0.console_input(bytes));
        }
        state.input_is_open = input.is_some_and(|input| !input.has_ended());
        state.settle(self, None)?;
        state.end_if_stuck(self)
    }

    fn sources(&self) -> Vec<(RawFd, Handler<Self>)> {
        let timer = self.device_timer.lock().as_raw_fd();
        let mut sources = vec![(timer, advance_devices as Handler<Self>)];
        for device in self.state.lock().host_devices.interrupts() {
            sources.push((device.as_raw_fd(), poll_host_devices));
        }
        sources
    }
}

fn advance_devices(machine: &Machine) -> Result<(), Error> {
    let mut state = machine.state.lock();
    // Unlike a read, this cannot block if a CPU has just set the timer anew.
    machine.device_timer.lock().clear().cannot("clear the devices' timer")?;
    state.advance_devices();
    state.settle(machine, None)?;
    state.end_if_stuck(machine)
}

fn poll_host_devices(machine: &Machine) -> Result<(), Error> {
    let mut state = machine.state.lock();
    state.poll_devices();
    state.settle(machine, None)
}

//! The thread that waits for the world outside: input, time, signals and the end of the run.

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use event_manager::{EventManager, EventOps, EventSet, Events, MutEventSubscriber, SubscriberOps};
use vmm_sys_util::timerfd::TimerFd;

use super::machine::Machine;
use crate::console::Input;
use crate::ending::Ending;
use crate::error::{Context, Error};
use crate::signals::Termination;

const FINISH: u32 = 0;
const TIMEOUT: u32 = 1;
const SIGNAL: u32 = 2;
const ATTENTION: u32 = 3;
const INPUT: u32 = 4;
const DEVICE_TIMER: u32 = 5;
const HOST_DEVICE: u32 = 6;

struct Outside<'a> {
    machine: &'a Machine,
    timer: TimerFd,
    timeout: Option<Duration>,
    termination: Option<&'static Termination>,
    input: Option<Input>,
    watching_input: bool,
}

/// Returns once the run has ended.
pub fn run(
    machine: &Machine,
    input: Option<Input>,
    timeout: Option<Duration>,
    termination: Option<&'static Termination>,
) -> Result<(), Error> {
    let mut timer = TimerFd::new().cannot("create a timer")?;
    if let Some(timeout) = timeout {
        timer.reset(timeout, None).cannot("set the timeout")?;
    }
    let mut manager = EventManager::new().map_err(io::Error::other).cannot("wait for events")?;
    manager.add_subscriber(Outside {
        machine,
        timer,
        timeout,
        termination,
        input,
        watching_input: false,
    });
    while !machine.finish.is_reached() {
        manager.run().map_err(io::Error::other).cannot("wait for events")?;
    }
    Ok(())
}

fn readable(source: &impl AsRawFd, token: u32) -> Events {
    Events::with_data(source, token, EventSet::IN)
}

impl Outside<'_> {
    fn register(&mut self, ops: &mut EventOps) -> Result<(), Error> {
        let sources = [
            Some(readable(&self.machine.finish.event, FINISH)),
            Some(readable(&self.timer, TIMEOUT)),
            Some(readable(&self.machine.attention, ATTENTION)),
            Some(readable(&*self.machine.device_timer.lock(), DEVICE_TIMER)),
            self.termination.map(|termination| readable(&termination.event, SIGNAL)),
        ];
        let host_devices = self.machine.state.lock().host_devices.interrupts();
        let host_devices = host_devices.iter().map(|device| readable(&**device, HOST_DEVICE));
        for source in sources.into_iter().flatten().chain(host_devices) {
            ops.add(source).map_err(io::Error::other).cannot("wait for events")?;
        }
        self.feed_console(ops)
    }

    fn feed_console(&mut self, ops: &mut EventOps) -> Result<(), Error> {
        let mut state = self.machine.state.lock();
        if let Some(input) = &mut self.input {
            input.pump(|bytes| state.devices().0.console_input(bytes));
        }
        state.input_is_open = self.input.as_ref().is_some_and(|input| !input.has_ended());
        state.settle(self.machine, None)?;
        state.end_if_stuck(self.machine)?;
        drop(state);

        let Some(input) = &self.input else { return Ok(()) };
        // A plain file, which epoll refuses, never runs dry before its end.
        if input.wants_bytes() != self.watching_input {
            self.watching_input = input.wants_bytes();
            let events = readable(input, INPUT);
            let changed = if self.watching_input { ops.add(events) } else { ops.remove(events) };
            changed.map_err(io::Error::other).cannot("wait for standard input")?;
        }
        Ok(())
    }

    /// Time in which the machine was held does not count.
    fn check_timeout(&mut self) -> Result<(), Error> {
        const SHORTEST_WAIT: Duration = Duration::from_millis(1);
        // The lock may be with a thread that is stuck in a write.
        let state = self.machine.state.try_lock_for(Duration::from_secs(1));
        let left = state.and_then(|state| self.timeout?.checked_sub(state.hold.uptime()));
        match left {
            Some(left) => {
                self.timer.reset(left.max(SHORTEST_WAIT), None).cannot("set the timeout")?
            }
            None => self.machine.finish.end(Ok(Ending::Timeout)),
        }
        Ok(())
    }

    fn advance_devices(&self) -> Result<(), Error> {
        let mut state = self.machine.state.lock();
        // Unlike a read, this cannot block if a CPU has just set the timer anew.
        self.machine.device_timer.lock().clear().cannot("clear the devices' timer")?;
        state.advance_devices();
        state.settle(self.machine, None)?;
        state.end_if_stuck(self.machine)?;
        Ok(())
    }

    fn serve(&mut self, token: u32, ops: &mut EventOps) -> Result<(), Error> {
        match (token, self.termination) {
            (TIMEOUT, _) => self.check_timeout()?,
            (SIGNAL, Some(termination)) => {
                self.machine.finish.end(Ok(Ending::Signal(termination.signal())));
            }
            (ATTENTION, _) => {
                self.machine.attention.read().cannot("read an event")?;
                self.feed_console(ops)?;
            }
            (DEVICE_TIMER, _) => self.advance_devices()?,
            (HOST_DEVICE, _) => {
                let mut state = self.machine.state.lock();
                state.poll_devices();
                state.settle(self.machine, None)?;
            }
            (INPUT, _) => self.feed_console(ops)?,
            _ => {}
        }
        Ok(())
    }
}

impl MutEventSubscriber for Outside<'_> {
    fn init(&mut self, ops: &mut EventOps) {
        if let Err(error) = self.register(ops) {
            self.machine.finish.end(Err(error));
        }
    }

    fn process(&mut self, events: Events, ops: &mut EventOps) {
        if let Err(error) = self.serve(events.data(), ops) {
            self.machine.finish.end(Err(error));
        }
    }
}

//! The thread that waits for the world outside: input, time, signals and the end of the run.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use event_manager::{EventManager, EventOps, EventSet, Events, MutEventSubscriber, SubscriberOps};
use parking_lot::Mutex;
use vmm_sys_util::timerfd::TimerFd;

use super::context::{MachineState, Runtime};
use crate::console::Input;
use crate::ending::Ending;
use crate::error::{Context, Error};
use crate::signals::Termination;

const FINISH: u32 = 0;
const TIMEOUT: u32 = 1;
const SIGNAL: u32 = 2;
const CONSOLE_ROOM: u32 = 3;
const INPUT: u32 = 4;
const DEVICE_TIMER: u32 = 5;
const HOST_INTERRUPT: u32 = 6;

/// What the loop waits for, beside the machine's own events.
pub struct EventSources {
    pub console_input: Option<File>,
    pub timeout: Option<Duration>,
    pub termination: Option<&'static Termination>,
}

struct EventLoop<'a, S> {
    runtime: &'a Runtime,
    state: &'a Mutex<S>,
    timer: TimerFd,
    timeout: Option<Duration>,
    termination: Option<&'static Termination>,
    input: Option<Input>,
    watching_input: bool,
}

/// Returns once the run has ended.
pub fn run(
    runtime: &Runtime,
    state: &Mutex<impl MachineState>,
    EventSources { console_input, timeout, termination }: EventSources,
) -> Result<(), Error> {
    let mut timer = TimerFd::new().cannot("create a timer")?;
    if let Some(timeout) = timeout {
        timer.reset(timeout, None).cannot("set the timeout")?;
    }
    let mut manager = EventManager::new().map_err(io::Error::other).cannot("wait for events")?;
    manager.add_subscriber(EventLoop {
        runtime,
        state,
        timer,
        timeout,
        termination,
        input: console_input.map(Input::new),
        watching_input: false,
    });
    while !runtime.finish.is_reached() {
        manager.run().map_err(io::Error::other).cannot("wait for events")?;
    }
    Ok(())
}

fn readable(source: &impl AsRawFd, token: u32) -> Events {
    Events::with_data(source, token, EventSet::IN)
}

impl<S: MachineState> EventLoop<'_, S> {
    fn register(&mut self, ops: &mut EventOps) -> Result<(), Error> {
        let (device_timer, host_interrupts) = {
            let mut state = self.state.lock();
            (state.devices().timer_fd(), state.host_interrupts())
        };
        let common = [
            Some(readable(&self.runtime.finish.event, FINISH)),
            Some(readable(&self.timer, TIMEOUT)),
            Some(readable(&self.runtime.console_event, CONSOLE_ROOM)),
            Some(readable(&device_timer, DEVICE_TIMER)),
            self.termination.map(|termination| readable(&termination.event, SIGNAL)),
        ];
        let interrupts = host_interrupts.iter().map(|fd| readable(fd, HOST_INTERRUPT));
        for source in common.into_iter().flatten().chain(interrupts) {
            ops.add(source).map_err(io::Error::other).cannot("wait for events")?;
        }
        self.feed_console(ops)
    }

    fn feed_console(&mut self, ops: &mut EventOps) -> Result<(), Error> {
        let mut state = self.state.lock();
        if state.devices().is_deterministic {
            return Ok(());
        }
        state.devices().pump(self.input.as_mut());
        state.after_device_event(self.runtime)?;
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

    /// Time in which the machine was paused does not count.
    fn check_timeout(&mut self) -> Result<(), Error> {
        const SHORTEST_WAIT: Duration = Duration::from_millis(1);
        // The lock may be with a thread that is stuck in a write.
        let uptime =
            self.state.try_lock_for(Duration::from_secs(1)).map(|state| state.real_uptime());
        match uptime.and_then(|uptime| self.timeout?.checked_sub(uptime)) {
            Some(left) => {
                self.timer.reset(left.max(SHORTEST_WAIT), None).cannot("set the timeout")?
            }
            None => self.runtime.finish.end(Ok(Ending::Timeout)),
        }
        Ok(())
    }

    fn serve(&mut self, token: u32, ops: &mut EventOps) -> Result<(), Error> {
        match (token, self.termination) {
            (TIMEOUT, _) => self.check_timeout()?,
            (SIGNAL, Some(termination)) => {
                self.runtime.finish.end(Ok(Ending::Signal(termination.signal())));
            }
            (CONSOLE_ROOM, _) => {
                self.runtime.console_event.read().cannot("read an event")?;
                self.feed_console(ops)?;
            }
            (INPUT, _) => self.feed_console(ops)?,
            (DEVICE_TIMER, _) => {
                let mut state = self.state.lock();
                state.devices().timer_expired()?;
                state.advance_devices();
                state.after_device_event(self.runtime)?;
            }
            (HOST_INTERRUPT, _) => self.state.lock().serve_host_interrupt(self.runtime)?,
            _ => {}
        }
        Ok(())
    }
}

impl<S: MachineState> MutEventSubscriber for EventLoop<'_, S> {
    fn init(&mut self, ops: &mut EventOps) {
        if let Err(error) = self.register(ops) {
            self.runtime.finish.end(Err(error));
        }
    }

    fn process(&mut self, events: Events, ops: &mut EventOps) {
        if let Err(error) = self.serve(events.data(), ops) {
            self.runtime.finish.end(Err(error));
        }
    }
}

//! The thread that waits for the world outside: input, time, signals and the end of the run.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use event_manager::{EventManager, EventOps, EventSet, Events, MutEventSubscriber, SubscriberOps};
use vmm_sys_util::eventfd::EventFd;
use vmm_sys_util::timerfd::TimerFd;

use crate::console::Input;
use crate::ending::{Ending, Finish};
use crate::error::{Context, Error};
use crate::signals::Termination;

const FINISH: u32 = 0;
const TIMEOUT: u32 = 1;
const SIGNAL: u32 = 2;
const ATTENTION: u32 = 3;
const INPUT: u32 = 4;
const FIRST_SOURCE: u32 = 5;

/// Serves a file that has become readable.
pub type Handler<M> = fn(&M) -> Result<(), Error>;

/// What the loop needs of a machine.
pub trait Attended {
    fn finish(&self) -> &Finish;
    /// Becomes readable when the console has room again.
    fn attention(&self) -> &EventFd;
    /// None if that cannot be told, as when the lock is with a thread that is stuck in a write.
    fn uptime(&self) -> Option<Duration>;
    fn feed_console(&self, input: Option<&mut Input>) -> Result<(), Error>;
    /// Further files to wait for. They must stay open as long as the machine lives.
    fn sources(&self) -> Vec<(RawFd, Handler<Self>)>;
}

struct Outside<'a, M> {
    machine: &'a M,
    sources: Vec<(RawFd, Handler<M>)>,
    timer: TimerFd,
    timeout: Option<Duration>,
    termination: Option<&'static Termination>,
    input: Option<Input>,
    watching_input: bool,
}

/// Returns once the run has ended.
pub fn run(
    machine: &impl Attended,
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
        sources: machine.sources(),
        timer,
        timeout,
        termination,
        input,
        watching_input: false,
    });
    while !machine.finish().is_reached() {
        manager.run().map_err(io::Error::other).cannot("wait for events")?;
    }
    Ok(())
}

fn readable(source: &impl AsRawFd, token: u32) -> Events {
    Events::with_data(source, token, EventSet::IN)
}

impl<M: Attended> Outside<'_, M> {
    fn register(&mut self, ops: &mut EventOps) -> Result<(), Error> {
        let common = [
            Some(readable(&self.machine.finish().event, FINISH)),
            Some(readable(&self.timer, TIMEOUT)),
            Some(readable(self.machine.attention(), ATTENTION)),
            self.termination.map(|termination| readable(&termination.event, SIGNAL)),
        ];
        let own = self.sources.iter().zip(FIRST_SOURCE..).map(|((fd, _), n)| readable(fd, n));
        for source in common.into_iter().flatten().chain(own) {
            ops.add(source).map_err(io::Error::other).cannot("wait for events")?;
        }
        self.feed_console(ops)
    }

    fn feed_console(&mut self, ops: &mut EventOps) -> Result<(), Error> {
        self.machine.feed_console(self.input.as_mut())?;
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
        match self.machine.uptime().and_then(|uptime| self.timeout?.checked_sub(uptime)) {
            Some(left) => {
                self.timer.reset(left.max(SHORTEST_WAIT), None).cannot("set the timeout")?
            }
            None => self.machine.finish().end(Ok(Ending::Timeout)),
        }
        Ok(())
    }

    fn serve(&mut self, token: u32, ops: &mut EventOps) -> Result<(), Error> {
        match (token, self.termination) {
            (TIMEOUT, _) => self.check_timeout()?,
            (SIGNAL, Some(termination)) => {
                self.machine.finish().end(Ok(Ending::Signal(termination.signal())));
            }
            (ATTENTION, _) => {
                self.machine.attention().read().cannot("read an event")?;
                self.feed_console(ops)?;
            }
            (INPUT, _) => self.feed_console(ops)?,
            (FIRST_SOURCE.., _) => self.sources[(token - FIRST_SOURCE) as usize].1(self.machine)?,
            _ => {}
        }
        Ok(())
    }
}

impl<M: Attended> MutEventSubscriber for Outside<'_, M> {
    fn init(&mut self, ops: &mut EventOps) {
        if let Err(error) = self.register(ops) {
            self.machine.finish().end(Err(error));
        }
    }

    fn process(&mut self, events: Events, ops: &mut EventOps) {
        if let Err(error) = self.serve(events.data(), ops) {
            self.machine.finish().end(Err(error));
        }
    }
}

//! How a run ends, and the exit status for each way.

use std::sync::{Arc, OnceLock};

use hedrun_devices::Shutdown;
use parking_lot::Mutex;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::error::{Context, Error};
use crate::message::say;

pub const STATUS_USAGE: u8 = 2;
pub const STATUS_STUCK: u8 = 123;
pub const STATUS_TIMEOUT: u8 = 124;
pub const STATUS_ERROR: u8 = 125;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The guest wrote this to the exit port.
    Exit(u8),
    /// The control socket asked for this status.
    Quit(u8),
    /// The console showed the text of `--until`.
    TextSeen,
    /// Nothing can ever run again.
    Stuck,
    Timeout,
    Signal(i32),
}

impl Ending {
    /// One with this status that the guest has not brought about by an instruction.
    pub fn from_status(status: u8) -> Self {
        match status {
            STATUS_STUCK => Self::Stuck,
            STATUS_TIMEOUT => Self::Timeout,
            129..160 => Self::Signal((status - 128).into()),
            _ => Self::Quit(status),
        }
    }

    pub fn status(self) -> u8 {
        match self {
            Self::Exit(status) | Self::Quit(status) => status,
            Self::TextSeen => 0,
            Self::Stuck => STATUS_STUCK,
            Self::Timeout => STATUS_TIMEOUT,
            Self::Signal(number) => 128 + number as u8,
        }
    }
}

pub fn new_event() -> Result<EventFd, Error> {
    EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK).cannot("create an event")
}

/// Any thread can end the run. The first one decides how.
pub struct Finish {
    status: OnceLock<u8>,
    outcome: Mutex<Option<Result<Ending, Error>>>,
    /// Becomes readable at the end.
    pub event: EventFd,
}

impl Finish {
    pub fn new() -> Result<Arc<Self>, Error> {
        let event = new_event()?;
        Ok(Arc::new(Self { status: OnceLock::new(), outcome: Mutex::new(None), event }))
    }

    pub fn shut_down(&self, how: Shutdown) {
        if how == Shutdown::Reset {
            say!("the guest reset the machine, which ends the run");
        }
        self.end(Ok(Ending::Exit(if let Shutdown::Exit(status) = how { status } else { 0 })));
    }

    pub fn end(&self, outcome: Result<Ending, Error>) {
        let mut first = self.outcome.lock();
        let status = outcome.as_ref().map_or(STATUS_ERROR, |ending| ending.status());
        if self.status.set(status).is_ok() {
            *first = Some(outcome);
            // One write cannot overflow the counter, which is the only way to fail.
            let _ = self.event.write(1);
        }
    }

    pub fn is_reached(&self) -> bool {
        self.status().is_some()
    }

    pub fn status(&self) -> Option<u8> {
        self.status.get().copied()
    }

    pub fn take(&self) -> Option<Result<Ending, Error>> {
        self.outcome.lock().take()
    }
}

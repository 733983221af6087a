//! Why an EC was killed.

use std::fmt;

use thiserror::Error;

use super::BadSelector;
use crate::hedron::{CpuId, EcId, Event, PdId};

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Death {
    #[error("{event}, and no portal takes event {}: {problem}", event.number())]
    NoPortal { event: Event, problem: BadSelector },
    #[error("{event}, and the handler for it, {handler}, is on another CPU ({cpu})")]
    HandlerOnOtherCpu { event: Event, handler: EcId, cpu: CpuId },
    #[error("{event}, and the handler for it, {handler}, is dead")]
    HandlerDead { event: Event, handler: EcId },
    #[error("{event}, and the handler for it, {handler}, was killed before it replied")]
    HandlerKilled { event: Event, handler: EcId },
    #[error("it waits for {handler}, which is busy with a chain of calls that cannot finish")]
    Livelock { handler: EcId },
    #[error("{event}, which is above user space")]
    AboveUserSpace { event: Event },
    #[error("{pd} has run out of quota, and no out-of-memory portal takes that")]
    OverQuota { pd: PdId },
    /// How NRE ends a thread.
    #[error("it ended by jumping to the end of user space")]
    Ended,
    /// How Genode ends one.
    #[error("{event}, after it and its portals were destroyed")]
    Destroyed { event: Event },
    #[error("{0}")]
    CannotExecute(&'static str),
}

impl Death {
    /// Whether it is the way in which its system ends threads.
    pub fn is_intended(self) -> bool {
        matches!(self, Self::Ended | Self::Destroyed { .. })
    }

    /// The event that no handler dealt with.
    pub fn event(self) -> Option<Event> {
        match self {
            Self::NoPortal { event, .. }
            | Self::HandlerOnOtherCpu { event, .. }
            | Self::HandlerDead { event, .. }
            | Self::AboveUserSpace { event }
            | Self::Destroyed { event }
            | Self::HandlerKilled { event, .. } => Some(event),
            Self::Livelock { .. }
            | Self::OverQuota { .. }
            | Self::Ended
            | Self::CannotExecute(_) => None,
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Startup => f.write_str("startup"),
            Self::Recall => f.write_str("recall"),
            Self::VmExit(exit) => exit.fmt(f),
            Self::Exception { vector: Self::PAGE_FAULT, error_code, address } => {
                let has = |bit: u8| error_code >> bit & 1 != 0;
                let access = match (has(4), has(1)) {
                    (true, _) => "executing",
                    (false, true) => "writing",
                    (false, false) => "reading",
                };
                let cause = match (has(3), has(0)) {
                    (true, _) => "mapped to no physical address that the CPU has",
                    (false, true) => "not allowed",
                    (false, false) => "not mapped",
                };
                write!(f, "page fault {access} {address:#x} ({cause})")
            }
            Self::Exception { vector, error_code, .. } => {
                match exception_name(vector) {
                    Some(name) => f.write_str(name)?,
                    None => write!(f, "exception {vector}")?,
                }
                if error_code != 0 {
                    write!(f, " with error code {error_code:#x}")?;
                }
                Ok(())
            }
        }
    }
}

fn exception_name(vector: u8) -> Option<&'static str> {
    Some(match vector {
        0 => "divide error (#DE)",
        1 => "debug exception (#DB)",
        3 => "breakpoint (#BP)",
        4 => "overflow (#OF)",
        6 => "invalid opcode (#UD)",
        11 => "segment not present (#NP)",
        12 => "stack fault (#SS)",
        13 => "general protection fault (#GP)",
        16 => "x87 exception (#MF)",
        17 => "alignment check (#AC)",
        19 => "SIMD exception (#XM)",
        _ => return None,
    })
}

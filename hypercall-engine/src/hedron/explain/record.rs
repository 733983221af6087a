//! The kernel's account of what it does.

use std::fmt;

use super::{Death, Quirk, Refusal, Remark};
use crate::hedron::abi::Status;
use crate::hedron::{CpuId, EcId, Hypercall, Output, PdId, Request, ScId, SmId, Vector};

/// An EC that a record names may have been freed since.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Hypercall(Completion),
    /// A call or an event reached its handler.
    Sent {
        sender: EcId,
        handler: EcId,
        request: Request,
    },
    Replied {
        handler: EcId,
        sender: EcId,
    },
    Blocked {
        ec: EcId,
        sm: SmId,
    },
    /// Another SC has the CPU now.
    Scheduled {
        cpu: CpuId,
        sc: ScId,
        priority: u8,
    },
    /// `signalled` is the semaphore that got an up.
    Interrupt {
        vector: Vector,
        configured: bool,
        signalled: Option<SmId>,
    },
    Quirk {
        ec: EcId,
        rip: u64,
        quirk: Quirk,
    },
    Killed {
        ec: EcId,
        death: Death,
    },
}

/// A hypercall that has returned or, if it is a reply, has been carried out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Completion {
    pub ec: EcId,
    pub pd: PdId,
    pub cpu: CpuId,
    /// The address after the `syscall` instruction.
    pub rip: u64,
    pub rsp: u64,
    pub rbp: u64,
    /// How long it took, waiting included.
    pub ticks: u64,
    pub call: Hypercall,
    pub result: Result<Output, Refusal>,
    pub remarks: Vec<Remark>,
}

impl Completion {
    pub fn status(&self) -> Status {
        self.result.as_ref().map_or_else(Refusal::status, |_| Status::Success)
    }

    pub fn remarks_text(&self) -> String {
        self.remarks.iter().map(ToString::to_string).collect::<Vec<_>>().join("; ")
    }
}

impl fmt::Display for Completion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} = {}", self.call, self.status().name())?;
        match self.result {
            Ok(Output::Nothing) => {}
            Ok(output) => write!(f, " {output}")?,
            Err(reason) => write!(f, ": {reason}")?,
        }
        if self.remarks.is_empty() { Ok(()) } else { write!(f, ", but {}", self.remarks_text()) }
    }
}

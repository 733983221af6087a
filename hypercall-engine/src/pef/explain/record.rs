//! The ultravisor's account of what it does.

use thiserror::Error;

use super::{Death, EntryFailure, Part, Refusal};
use crate::pef::abi::{self, CALL_REGISTERS, HYPERCALLS, Signature, Status, ULTRACALLS};
use crate::pef::{Access, Fault, Mode, Registers};

/// `mode` and `pc` are those of the caller, or of the guest on whose behalf something happens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub lpid: u64,
    pub mode: Mode,
    pub pc: u64,
    pub event: Event,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A guest's ultracall needs the hypervisor. It finishes later.
    Began(Call),
    Finished {
        call: Call,
        result: Result<(), Refusal>,
    },
    /// The hypervisor gets a hypercall.
    Asked {
        call: Call,
        purpose: Purpose,
    },
    /// The hypervisor has made UV_RETURN after a hypercall.
    Answered(Status),
    /// The hypervisor gets an interrupt.
    Interrupted {
        vector: u64,
    },
    /// The hypervisor gets a storage interrupt.
    Faulted(Fault),
    Remark(Remark),
    Killed(Death),
}

/// Why the hypervisor gets a hypercall.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum Purpose {
    #[error("reflected")]
    Reflected,
    #[error("the VM is about to become secure")]
    Start,
    #[error("to check {0}")]
    Measure(Part),
    #[error("all digests match")]
    Done,
    #[error("{0}")]
    Abort(EntryFailure),
    #[error("to get a frame to share")]
    Share,
    #[error("the page is private from now on")]
    Unshare,
    #[error("for {access} {address:#x}, which is paged out")]
    PagedOut { address: u64, access: Access },
    #[error("secure memory is full, and the guest needs {address:#x}")]
    Evict { address: u64 },
}

#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum Remark {
    #[error("takes interrupt {vector:#x}, which the hypervisor injected")]
    Injected { vector: u64 },
    #[error("does not take interrupt {vector:#x}, which the hypervisor injected: its MSR masks it")]
    MaskedVector { vector: u64 },
    #[error("does not take interrupt {vector:#x}: a hypervisor may not inject it")]
    ForbiddenVector { vector: u64 },
    #[error("UV_ESMB_GET_FILE gives {count} bytes of {name:?} from offset {offset}")]
    FileRead { name: String, offset: u64, count: usize },
}

/// An ultracall or a hypercall with its arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call {
    pub number: u64,
    is_ultracall: bool,
    registers: [u64; CALL_REGISTERS],
    count: usize,
}

impl Call {
    pub(in crate::pef) fn ultracall(registers: &Registers) -> Self {
        let number = registers.gpr[3];
        let count = abi::signature(ULTRACALLS, number).map_or(0, |it| it.arguments.len());
        Self { is_ultracall: true, ..Self::hypercall(number, &registers.gpr[4..][..count]) }
    }

    /// Arguments past r12 are left out.
    pub fn hypercall(number: u64, arguments: &[u64]) -> Self {
        let registers = std::array::from_fn(|index| arguments.get(index).copied().unwrap_or(0));
        Self { number, is_ultracall: false, registers, count: arguments.len().min(CALL_REGISTERS) }
    }

    pub fn arguments(&self) -> &[u64] {
        &self.registers[..self.count]
    }

    pub fn named_arguments(&self) -> impl Iterator<Item = (&'static str, String)> {
        const REGISTERS: [&str; CALL_REGISTERS] =
            ["r4", "r5", "r6", "r7", "r8", "r9", "r10", "r11", "r12"];
        let names = self.signature().map_or(&REGISTERS[..], |signature| signature.arguments);
        names.iter().zip(self.arguments()).map(|(name, value)| match *name {
            "lpid" | "slot" | "order" | "count" | "length" | "status" => (*name, value.to_string()),
            _ => (*name, format!("{value:#x}")),
        })
    }

    pub fn name(&self) -> String {
        match self.signature() {
            Some(signature) => signature.name.into(),
            None if self.is_ultracall => format!("ultracall_{:#x}", self.number),
            None => format!("hypercall_{:#x}", self.number),
        }
    }

    pub fn status_name(&self, status: Status) -> String {
        status.name(if self.is_ultracall { 'U' } else { 'H' })
    }

    fn signature(&self) -> Option<&'static Signature> {
        abi::signature(if self.is_ultracall { ULTRACALLS } else { HYPERCALLS }, self.number)
    }
}

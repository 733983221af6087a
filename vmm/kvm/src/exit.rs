//! Why a vCPU stopped, in our own terms.

use std::io;

use hedrun_memory::GuestPhysical;

use super::error::{KvmError, cannot};

/// Why a run ended.
///
/// The first five are accesses, which KVM completes only at the start of the next run, with the
/// vCPU's `data` or its `answer_msr`. No register may change before that, or before `finish_access`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// RIP is at the instruction. A string instruction makes several accesses of `size` bytes.
    PortRead { port: u16, size: usize },
    /// RIP is at the instruction or after it, by the host and the instruction.
    PortWrite { port: u16, size: usize },
    /// RIP is at the instruction.
    MmioRead { address: GuestPhysical },
    /// The instruction is over but for this write.
    MmioWrite { address: GuestPhysical },
    /// RIP is at the `rdmsr` or `wrmsr`.
    Msr { index: u32, written: Option<u64> },
    /// RIP is after the instruction.
    Halt,
    /// Between two instructions: a kick, an open interrupt window, a single step or a lower CR8.
    ///
    /// Only where the vCPU could take an interrupt do its registers tell all of its state.
    /// Elsewhere KVM may hold an exception that it has yet to deliver.
    Interrupted { interruptible: bool },
    /// On AMD hosts KVM has reset the vCPU.
    TripleFault,
    /// The next instruction or event needs host memory that is protected.
    MemoryFault,
    /// KVM would have to emulate the next instruction, and cannot.
    EmulationFailed,
    /// KVM has given up for another reason, such as an exit in the delivery of an event.
    InternalError,
    /// The processor does not take the state, which the guest may have reached by running.
    FailedEntry,
    /// KVM does not take the state. The guest has not run.
    Refused,
}

impl Exit {
    /// Whether KVM is in the middle of an instruction.
    pub fn is_access(self) -> bool {
        use Exit::*;
        matches!(
            self,
            PortRead { .. } | PortWrite { .. } | MmioRead { .. } | MmioWrite { .. } | Msr { .. }
        )
    }

    /// The error for a caller whose kind of guest cannot cause this exit.
    pub fn unexpected(self) -> KvmError {
        let failed = |errno| cannot("run a vCPU")(io::Error::from_raw_os_error(errno));
        match self {
            Self::MemoryFault => failed(libc::EFAULT),
            Self::Refused => failed(libc::EINVAL),
            Self::TripleFault => KvmError::UnexpectedExit("a triple fault".into()),
            other => KvmError::UnexpectedExit(format!("{other:?}")),
        }
    }
}

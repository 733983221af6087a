//! Why a vCPU stopped, in our own terms.

/// An access to a port or to memory is finished by the next run, so no register may change first.
#[derive(Debug)]
pub enum Exit<'a> {
    /// A string instruction makes several accesses of `width` bytes at once.
    PortRead {
        port: u16,
        width: usize,
        data: &'a mut [u8],
    },
    PortWrite {
        port: u16,
        width: usize,
        data: &'a [u8],
    },
    MmioRead {
        address: u64,
        data: &'a mut [u8],
    },
    /// The instruction is over but for this write.
    MmioWrite {
        address: u64,
        data: &'a [u8],
    },
    Halt,
    /// Only where the vCPU could take an interrupt do its registers tell all of its state.
    /// Elsewhere KVM may hold an exception that it has yet to deliver.
    Kicked {
        interruptible: bool,
    },
    /// KVM would have to emulate the next instruction, and cannot.
    EmulationFailed,
    TripleFault,
}

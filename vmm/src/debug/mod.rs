//! The parts of traces, reports and debugging that do not depend on the kind of guest.

mod backtrace;
pub mod control;
pub mod gdb;
pub mod instruction;
pub mod socket;
mod symbols;
pub mod trace;

pub use backtrace::{Backtrace, StackTop, call_site, call_sites};
pub use symbols::{Frame, ProgramId, SymbolFile, Symbols};

/// An address space of a guest.
pub trait Memory {
    /// Reads up to the first byte that is not mapped to RAM, and returns how far it got.
    fn read(&self, address: u64, bytes: &mut [u8]) -> usize;

    fn read_u64(&self, address: u64) -> Option<u64> {
        let mut bytes = [0; 8];
        (self.read(address, &mut bytes) == 8).then(|| u64::from_le_bytes(bytes))
    }
}

//! Memory for machine code. It is written through one mapping and run through another.

use std::ops::Range;
use std::{io, slice};

use super::mapping::Mapping;

pub struct CodeMemory {
    writable: Mapping,
    executable: Mapping,
}

impl CodeMemory {
    pub fn new(size: usize) -> io::Result<Self> {
        let [writable, executable] = Mapping::for_code(size)?;
        Ok(Self { writable, executable })
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: the mapping is ours, and no code runs from it while `self` is borrowed.
        unsafe { slice::from_raw_parts_mut(self.writable.start(), self.writable.size()) }
    }

    /// Where the code runs.
    pub fn addresses(&self) -> Range<u64> {
        let start = self.executable.start() as u64;
        start..start + self.executable.size() as u64
    }
}

//! The bound on kernel memory.

use std::ops::Range;

use super::abi::PAGE_SIZE;
use super::{Kernel, Refusal};

/// What each thing is charged, in bytes: about what it takes of the host's memory.
pub mod cost {
    pub const PD: u64 = 4096;
    /// With its UTCB and its FPU state.
    pub const EC: u64 = 10240;
    pub const SC: u64 = 160;
    pub const PT: u64 = 96;
    pub const SM: u64 = 160;
    pub const KP: u64 = 4096 + 96;
    pub const CAPABILITY: u64 = 160;
    pub const MAPPING: u64 = 64;
}

/// The physical pages behind UTCBs and kernel pages.
pub struct Frames {
    untouched: Range<u64>,
    freed: Vec<u64>,
}

impl Frames {
    pub fn new(frames: Range<u64>) -> Self {
        Self { untouched: frames, freed: Vec::new() }
    }

    pub fn free(&mut self, frame: u64) {
        self.freed.push(frame);
    }
}

impl Kernel {
    /// Derived from what exists, so that no path can forget to give memory back.
    pub fn heap_used(&self) -> u64 {
        self.pds.count() * cost::PD
            + self.ecs.count() * cost::EC
            + self.scs.count() * cost::SC
            + self.pts.count() * cost::PT
            + self.sms.count() * cost::SM
            + self.kps.count() * cost::KP
            + self.derivations.count() * self.capability_cost()
            + if self.rules.memory_capabilities { 0 } else { self.mapping_count * cost::MAPPING }
    }

    /// Revoking a capability for memory can split a run and must not fail. So where there are such
    /// capabilities, they pay in advance for a run in each table.
    pub(super) fn capability_cost(&self) -> u64 {
        cost::CAPABILITY + if self.rules.memory_capabilities { 3 * cost::MAPPING } else { 0 }
    }

    /// How many allocations hypercalls have asked for.
    pub fn allocations(&self) -> u64 {
        self.allocations
    }

    /// Checks that `bytes` more will fit. Each call counts as one allocation.
    pub(super) fn reserve(&mut self, bytes: u64) -> Result<(), Refusal> {
        self.allocations += 1;
        if self.config.fail_allocation.is_some_and(|nth| nth.get() == self.allocations) {
            return Err(Refusal::InjectedFailure { allocation: self.allocations });
        }
        if self.heap_used() + bytes > self.config.heap_size {
            return Err(Refusal::HeapFull { size: self.config.heap_size });
        }
        Ok(())
    }

    pub(super) fn allocate_zeroed_frame(&mut self) -> Result<u64, Refusal> {
        if let Some(frame) = self.frames.freed.pop() {
            self.host.write(frame * PAGE_SIZE, &[0; PAGE_SIZE as usize]);
            return Ok(frame);
        }
        let Range { start, end } = self.config.kernel_frames;
        self.frames.untouched.next().ok_or(Refusal::OutOfFrames { frames: end - start })
    }
}

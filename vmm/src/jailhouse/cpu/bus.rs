//! A cell, as the interpreter reaches it during one instruction.

use hypercall_engine::jailhouse::config::MemoryFlags;
use hypercall_engine::jailhouse::{CpuId, PAGE_SIZE, Violation};
use hypercall_engine::x86::{CpuState, msr};

use super::hypercall::is_at_trap;
use crate::jailhouse::access::access;
use crate::jailhouse::state::State;
use hedrun_x86::{Bus, Page, SpaceTag};

/// The widest access that a device takes.
const MMIO_WIDTH: usize = 8;
/// The bases of FS and GS, which the interpreter holds.
const SEGMENT_BASES: [u32; 3] = [msr::FS_BASE, msr::GS_BASE, msr::KERNEL_GS_BASE];

/// Its addresses are those of the cell.
pub struct CellBus<'a> {
    pub state: &'a mut State,
    pub cpu: CpuId,
    pub before: CpuState,
    /// Nothing gets through after it.
    pub violation: Option<Violation>,
}

impl CellBus<'_> {
    fn trapped(&mut self, is_port: bool, address: u64, bytes: &[u8], is_write: bool) -> [u8; 8] {
        let (access, State { hypervisor, board, .. }) =
            (access(address, bytes, is_write), &mut *self.state);
        let result = match self.violation {
            Some(violation) => Err(violation),
            None if is_port => hypervisor.access_port(self.cpu, access, board),
            None => hypervisor.access_memory(self.cpu, access, board),
        };
        self.violation = result.err();
        result.unwrap_or(0).to_le_bytes()
    }
}

impl Bus for CellBus<'_> {
    /// The caller flushes the TLB for each instruction.
    fn space(&self) -> SpaceTag {
        SpaceTag { id: 0, version: 0 }
    }

    fn page(&mut self, number: u64) -> Option<Page> {
        let (address, hypervisor) = (number * PAGE_SIZE, &self.state.hypervisor);
        let cell = hypervisor.cell_of(self.cpu);
        let is_ram = self.state.spaces.ram(cell.id).is_some_and(|ram| ram.contains(address));
        let may_write =
            cell.translate(address).is_some_and(|(region, _)| region.has(MemoryFlags::WRITE));
        let executable = hypervisor.check_fetch(self.cpu, address).is_ok();
        Some(Page { address, writable: may_write || !is_ram, executable })
    }

    fn read_mmio(&mut self, address: u64, bytes: &mut [u8]) {
        for (address, part) in (address..).step_by(MMIO_WIDTH).zip(bytes.chunks_mut(MMIO_WIDTH)) {
            part.copy_from_slice(&self.trapped(false, address, part, false)[..part.len()]);
        }
    }

    fn write_mmio(&mut self, address: u64, bytes: &[u8]) {
        for (address, part) in (address..).step_by(MMIO_WIDTH).zip(bytes.chunks(MMIO_WIDTH)) {
            self.trapped(false, address, part, true);
        }
    }

    fn port_is_open(&mut self, port: u16) -> bool {
        !is_at_trap(self.state, self.cpu, self.before, port)
    }

    fn read_port(&mut self, port: u16, bytes: &mut [u8]) {
        bytes.copy_from_slice(&self.trapped(true, port.into(), bytes, false)[..bytes.len()]);
    }

    fn write_port(&mut self, port: u16, bytes: &[u8]) {
        self.trapped(true, port.into(), bytes, true);
    }

    fn msr_is_open(&self, index: u32) -> bool {
        SEGMENT_BASES.contains(&index)
    }

    fn wants_pause(&self) -> bool {
        true
    }
}

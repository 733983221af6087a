//! A cell, as the software CPU reaches it. Addresses are those of the cell.

use hedrun_x86::{Bus, Page, SpaceTag};
use hypercall_engine::jailhouse::{CpuId, PAGE_SIZE, Violation};
use hypercall_engine::x86::{CpuState, msr};

use super::hypercall::is_at_trap;
use super::trapped;
use crate::jailhouse::access::access;
use crate::jailhouse::cell_memory::CellMemory;
use crate::jailhouse::state::State;

/// The widest access that a device takes.
const MMIO_WIDTH: usize = 8;
/// The bases of FS and GS, which the software CPU serves itself.
const SEGMENT_BASES: [u32; 3] = [msr::FS_BASE, msr::GS_BASE, msr::KERNEL_GS_BASE];
/// A CPU is reset whenever its cell's memory changes, so one tag will do.
const SPACE: SpaceTag = SpaceTag { id: 0, version: 0 };
/// Takes an address out of RAM, so that an access to it comes to the bus.
const TRAPPED: u64 = 1 << 62;

/// For batches, which run without the machine's lock. An instruction that needs more than RAM exits
/// before it has had any effect.
pub struct RamBus<'a>(pub &'a CellMemory);

impl Bus for RamBus<'_> {
    fn space(&self) -> SpaceTag {
        SPACE
    }

    fn page(&mut self, number: u64) -> Option<Page> {
        self.0.page(number * PAGE_SIZE)
    }

    fn read_mmio(&mut self, _: u64, _: &mut [u8]) {
        unreachable!("each page is RAM");
    }

    fn write_mmio(&mut self, _: u64, _: &[u8]) {
        unreachable!("each page is RAM");
    }

    fn port_is_open(&mut self, _: u16) -> bool {
        false
    }

    fn read_port(&mut self, _: u16, _: &mut [u8]) {
        unreachable!("no port is open");
    }

    fn write_port(&mut self, _: u16, _: &[u8]) {
        unreachable!("no port is open");
    }

    fn msr_is_open(&self, index: u32) -> bool {
        SEGMENT_BASES.contains(&index)
    }

    fn wants_pause(&self) -> bool {
        false
    }
}

/// For one instruction or event, under the machine's lock.
pub struct MachineBus<'a> {
    pub state: &'a mut State,
    pub memory: &'a CellMemory,
    pub cpu: CpuId,
    pub before: CpuState,
    /// Nothing gets through after it.
    pub violation: Option<Violation>,
}

impl MachineBus<'_> {
    fn access(&mut self, is_port: bool, address: u64, bytes: &[u8], is_write: bool) -> [u8; 8] {
        let access = access(address & !TRAPPED, bytes, is_write);
        let result = match self.violation {
            Some(violation) => Err(violation),
            None if is_port => trapped::port(self.state, self.cpu, access),
            None => trapped::memory(self.state, self.cpu, access, &self.before),
        };
        self.violation = result.err();
        result.unwrap_or(0).to_le_bytes()
    }
}

impl Bus for MachineBus<'_> {
    fn space(&self) -> SpaceTag {
        SPACE
    }

    /// The hypervisor judges each access to all but writable RAM.
    fn page(&mut self, number: u64) -> Option<Page> {
        let address = number * PAGE_SIZE;
        self.memory.page(address).filter(|page| page.writable).or_else(|| {
            let executable = self.state.hypervisor.check_fetch(self.cpu, address).is_ok();
            Some(Page { address: address | TRAPPED, writable: true, executable })
        })
    }

    fn read_mmio(&mut self, address: u64, bytes: &mut [u8]) {
        for (address, part) in (address..).step_by(MMIO_WIDTH).zip(bytes.chunks_mut(MMIO_WIDTH)) {
            part.copy_from_slice(&self.access(false, address, part, false)[..part.len()]);
        }
    }

    fn write_mmio(&mut self, address: u64, bytes: &[u8]) {
        for (address, part) in (address..).step_by(MMIO_WIDTH).zip(bytes.chunks(MMIO_WIDTH)) {
            self.access(false, address, part, true);
        }
    }

    fn port_is_open(&mut self, port: u16) -> bool {
        !(self.state.spaces.uses_kvm() && is_at_trap(self.state, self.cpu, self.before, port))
    }

    fn read_port(&mut self, port: u16, bytes: &mut [u8]) {
        bytes.copy_from_slice(&self.access(true, port.into(), bytes, false)[..bytes.len()]);
    }

    fn write_port(&mut self, port: u16, bytes: &[u8]) {
        self.access(true, port.into(), bytes, true);
    }

    fn msr_is_open(&self, index: u32) -> bool {
        SEGMENT_BASES.contains(&index)
    }

    fn wants_pause(&self) -> bool {
        true
    }
}

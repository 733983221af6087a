//! What a cell may do to ports and to memory that is not simply mapped for it.
//!
//! hedrun traps more than the real hypervisor does. Only what that would trap counts as an exit.

mod apic;
mod ioapic;
mod msr;
mod pci;

pub use apic::APIC_PAGE;
pub use msr::{MsrOutcome, TRAPPED_MSRS};

use super::config::{Bdf, CellFlags, MemoryFlags, MemoryRegion};
use super::{Access, Cell, Counter, CpuId, Hardware, Hypervisor, PAGE_SIZE, Violation};

const DELAY_PORT: u64 = 0x80;
const KEYBOARD_COMMAND: u64 = 0x64;
const PCI_ADDRESS: u64 = 0xcf8;
const PCI_DATA: u64 = 0xcfc;
const PCI_END: u64 = 0xd00;

impl Hypervisor {
    pub fn access_port(
        &mut self,
        cpu: CpuId,
        access: Access,
        hardware: &mut impl Hardware,
    ) -> Result<u64, Violation> {
        let (index, ports) =
            (self.index_of(cpu), access.address..access.address + access.size as u64);
        let pm_timer = u64::from(self.system.pm_timer_port);
        let is_granted = |port| {
            self.cells[index].ports.contains(&port)
                || pm_timer != 0 && (pm_timer..pm_timer + 4).contains(&port)
        };
        let is_pci = ports.start < PCI_END && ports.end > PCI_ADDRESS;
        let granted = ports.clone().all(is_granted);
        if !self.is_enabled || granted && !is_pci && !ports.contains(&KEYBOARD_COMMAND) {
            return Ok(hardware.port(access));
        }

        self.cpu_mut(cpu).statistics.count(Counter::Pio);
        let cell = &mut self.cells[index];
        match (access.address, access.size, access.written) {
            (DELAY_PORT, 1, _) => Ok(0),
            (PCI_ADDRESS, 4, written) => {
                cell.pci_address = written.map_or(cell.pci_address, |value| value as u32);
                Ok(cell.pci_address.into())
            }
            (PCI_DATA.., _, _) if ports.end <= PCI_END => {
                let register = u64::from(cell.pci_address & 0xfc) + access.address - PCI_DATA;
                cell.access_pci(Bdf((cell.pci_address >> 8) as u16), access.at(register), hardware)
            }
            _ if is_pci => Err(Violation::PciPort(access)),
            _ if !granted => Err(Violation::Port(access)),
            // These commands would reset the machine or switch its A20 gate.
            (_, 2.., _) | (_, _, Some(0xd1 | 0xf0..)) => Err(Violation::KeyboardController(access)),
            _ => Ok(hardware.port(access)),
        }
    }

    /// Whether the real hypervisor would have to decode the instruction behind this access.
    pub fn traps_memory(&self, cpu: CpuId, address: u64) -> bool {
        let region = self.cell_of(cpu).translate(address);
        self.is_enabled && region.is_none_or(|(region, _)| region.is_sub_page())
    }

    pub fn access_memory(
        &mut self,
        cpu: CpuId,
        access: Access,
        hardware: &mut impl Hardware,
    ) -> Result<u64, Violation> {
        if access.address & !(PAGE_SIZE - 1) == APIC_PAGE {
            return self.access_xapic(cpu, access, hardware);
        }
        let index = self.index_of(cpu);
        let found = self.cells[index].translate(access.address).map(|(r, at)| (*r, at));
        if !self.is_enabled {
            return Ok(hardware.bus(access.at(found.map_or(access.address, |(_, at)| at))));
        }
        let passes = |region: &MemoryRegion| missing_flags(region, access).is_empty();
        if !found.is_some_and(|(region, _)| passes(&region) && !region.is_sub_page()) {
            self.cpu_mut(cpu).statistics.count(Counter::Mmio);
        }

        let (mmconfig, cell) = (self.system.mmconfig(), &mut self.cells[index]);
        match found {
            Some((region, _)) if !passes(&region) => {
                let missing = missing_flags(&region, access);
                let region = cell.region_index(access.address).unwrap_or_default();
                Err(Violation::Permission { access, region, missing })
            }
            Some((_, physical)) if cell.owns_whole(access) => Ok(hardware.bus(access.at(physical))),
            Some(_) => Err(Violation::Memory(access)),
            None if mmconfig.contains(&access.address) && access.size <= 4 => {
                let offset = access.address - mmconfig.start;
                cell.access_pci(Bdf((offset >> 12) as u16), access.at(offset % 4096), hardware)
            }
            None => (cell.access_ioapic(access, hardware))
                .or_else(|| hardware.ivshmem_bar(cell, access))
                .or_else(|| cell.access_test_device(access, hardware))
                .unwrap_or(Err(Violation::Memory(access))),
        }
    }

    /// For an owner that can see instruction fetches.
    pub fn check_fetch(&self, cpu: CpuId, address: u64) -> Result<(), Violation> {
        let cell = self.cell_of(cpu);
        match cell.translate(address) {
            Some((region, _))
                if region.has(MemoryFlags::READ | MemoryFlags::EXECUTE)
                    && !region.is_sub_page() =>
            {
                Ok(())
            }
            _ => Err(Violation::Fetch { address, region: cell.region_index(address) }),
        }
    }
}

fn missing_flags(region: &MemoryRegion, access: Access) -> MemoryFlags {
    let mut needed = if access.written.is_some() { MemoryFlags::WRITE } else { MemoryFlags::READ };
    if region.is_sub_page() {
        // An odd size is a part of an access that crosses into another page.
        needed |= MemoryFlags::for_width(access.size).unwrap_or(MemoryFlags::IO_UNALIGNED);
        if !(access.address - region.address).is_multiple_of(access.size as u64) {
            needed |= MemoryFlags::IO_UNALIGNED;
        }
    }
    needed - region.flags
}

impl Cell {
    fn region_index(&self, address: u64) -> Option<usize> {
        self.memory.get(&address).copied()
    }

    fn owns_whole(&self, access: Access) -> bool {
        let piece = self.memory.get_key_value(&access.address);
        piece.is_some_and(|(range, _)| range.end - access.address >= access.size as u64)
    }

    /// The last 8 bytes of the page after the communication region stand for those of the region.
    fn access_test_device(
        &self,
        access: Access,
        hardware: &mut impl Hardware,
    ) -> Option<Result<u64, Violation>> {
        let region = self.config.regions_with(MemoryFlags::COMM_REGION).next()?;
        let offset = access.address.checked_sub(region.address + PAGE_SIZE)?;
        let is_register = (PAGE_SIZE - 8..=PAGE_SIZE - access.size as u64).contains(&offset);
        (self.config.flags.contains(CellFlags::TEST_DEVICE) && is_register)
            .then(|| Ok(hardware.bus(access.at(self.communication_page + offset))))
    }
}

//! A cell, and what it owns at present.

use std::fmt;
use std::ops::Range;

use rangemap::{RangeMap, RangeSet};

use super::config::{Bdf, CellConfig, MemoryFlags, MemoryRegion, PciDevice, overlap};
use super::{APIC_PAGE, CpuSet, PAGE_SIZE};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CellId(pub u32);

impl CellId {
    pub const ROOT: Self = Self(0);
}

/// Whole pages that a cell reaches without the hypervisor.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub addresses: Range<u64>,
    pub physical: u64,
    pub writable: bool,
}

pub(super) struct Ioapic {
    pub address: u64,
    pub pins: u128,
    pub selected: u32,
}

pub(super) struct Function {
    pub device: PciDevice,
    /// What the cell has written in the place of the hardware's BARs.
    pub bars: [Option<u32>; 6],
}

pub struct Cell {
    pub id: CellId,
    pub config: CellConfig,
    pub cpus: CpuSet,
    /// Whether the root may write its loadable regions.
    pub is_loadable: bool,
    pub(super) communication_page: u64,
    /// The index of the region that holds at each address.
    pub(super) memory: RangeMap<u64, usize>,
    pub(super) ports: RangeSet<u64>,
    pub(super) ioapics: Vec<Ioapic>,
    pub(super) functions: Vec<Function>,
    pub(super) pci_address: u32,
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cell \"{}\"", self.config.name)
    }
}

impl Cell {
    pub(super) fn new(id: CellId, config: CellConfig, cpus: CpuSet, page: u64) -> Self {
        let regions = config.memory.iter().enumerate().filter(|(_, region)| region.size != 0);
        let ports = config.ports.iter().map(|range| range.ports());
        let ioapics = config.interrupt_chips.iter();
        let functions = config.pci_devices.iter();
        Self {
            id,
            cpus,
            is_loadable: false,
            communication_page: page,
            memory: regions.map(|(index, region)| (visible(region), index)).collect(),
            ports: ports.filter(|ports| !ports.is_empty()).collect(),
            ioapics: ioapics
                .map(|chip| Ioapic { address: chip.address, pins: chip.pins(), selected: 0 })
                .collect(),
            functions: functions.map(|&device| Function { device, bars: [None; 6] }).collect(),
            pci_address: 0,
            config,
        }
    }

    pub fn is_root(&self) -> bool {
        self.id == CellId::ROOT
    }

    /// The region that holds at an address of the cell, and the physical address there.
    pub fn translate(&self, address: u64) -> Option<(&MemoryRegion, u64)> {
        let region = &self.config.memory[*self.memory.get(&address)?];
        let start = match region.physical {
            _ if region.has(MemoryFlags::COMM_REGION) => self.communication_page,
            physical if region.is_sub_page() => physical,
            physical => physical & !(PAGE_SIZE - 1),
        };
        Some((region, start + (address - region.address)))
    }

    pub fn mappings(&self) -> Vec<Mapping> {
        let around_apic = [0..APIC_PAGE, APIC_PAGE + PAGE_SIZE..u64::MAX];
        let pieces = self.memory.iter().flat_map(|(range, _)| {
            let pages = range.start.next_multiple_of(PAGE_SIZE)..range.end & !(PAGE_SIZE - 1);
            around_apic.iter().filter_map(move |side| overlap(&pages, side))
        });
        let map = |addresses: Range<u64>| {
            let (region, physical) = self.translate(addresses.start)?;
            let writable = region.has(MemoryFlags::WRITE);
            (region.has(MemoryFlags::READ) && !region.is_sub_page()).then_some(Mapping {
                addresses,
                physical,
                writable,
            })
        };
        pieces.filter_map(map).collect()
    }

    pub(super) fn function(&self, bdf: Bdf) -> Option<usize> {
        self.functions.iter().position(|function| function.device.bdf() == bdf)
    }

    /// For the root, which is taken to see each physical address as itself.
    pub(super) fn lose_memory(&mut self, region: &MemoryRegion) {
        if region.is_exclusive() {
            self.memory.remove(region.physical_range());
        }
    }

    /// For the root, which gets only what its own configuration covers.
    pub(super) fn regain_memory(&mut self, region: &MemoryRegion) {
        let own_regions = self.config.memory.iter().enumerate();
        for (index, own) in own_regions.filter(|(_, own)| !own.has(MemoryFlags::COMM_REGION)) {
            let common = overlap(&own.physical_range(), &region.physical_range());
            if let Some(common) = common.filter(|_| region.is_exclusive()) {
                let address = |physical| own.address + (physical - own.physical);
                self.memory.insert(address(common.start)..address(common.end), index);
            }
        }
    }

    /// For the root.
    pub(super) fn give_away(&mut self, to: &Self) {
        self.cpus.retain(|cpu| !to.cpus.contains(cpu));
        to.config.memory.iter().for_each(|region| self.lose_memory(region));
        to.ports.iter().for_each(|ports| self.ports.remove(ports.clone()));
        for own in &mut self.ioapics {
            own.pins &= !to.pins_at(own.address);
        }
        self.functions.retain(|own| own.device.is_ivshmem() || !to.has_real(own.device.bdf()));
    }

    /// For the root.
    pub(super) fn take_back(&mut self, from: &Self) {
        self.cpus.extend(&from.cpus);
        from.config.memory.iter().for_each(|region| self.regain_memory(region));
        for own in &self.config.ports {
            self.ports.extend(from.ports.iter().filter_map(|ports| overlap(ports, &own.ports())));
        }
        for (own, chip) in self.ioapics.iter_mut().zip(&self.config.interrupt_chips) {
            own.pins |= from.pins_at(own.address) & chip.pins();
        }
        for &device in &self.config.pci_devices {
            if from.has_real(device.bdf()) && self.function(device.bdf()).is_none() {
                self.functions.push(Function { device, bars: [None; 6] });
            }
        }
    }

    pub(super) fn pins_at(&self, address: u64) -> u128 {
        let chips = self.ioapics.iter().filter(|chip| chip.address == address);
        chips.fold(0, |pins, chip| pins | chip.pins)
    }

    fn has_real(&self, bdf: Bdf) -> bool {
        self.function(bdf).is_some_and(|index| !self.functions[index].device.is_ivshmem())
    }
}

/// A longer communication region would show the cell those of others.
fn visible(region: &MemoryRegion) -> Range<u64> {
    let most = if region.has(MemoryFlags::COMM_REGION) { PAGE_SIZE } else { u64::MAX };
    region.address..region.address + region.size.min(most)
}

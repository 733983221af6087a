//! What the real hypervisor accepts in a configuration, though no one can mean it.

mod layout;
mod links;

use std::mem::discriminant;

pub use layout::{Overlap, Resource};
use rangemap::RangeSet;
use thiserror::Error;

use super::config::{
    Bdf, CellConfig, MemoryFlags, MemoryRegion, Name, PciDevice, SystemConfig, overlap,
};
use super::{Cell, Hypervisor};

/// Where upstream's inmates and its loader for Linux look for the communication region.
const COMMUNICATION_ADDRESS: u64 = 0x10_0000;

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Mistake {
    #[error("its .mem_regions[{region}] and .mem_regions[{other}] overlap {how}")]
    Overlap { region: usize, other: usize, how: Overlap },
    #[error("its .mem_regions[{region}] overlaps with the {resource} at {:#x}", place.physical)]
    Covers { region: usize, resource: Resource, place: MemoryRegion },
    #[error("it has no CPU")]
    NoCpu,
    #[error("its reset address, {0:#x}, lies in no executable region")]
    NothingAtReset(u64),
    #[error(
        "its .mem_regions[{region}] is executable, but does not start and end at whole pages, so no code runs there"
    )]
    PartialPages { region: usize },
    #[error(
        "its communication region is at {0:#x}, and upstream's inmates look for it at 0x100000"
    )]
    CommunicationMoved(u64),
    #[error(
        "its .mem_regions[{region}] and cell \"{other}\" both have the memory at {address:#x}, and \
         not both as JAILHOUSE_MEM_ROOTSHARED"
    )]
    SameMemory { region: usize, other: Name, address: u64 },
    #[error("its .mem_regions[{region}] is loadable, but the root cell does not have that memory")]
    NotLoadable { region: usize },
    #[error("it and cell \"{other}\" both have pin {pin} of the IOAPIC")]
    SamePin { pin: u32, other: Name },
    #[error(
        "its .pci_devices[{device}] has the unknown .type {kind}, so its arrays may be out of order. They \
         go: cpus, mem_regions, cache_regions, irqchips, pio_regions, pci_devices, pci_caps"
    )]
    UnknownDevice { device: usize, kind: u8 },
    #[error(
        "its ivshmem device {0} is left out: revision 10 has version 1 of ivshmem, and hedrun has version 2"
    )]
    OldLink(Bdf),
    #[error("its ivshmem device {link} has .shmem_dev_id {id}, and .shmem_peers is only {peers}")]
    PeerOutOfRange { link: Bdf, id: u8, peers: u8 },
    #[error(
        "the .shmem_regions_start of its ivshmem device {link} names private RAM: .mem_regions[{region}] \
         lacks JAILHOUSE_MEM_ROOTSHARED"
    )]
    PrivateLinkMemory { link: Bdf, region: usize },
    #[error("its ivshmem device {link} needs .mem_regions[{region}], which it does not have")]
    MissingLinkMemory { link: Bdf, region: usize },
    #[error("it and cell \"{other}\" {how} at their ivshmem device {link}")]
    LinkEndsDiffer { link: Bdf, other: Name, how: &'static str },
    #[error(
        "Linux is told of no RAM: no region has JAILHOUSE_MEM_DMA beside _READ, _WRITE and _EXECUTE"
    )]
    NoRamForLinux,
    #[error("Linux needs a region with JAILHOUSE_MEM_COMM_REGION")]
    NoCommunicationForLinux,
}

fn is_real(region: &MemoryRegion) -> bool {
    region.size != 0 && !region.has(MemoryFlags::COMM_REGION)
}

fn real_regions(config: &CellConfig) -> impl Iterator<Item = (usize, &MemoryRegion)> + Clone {
    config.memory.iter().enumerate().filter(|(_, region)| is_real(region))
}

fn pins(config: &CellConfig) -> u128 {
    let chips = config.interrupt_chips.iter().filter(|chip| chip.address == SystemConfig::IOAPIC);
    chips.fold(0, |pins, chip| pins | chip.pins())
}

impl SystemConfig {
    pub fn mistakes_of_root(&self) -> impl Iterator<Item = Mistake> {
        // Only the other end marks the memory of a link as shared.
        let is_meant = |it: &Mistake| matches!(it, Mistake::PrivateLinkMemory { .. });
        layout::mistakes(self, &self.root)
            .chain(device_mistakes(&self.root).filter(move |it| !is_meant(it)))
    }

    /// Of a cell beside the root and these others.
    pub fn mistakes_of<'a>(
        &'a self,
        config: &'a CellConfig,
        others: &'a [&'a CellConfig],
    ) -> impl Iterator<Item = Mistake> {
        let entry =
            config.memory.iter().rfind(|region| region.addresses().contains(&config.reset_address));
        let communication =
            config.regions_with(MemoryFlags::COMM_REGION).next().map(|it| it.address);
        let alone = [
            config.cpus().next().is_none().then_some(Mistake::NoCpu),
            (!entry.is_some_and(|region| region.has(MemoryFlags::EXECUTE)))
                .then_some(Mistake::NothingAtReset(config.reset_address)),
            communication
                .filter(|at| *at != COMMUNICATION_ADDRESS)
                .map(Mistake::CommunicationMoved),
        ];
        let partial_pages = real_regions(config)
            .filter(|(_, own)| own.has(MemoryFlags::EXECUTE) && own.is_sub_page())
            .map(|(region, _)| Mistake::PartialPages { region });
        let root_memory: RangeSet<_> = real_regions(&self.root)
            .map(|(_, it)| it.physical_range())
            .filter(|it| !it.is_empty())
            .collect();
        let not_loadable = real_regions(config)
            .filter(move |(_, own)| {
                own.has(MemoryFlags::LOADABLE)
                    && root_memory.gaps(&own.physical_range()).next().is_some()
            })
            .map(|(region, _)| Mistake::NotLoadable { region });
        let peers = [&self.root].into_iter().chain(others.iter().copied());
        (alone.into_iter().flatten())
            .chain(partial_pages)
            .chain(others.iter().flat_map(move |other| rivalry(config, other)))
            .chain(layout::mistakes(self, config))
            .chain(not_loadable)
            .chain(device_mistakes(config))
            .chain(peers.flat_map(move |other| links::between(config, other)))
    }
}

impl CellConfig {
    pub fn mistakes_for_linux(&self) -> impl Iterator<Item = Mistake> + use<> {
        let lacks = |flags| self.regions_with(flags).next().is_none();
        let mistakes = [
            lacks(MemoryFlags::RAM).then_some(Mistake::NoRamForLinux),
            lacks(MemoryFlags::COMM_REGION).then_some(Mistake::NoCommunicationForLinux),
        ];
        mistakes.into_iter().flatten()
    }
}

fn device_mistakes(config: &CellConfig) -> impl Iterator<Item = Mistake> {
    let unknown = config.pci_devices.iter().enumerate().filter(|(_, it)| !it.has_known_kind());
    (unknown.map(|(device, &PciDevice { kind, .. })| Mistake::UnknownDevice { device, kind }))
        .chain(config.dropped_links.iter().copied().map(Mistake::OldLink))
        .chain(links::within(config))
}

/// What two cells cannot both have.
fn rivalry(config: &CellConfig, other: &CellConfig) -> impl Iterator<Item = Mistake> {
    let same_memory = real_regions(config).filter_map(move |(region, own)| {
        let mut rivals =
            real_regions(other).filter(|(_, theirs)| own.is_exclusive() || theirs.is_exclusive());
        let common = rivals
            .find_map(|(_, theirs)| overlap(&own.physical_range(), &theirs.physical_range()))?;
        Some(Mistake::SameMemory { region, other: other.name, address: common.start })
    });
    let common = pins(config) & pins(other);
    same_memory.chain(
        (common != 0).then(|| Mistake::SamePin { pin: common.trailing_zeros(), other: other.name }),
    )
}

impl Hypervisor {
    /// The first of each kind.
    pub fn mistakes(&self, cell: &Cell) -> Vec<Mistake> {
        let others = self.cells.iter().skip(1).filter(|other| other.id != cell.id);
        let (others, config): (Vec<_>, _) =
            (others.map(|other| &other.config).collect(), &cell.config);
        // Upstream's check lists these. A second address for memory works, and may be meant.
        let is_alias = |it: &Mistake| matches!(it, Mistake::Overlap { how: Overlap::Physical, .. });
        let mut found = Vec::new();
        let add = |mistake: Mistake| {
            if !is_alias(&mistake)
                && found.iter().all(|known| discriminant(known) != discriminant(&mistake))
            {
                found.push(mistake);
            }
        };
        match cell.is_root() {
            true => self.system.mistakes_of_root().for_each(add),
            false => self.system.mistakes_of(config, &others).for_each(add),
        }
        found
    }
}

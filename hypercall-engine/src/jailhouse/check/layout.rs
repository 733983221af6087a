//! Memory regions that overlap: all that upstream's `config check` finds.

use std::fmt;
use std::ops::Range;

use super::Mistake;
use crate::jailhouse::config::{CellConfig, MemoryRegion, SystemConfig, overlap};
use crate::jailhouse::{APIC_PAGE, PAGE_SIZE};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlap {
    Physical,
    Virtual,
    Both,
}

impl fmt::Display for Overlap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Physical => "physically",
            Self::Virtual => "virtually",
            Self::Both => "physically and virtually",
        })
    }
}

/// What the hypervisor must keep to itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Hypervisor,
    Mmconfig,
    Iommu,
    Xapic,
    Ioapic,
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Hypervisor => "hypervisor memory region",
            Self::Mmconfig => "MMCONFIG",
            Self::Iommu => "IOMMU",
            Self::Xapic => "xAPIC",
            Self::Ioapic => "IOAPIC",
        })
    }
}

fn resources(system: &SystemConfig) -> Vec<(Resource, MemoryRegion)> {
    let place = |range: Range<u64>| MemoryRegion {
        physical: range.start,
        address: range.start,
        size: range.end - range.start,
        ..MemoryRegion::default()
    };
    let at = |start: u64, size: u64| place(start..start.saturating_add(size));
    let iommus = system.iommus.iter().take_while(|iommu| iommu.base != 0);
    let ioapics = system.root.interrupt_chips.iter();
    [
        (Resource::Hypervisor, system.hypervisor_memory),
        (Resource::Mmconfig, place(system.mmconfig())),
    ]
    .into_iter()
    .chain(iommus.map(|iommu| (Resource::Iommu, at(iommu.base, iommu.size.into()))))
    .chain([(Resource::Xapic, at(APIC_PAGE, PAGE_SIZE))])
    .chain(ioapics.map(|chip| (Resource::Ioapic, at(chip.address, PAGE_SIZE))))
    .collect()
}

pub fn mistakes(system: &SystemConfig, config: &CellConfig) -> impl Iterator<Item = Mistake> {
    let regions = || config.memory.iter().enumerate();
    let shares_memory = |a: &MemoryRegion, b: &MemoryRegion| {
        overlap(&a.physical_range(), &b.physical_range()).is_some()
    };
    let pairs = regions().flat_map(move |(region, own)| {
        regions().skip(region + 1).filter_map(move |(other, later)| {
            let how =
                match (shares_memory(own, later), overlap(&own.addresses(), &later.addresses())) {
                    (true, Some(_)) => Overlap::Both,
                    (true, None) => Overlap::Physical,
                    (false, Some(_)) => Overlap::Virtual,
                    (false, None) => return None,
                };
            Some(Mistake::Overlap { region, other, how })
        })
    });
    let resources = resources(system);
    pairs.chain(regions().flat_map(move |(region, own)| {
        let covered = resources.iter().filter(|(_, place)| shares_memory(own, place));
        covered
            .map(|&(resource, place)| Mistake::Covers { region, resource, place })
            .collect::<Vec<_>>()
    }))
}

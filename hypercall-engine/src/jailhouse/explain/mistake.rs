//! What the real hypervisor accepts in a configuration, though no one can mean it.

use rangemap::RangeSet;
use thiserror::Error;

use crate::jailhouse::config::{MemoryFlags, MemoryRegion, Name, SystemConfig, overlap};
use crate::jailhouse::{Cell, Hypervisor};

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Mistake {
    #[error("it has no CPU")]
    NoCpu,
    #[error("its reset address, {0:#x}, lies in no executable region")]
    NothingAtReset(u64),
    #[error(
        "its .mem_regions[{region}] and cell \"{other}\" both have the memory at {address:#x}, and \
         not both as JAILHOUSE_MEM_ROOTSHARED"
    )]
    SameMemory { region: usize, other: Name, address: u64 },
    #[error("its .mem_regions[{region}] overlaps the hypervisor's memory")]
    HypervisorMemory { region: usize },
    #[error("its .mem_regions[{region}] hides a part of .mem_regions[{hidden}]")]
    SameAddresses { region: usize, hidden: usize },
    #[error("its .mem_regions[{region}] is loadable, but the root cell does not have that memory")]
    NotLoadable { region: usize },
    #[error("it and cell \"{other}\" both have pin {pin} of the IOAPIC")]
    SamePin { pin: u32, other: Name },
}

impl Hypervisor {
    /// At most one of each kind.
    pub fn mistakes(&self, cell: &Cell) -> Vec<Mistake> {
        let config = &cell.config;
        let others = || self.cells.iter().skip(1).filter(|other| other.id != cell.id);
        let is_real =
            |region: &MemoryRegion| region.size != 0 && !region.has(MemoryFlags::COMM_REGION);
        let regions = || config.memory.iter().enumerate().filter(|(_, region)| is_real(region));
        let root_memory: RangeSet<_> = self
            .system
            .root
            .memory
            .iter()
            .filter(|r| is_real(r))
            .map(|r| r.physical_range())
            .collect();

        let same_memory = regions().find_map(|(region, own)| {
            others().find_map(|other| {
                let rivals = other.config.memory.iter().filter(|theirs| is_real(theirs));
                let common = rivals
                    .filter(|theirs| own.is_exclusive() || theirs.is_exclusive())
                    .find_map(|theirs| overlap(&own.physical_range(), &theirs.physical_range()))?;
                Some(Mistake::SameMemory {
                    region,
                    other: other.config.name,
                    address: common.start,
                })
            })
        });
        let hypervisor = self.system.hypervisor_memory.physical_range();
        let hypervisor_memory = regions()
            .find(|(_, own)| overlap(&own.physical_range(), &hypervisor).is_some())
            .map(|(region, _)| Mistake::HypervisorMemory { region });
        let same_addresses = config.memory.iter().enumerate().find_map(|(region, own)| {
            let hides = |earlier: &MemoryRegion| overlap(&earlier.addresses(), &own.addresses());
            let hidden =
                config.memory[..region].iter().position(|earlier| hides(earlier).is_some())?;
            Some(Mistake::SameAddresses { region, hidden })
        });
        let not_loadable = regions()
            .filter(|(_, own)| own.has(MemoryFlags::LOADABLE))
            .find(|(_, own)| root_memory.gaps(&own.physical_range()).next().is_some())
            .map(|(region, _)| Mistake::NotLoadable { region });
        let same_pin = others().find_map(|other| {
            let common = other.pins_at(SystemConfig::IOAPIC) & cell.pins_at(SystemConfig::IOAPIC);
            let (pin, other) = (common.trailing_zeros(), other.config.name);
            (common != 0).then_some(Mistake::SamePin { pin, other })
        });
        let entry = cell.translate(config.reset_address);
        let nothing_at_reset = (!entry.is_some_and(|(region, _)| region.has(MemoryFlags::EXECUTE)))
            .then_some(Mistake::NothingAtReset(config.reset_address));
        let no_cpu = cell.cpus.is_empty().then_some(Mistake::NoCpu);
        [
            no_cpu,
            nothing_at_reset,
            same_memory,
            hypervisor_memory,
            same_addresses,
            not_loadable,
            same_pin,
        ]
        .into_iter()
        .flatten()
        .collect()
    }
}

//! The description of the machine and its root cell.

use std::ops::Range;

use zerocopy::{FromBytes, IntoBytes};

use super::{
    CellConfig, ConfigError, Console, InterruptChip, Iommu, Kind, MemoryFlags, MemoryRegion, Name,
    PortRange, Revision, revision_10,
};
use crate::jailhouse::PAGE_SIZE;

const FLAGS: usize = 8;
const HYPERVISOR_MEMORY: usize = 12;
const CONSOLE: usize = 44;
const MMCONFIG_BASE: usize = 76;
const MMCONFIG_LAST_BUS: usize = 84;

/// The offsets that depend on the revision.
struct Layout {
    iommus: usize,
    pm_timer: usize,
    apic_mode: usize,
    apic_khz: usize,
    root: usize,
}

impl Layout {
    fn of(revision: Revision) -> Self {
        match revision {
            Revision::R10 => Self { root: 266, ..Self::of(Revision::R12) },
            Revision::R12 => {
                Self { iommus: 106, pm_timer: 88, apic_mode: 94, apic_khz: 102, root: 354 }
            }
            _ => Self { iommus: 88, pm_timer: 312, apic_mode: 314, apic_khz: 324, root: 356 },
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ApicMode {
    #[default]
    AsFound,
    Xapic,
    X2apic,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SystemConfig {
    pub flags: u32,
    pub hypervisor_memory: MemoryRegion,
    pub console: Console,
    /// 0 for none.
    pub mmconfig_base: u64,
    pub mmconfig_last_bus: u8,
    pub iommus: [Iommu; 8],
    pub pm_timer_port: u16,
    pub apic_mode: ApicMode,
    /// 0 leaves it to the machine.
    pub apic_khz: u32,
    pub root: CellConfig,
}

impl SystemConfig {
    pub const IOAPIC: u64 = 0xfec0_0000;

    pub fn parse(bytes: &[u8]) -> Result<Self, ConfigError> {
        fn field<T: FromBytes>(bytes: &[u8], offset: usize) -> T {
            T::read_from_prefix(&bytes[offset..]).expect("the root cell lies further on").0
        }
        let revision = Kind::System.check_header(bytes)?;
        let layout = Layout::of(revision);
        let root = CellConfig::parse_at(bytes, layout.root, revision)?;
        Ok(Self {
            flags: field(bytes, FLAGS),
            hypervisor_memory: field(bytes, HYPERVISOR_MEMORY),
            console: field(bytes, CONSOLE),
            mmconfig_base: field(bytes, MMCONFIG_BASE),
            mmconfig_last_bus: field(bytes, MMCONFIG_LAST_BUS),
            iommus: match revision {
                Revision::R10 => revision_10::iommus(&bytes[layout.iommus..]),
                _ => field(bytes, layout.iommus),
            },
            pm_timer_port: field(bytes, layout.pm_timer),
            apic_mode: match bytes[layout.apic_mode] {
                1 => ApicMode::Xapic,
                2 => ApicMode::X2apic,
                _ => ApicMode::AsFound,
            },
            apic_khz: field(bytes, layout.apic_khz),
            root,
        })
    }

    pub fn to_bytes(&self, revision: Revision) -> Vec<u8> {
        let layout = Layout::of(revision);
        let mut bytes = [vec![0; layout.root], self.root.to_bytes(revision)].concat();
        for (offset, field) in [
            (0, &Kind::System.header(revision)[..]),
            (FLAGS, self.flags.as_bytes()),
            (HYPERVISOR_MEMORY, self.hypervisor_memory.as_bytes()),
            (CONSOLE, self.console.as_bytes()),
            (MMCONFIG_BASE, self.mmconfig_base.as_bytes()),
            (MMCONFIG_LAST_BUS, &[self.mmconfig_last_bus]),
            (layout.iommus, self.iommus.as_bytes()),
            (layout.pm_timer, self.pm_timer_port.as_bytes()),
            (layout.apic_mode, &[self.apic_mode as u8]),
            (layout.apic_khz, self.apic_khz.as_bytes()),
            (layout.root, &[0; 8]),
        ] {
            bytes[offset..offset + field.len()].copy_from_slice(field);
        }
        bytes
    }

    /// A machine like QEMU's q35 whose root has all that `cell` asks for, and one CPU to keep.
    pub fn fitting(cell: &CellConfig) -> Self {
        const HYPERVISOR_SIZE: u64 = 16 << 20;
        const MOST_TABLES: u64 = 1 << 20;
        let mut cpu_set = cell.cpu_set.clone();
        cpu_set.push(0);
        let spare = (0..).find(|cpu| cpu_set[cpu / 8] >> (cpu % 8) & 1 == 0).unwrap_or(0);
        cpu_set[spare / 8] |= 1 << (spare % 8);

        let regions = cell.memory.iter().filter(|region| !region.has(MemoryFlags::COMM_REGION));
        let identical = |region: &MemoryRegion| MemoryRegion {
            address: region.physical,
            flags: MemoryFlags::RAM,
            ..*region
        };
        let memory: Vec<_> = regions.map(identical).collect();
        let top = memory.iter().map(|region| region.physical_range().end).max().unwrap_or(0);
        Self {
            hypervisor_memory: MemoryRegion {
                physical: top.max(1 << 32),
                size: HYPERVISOR_SIZE
                    + (cell.page_tables() + 6 * memory.len() as u64).min(MOST_TABLES) * PAGE_SIZE,
                ..MemoryRegion::default()
            },
            mmconfig_base: 0xb000_0000,
            mmconfig_last_bus: 0xff,
            pm_timer_port: 0x608,
            root: CellConfig {
                name: Name::new(if cell.name.bytes() == b"root" { "host" } else { "root" }),
                cpu_set,
                memory,
                interrupt_chips: vec![InterruptChip::new(Self::IOAPIC, 0xff_ffff)],
                ports: vec![PortRange { first: 0, length: u16::MAX }],
                ..CellConfig::default()
            },
            ..Self::default()
        }
    }

    pub fn mmconfig(&self) -> Range<u64> {
        let buses = if self.mmconfig_base == 0 { 0 } else { u64::from(self.mmconfig_last_bus) + 1 };
        self.mmconfig_base..self.mmconfig_base.saturating_add(buses << 20)
    }
}

//! The entries of a configuration's arrays, as they lie in the file.

use std::fmt;
use std::ops::Range;

use bitflags::bitflags;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::jailhouse::PAGE_SIZE;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct CellFlags(u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct MemoryFlags(u64);

bitflags! {
    impl CellFlags: u32 {
        const PASSIVE = 1;
        const TEST_DEVICE = 1 << 1;
        const PUTC_PERMITTED = 1 << 30;
        const PUTC_IS_CONSOLE = 1 << 31;
    }

    impl MemoryFlags: u64 {
        const READ = 1;
        const WRITE = 1 << 1;
        const EXECUTE = 1 << 2;
        const DMA = 1 << 3;
        const IO = 1 << 4;
        const COMM_REGION = 1 << 5;
        const LOADABLE = 1 << 6;
        const ROOTSHARED = 1 << 7;
        const NO_HUGEPAGES = 1 << 8;
        const IO_UNALIGNED = 1 << 15;
        const IO_8 = 1 << 16;
        const IO_16 = 1 << 17;
        const IO_32 = 1 << 18;
        const IO_64 = 1 << 19;
    }
}

impl MemoryFlags {
    pub const RAM: Self = Self::READ.union(Self::WRITE).union(Self::EXECUTE).union(Self::DMA);

    /// What a sub-page region needs for an access of this many bytes.
    pub fn for_width(size: usize) -> Option<Self> {
        matches!(size, 1 | 2 | 4 | 8).then(|| Self(Self::IO_8.0 * size as u64))
    }
}

/// As in the C source of a configuration.
impl fmt::Display for MemoryFlags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.iter_names().map(|(n, _)| format!("JAILHOUSE_MEM_{n}")).collect();
        f.write_str(&names.join(" | "))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct MemoryRegion {
    pub physical: u64,
    /// Where the cell sees it.
    pub address: u64,
    pub size: u64,
    pub flags: MemoryFlags,
}

impl MemoryRegion {
    pub fn addresses(&self) -> Range<u64> {
        self.address..self.address.saturating_add(self.size)
    }

    pub fn physical_range(&self) -> Range<u64> {
        self.physical..self.physical.saturating_add(self.size)
    }

    pub fn has(&self, flags: MemoryFlags) -> bool {
        self.flags.contains(flags)
    }

    pub fn is_sub_page(&self) -> bool {
        !(self.address | self.size).is_multiple_of(PAGE_SIZE)
    }

    /// Whether the root loses it to the cell.
    pub fn is_exclusive(&self) -> bool {
        self.size != 0 && !self.flags.intersects(MemoryFlags::COMM_REGION | MemoryFlags::ROOTSHARED)
    }
}

/// What two ranges have in common, unless that is nothing.
pub fn overlap(a: &Range<u64>, b: &Range<u64>) -> Option<Range<u64>> {
    Some(a.start.max(b.start)..a.end.min(b.end)).filter(|common| !common.is_empty())
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct InterruptChip {
    pub address: u64,
    pub id: u32,
    pub first_pin: u32,
    pub pins: [u8; 16],
}

impl InterruptChip {
    pub fn new(address: u64, pins: u128) -> Self {
        Self { address, pins: pins.to_le_bytes(), ..Self::default() }
    }

    pub fn pins(&self) -> u128 {
        u128::from_le_bytes(self.pins)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PortRange {
    pub first: u16,
    pub length: u16,
}

impl PortRange {
    pub fn ports(&self) -> Range<u64> {
        self.first.into()..(u64::from(self.first) + u64::from(self.length)).min(1 << 16)
    }
}

/// The address of a PCI function: `bus << 8 | device << 3 | function`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Bdf(pub u16);

impl fmt::Display for Bdf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02x}:{:02x}.{}", self.0 >> 8, self.0 >> 3 & 0x1f, self.0 & 7)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
pub struct PciDevice {
    pub kind: u8,
    pub iommu: u8,
    pub domain: u16,
    pub bdf: Bdf,
    pub bar_masks: [u32; 6],
    pub first_capability: u16,
    pub capabilities: u16,
    pub msi_vectors: u8,
    pub msi_flags: u8,
    pub msix_vectors: u16,
    pub msix_region_size: u16,
    pub msix_address: u64,
    pub first_shared_region: u32,
    pub peer_id: u8,
    pub peers: u8,
    pub protocol: u16,
}

impl PciDevice {
    pub const ENDPOINT: u8 = 1;
    pub const BRIDGE: u8 = 2;
    pub const IVSHMEM: u8 = 3;

    pub fn bdf(&self) -> Bdf {
        self.bdf
    }

    pub fn has_known_kind(&self) -> bool {
        matches!(self.kind, Self::ENDPOINT | Self::BRIDGE | Self::IVSHMEM)
    }

    /// Of ivshmem: the indices of the state table, the common section, and each peer's output section.
    pub fn shared_regions(&self) -> Range<usize> {
        let first = self.first_shared_region as usize;
        first..first + 2 + usize::from(self.peers)
    }

    pub fn is_ivshmem(&self) -> bool {
        self.kind == Self::IVSHMEM
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PciCapability {
    pub id: u16,
    pub start: u16,
    pub length: u16,
    /// Bit 0 permits writes.
    pub flags: u16,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Console {
    pub address: u64,
    pub size: u32,
    pub kind: u16,
    pub flags: u16,
    pub divider: u32,
    pub clock_gate: u32,
    pub clock_register: u64,
}

impl Console {
    pub const UART_8250: u16 = 2;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
pub struct Iommu {
    pub kind: u32,
    pub base: u64,
    pub size: u32,
    pub vendor_specific: [u8; 12],
}

const _: () = assert!(size_of::<MemoryRegion>() == 32 && size_of::<InterruptChip>() == 32);
const _: () = assert!(size_of::<PciDevice>() == 56 && size_of::<PciCapability>() == 8);
const _: () = assert!(size_of::<Console>() == 32 && size_of::<Iommu>() == 28);

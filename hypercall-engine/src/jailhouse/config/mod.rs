//! The binary `.cell` files that describe a system and its cells, in revisions 10, 12, 13 and 14.

mod cell;
mod header;
mod page_tables;
mod records;
mod revision_10;
mod system;

pub(super) use cell::Descriptor;
pub use cell::{CellConfig, Name};
pub use header::{ConfigError, Kind, Revision};
pub use records::{
    Bdf, CellFlags, Console, InterruptChip, Iommu, MemoryFlags, MemoryRegion, PciCapability,
    PciDevice, PortRange, overlap,
};
pub use system::{ApicMode, SystemConfig};

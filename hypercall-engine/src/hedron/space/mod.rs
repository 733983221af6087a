//! What a PD holds: capabilities for objects and ports, and mappings of memory.

mod capabilities;
mod memory;
mod page_tables;

pub use capabilities::{CapabilitySpace, Derivations, Entry, EntryKey, Grant};
pub use memory::{AddressSpace, Mapping, Table};
pub use page_tables::{PageTable, PageTables};

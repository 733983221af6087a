//! What a PD holds: capabilities for objects and ports, and mappings of memory.

mod capabilities;
mod memory;

pub use capabilities::{CapabilitySpace, Derivations, Entry, EntryKey, Grant};
pub use memory::{AddressSpace, Mapping, Table};

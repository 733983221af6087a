//! Running ECs in ring 3 of a KVM guest that has no kernel of its own.

mod fpu;
mod page_tables;
mod stubs;
mod traps;

pub use fpu::{LiveFpu, SavedFpus};
pub use page_tables::{Guards, PageTables, View};
pub use stubs::{DOORBELL, DOORBELL_ADDRESS, LANES, SHARED_FRAMES, SYSCALL_ENTRY, Stubs};
pub use traps::Trap;

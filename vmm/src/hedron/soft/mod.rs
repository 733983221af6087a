//! What the software CPU needs of the machine, and running threads on it.

mod bus;
mod fpu;
mod mirror;
mod owner;
mod thread;

pub use bus::{DelayedOutput, LONGEST_OUTPUT_DELAY, MachineAccess, SoftBus};
pub use mirror::{Mirror, Mirrors, page_of};
pub use owner::SpaceOwner;
pub use thread::{SoftThreads, ThreadRun};

/// A kick, a deadline or a change of mappings waits for about this many instructions.
pub const BATCH: u32 = 1 << 14;

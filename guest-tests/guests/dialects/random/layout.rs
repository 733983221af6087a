//! Where things are, in every PD.

use crate::prelude::*;

// Selectors.
pub const OWN: u64 = 0x20100;
pub const FIXED_PDS: u64 = 0x20104;
pub const FIXED_PD_COUNT: u64 = 4;
/// Only the fixed PDs, which are never destroyed, hold something there.
pub const IS_FIXED: u64 = 0x20108;
/// Four semaphores on which workers wait for their turn.
pub const POOL: u64 = 0x20110;
/// A fixed PD holds only the one with its own number.
pub const PD_NAMES: u64 = 0x20120;
pub const NO_EVENTS: u64 = 0x20180;
pub const EVENT_SETS: u64 = 0x20200;
pub const SETS: u64 = 8;
/// Portals have this id, plus their event's number.
pub const EVENT_ID: u64 = 0xe00;
pub const OBJECT_ARENA: u64 = 0x10000;
/// The real kernel can miss the first object in a page of selectors until its next TLB flush.
pub const ANCHOR: u64 = OBJECT_ARENA + 0x1ff;

pub const PORT_ARENA: u64 = 0x1000;
/// Every port item and window of a message has it: the real kernel mishandles those that do not meet.
pub static FOCUS_PORT: Shared = Shared::new();

// Addresses, and the RAM behind them.
pub const IMAGE: u64 = 0x40_0000;
pub const STACKS: u64 = 0x2000_0000;
pub const STACKS_RAM: u64 = 0x1800_0000;
pub const STACK_SIZE: u64 = 8 << 10;
pub const MOST_THREADS: u64 = 8192;
pub const TEXT: u64 = 0x900_0000;
pub const TEXT_RAM: u64 = 0x1d00_0000;
pub const TEXT_SIZE: u64 = 1 << 20;
pub const SCRATCH: u64 = 0xa00_0000;
pub const UTCBS: u64 = 0x2400_0000;
pub const ARENA: u64 = 0x4000_0000;
pub const ARENA_RAM: u64 = 0x1e00_0000;

/// A quantum, in microseconds.
pub const FOREVER: u32 = 4_000_000_000;

/// What a selector of the arena mostly holds, by its low three bits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Pd,
    Local,
    Portal,
    OtherPortal,
    Semaphore,
    Global,
    KernelPage,
    Sc,
}

/// What a PD needs for a thread to run in it.
pub fn essentials() -> [Crd; 6] {
    let objects = |first, order| Crd::objects(Sel(first), order, Rights::ALL);
    [
        Crd::memory(IMAGE, 10, Rights::RWX),
        Crd::memory(STACKS, 14, Rights::RW),
        Crd::memory(TEXT, 8, Rights::RW),
        objects(FIXED_PDS, 2),
        objects(POOL, 2),
        objects(EVENT_SETS, 8),
    ]
}

/// Without it, nothing can be put into a new PD, so all threads are in the root's.
pub fn has_pd_ctrl() -> bool {
    version() != NRE
}

/// The third argument of `create_pd`.
pub fn quota(pages: u64) -> u64 {
    if version() == GENODE { pages << 32 } else { 0 }
}

pub fn has_kernel_pages() -> bool {
    version() >= 5000
}

pub fn has_irq_ctrl() -> bool {
    (6000..12000).contains(&version())
}

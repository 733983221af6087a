//! The PC devices of hedrun: a machine that looks like QEMU's q35. `docs/machine.md` has its map.
//!
//! [`Pc`] holds every device. It reads no clock and starts no thread: its owner passes each guest
//! access in with the time since boot, calls [`Pc::advance`] when [`Pc::next_deadline`] has come,
//! and drains [`Pc::next_event`] after both.

mod acpi;
mod display;
mod event;
mod firmware;
mod frequency;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod hpet;
mod interrupt;
mod keyboard;
mod memory_map;
mod pc;
mod pci;
mod pit;
mod power;
mod register;
mod rtc;
mod shared;
mod uart;
pub mod vfio;

pub use display::{Cell, Picture, Screen, TEXT_MEMORY, TextScreen};
pub use event::{Event, Output, Shutdown};
pub use firmware::FirmwareBlob;
pub use interrupt::{
    BlockReason, BlockedInterrupt, Interrupt, LocalApic, Message, PinRoute, Source,
};
pub use keyboard::KeyEvent;
pub use memory_map::{E820Entry, E820Kind, MemoryMap, memory_map};
pub use pc::{Config, OutputCounts, Pc, Platform, Snapshot};
pub use pci::{
    BlockedDma, DmaFault, DmaSpace, MOST_DISKS, PlugError, Requester, SECTOR_SIZE, Storage, ivshmem,
};

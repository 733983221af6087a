//! The PC devices of hedrun: a machine that looks like QEMU's q35.
//!
//! [`Pc`] holds every device. It reads no clock and starts no thread: its owner passes each guest
//! access in with the time since boot, then drains [`Pc::next_event`].

#![forbid(unsafe_code)]

mod event;
mod firmware;
mod memory_map;
mod pc;
mod uart;

pub use event::{Event, Output};
pub use firmware::FirmwareBlob;
pub use memory_map::{E820Entry, E820Kind, MemoryMap, memory_map};
pub use pc::{Config, OutputCounts, Pc};

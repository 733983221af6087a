//! The rules of the interface, a file for each family, and properties of any sequence of calls.

mod create;
mod delegation;
mod dialects;
mod events;
mod genode;
mod interrupts;
mod ipc;
mod lifetime;
mod limits;
mod memory;
mod platform;
mod properties;
mod scheduling;
mod semaphores;
mod vcpus;

/// What every test file needs.
mod prelude {
    pub(super) use crate::hedron::{explain::BadSelector, harness::prelude::*};
}

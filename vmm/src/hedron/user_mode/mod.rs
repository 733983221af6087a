//! Running ECs in ring 3 of a KVM guest that has no kernel of its own.
//!
//! All that only this way of executing needs is here: [`Kvm`] outside the machine's lock,
//! [`KvmState`] under it, and a [`LiveFpu`] in each CPU's thread.

mod bar_slots;
mod fpu;
mod page_tables;
mod stubs;
mod traps;
mod vm;

pub use fpu::{LiveFpu, OwnCpu};
pub use page_tables::{PageTables, Roots, View};
pub use stubs::{DOORBELL, SHARED_FRAMES, SYSCALL_ENTRY};
pub use vm::{Kvm, KvmState, KvmVm};

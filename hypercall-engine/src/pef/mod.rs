//! The ultravisor of POWER's Protected Execution Facility.
//!
//! Whatever executes code reaches memory through [`Ultravisor::view`], and hands the thread's
//! [`Registers`] to the ultravisor whenever the hardware would:
//!
//! | Event | Method |
//! |---|---|
//! | `sc 2` | [`Ultravisor::ultracall`] |
//! | `sc 1` in secure mode | [`Ultravisor::hypercall`] |
//! | A storage fault in secure mode | [`Ultravisor::fault`] |
//! | A hypervisor's interrupt in secure mode | [`Ultravisor::interrupt`] |
//!
//! Afterwards the registers are those of whoever runs next, guest or hypervisor, and
//! [`Ultravisor::records`] tells what happened and why.

pub mod abi;
mod calls;
mod cipher;
pub mod esm;
mod explain;
#[cfg(any(test, feature = "fuzzing"))]
#[cfg_attr(not(test), allow(dead_code, reason = "the tests use more of it than the fuzzer"))]
pub(crate) mod harness;
mod memory;
mod reflect;
mod registers;
mod svm;
#[cfg(test)]
mod tests;
mod ultravisor;

pub use explain::{Call, Death, EntryFailure, Event, Part, Purpose, Record, Refusal, Remark};
pub use memory::{Access, Fault, FaultKind, NormalMemory, View, radix};
pub use registers::{HypervisorRegisters, Mode, Registers};
pub use ultravisor::{Config, Ultravisor};

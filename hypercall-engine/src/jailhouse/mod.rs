//! The rules of the Jailhouse hypervisor on x86: configurations, cells and their hypercalls.
//!
//! [`Hypervisor`] decides who owns what. Its owner runs the CPUs whose [`Activity`] says so, hands
//! it each hypercall and each trapped access, and supplies the [`Hardware`] that those reach.

mod access;
mod cell;
mod check;
pub mod communication;
pub mod config;
mod cpu;
mod explain;
mod hardware;
#[cfg(any(test, feature = "fuzzing"))]
#[cfg_attr(not(test), allow(dead_code, reason = "the tests use more of it than the fuzzer"))]
pub(crate) mod harness;
mod hypercall;
mod hypervisor;
mod manage;
#[cfg(test)]
mod tests;

pub use access::{APIC_PAGE, MsrOutcome, TRAPPED_MSRS};
pub use cell::{Cell, CellId, Mapping};
pub use check::{Mistake, Overlap, Resource};
pub use cpu::{Activity, Counter, Cpu, CpuId, CpuSet, Start, Statistics};
pub use explain::{Errno, Refusal, Violation};
pub use hardware::{Access, Hardware, PHYSICAL_END, Platform};
pub use hypercall::{Hypercall, Served};
pub use hypervisor::Hypervisor;
pub use manage::{Change, Request};

pub const PAGE_SIZE: u64 = 4096;

//! The Hedron microhypervisor.
//!
//! Whatever executes guest code drives a [`Kernel`] in a loop, for each CPU:
//!
//! 1. Ask [`Kernel::next`] what the CPU does now.
//! 2. Run the EC that was chosen, or wait.
//! 3. Say why it stopped, with [`Kernel::stopped`].
//!
//! After each call into the kernel it applies the [`Effect`]s and reads the [`Record`]s, which tell
//! what happened and why.

pub mod abi;
mod calls;
mod clock;
mod config;
mod dialect;
mod dispatch;
mod effect;
mod explain;
#[cfg(any(test, feature = "fuzzing"))]
#[cfg_attr(not(test), allow(dead_code, reason = "the tests use more of it than the fuzzer"))]
pub(crate) mod harness;
mod heap;
mod helping;
mod hypercall;
mod ids;
mod inspect;
mod kernel;
mod lifetime;
mod objects;
mod scheduler;
mod space;
mod table;
#[cfg(test)]
mod tests;
mod vcpu;

pub use config::{Config, Host, Ioapic, Platform, Roottask, Segment};
pub use dialect::Api;
pub use dispatch::{Next, Run, Stop};
pub use effect::{Effect, Pin, PinMode, Vector};
pub use explain::{Argument, Completion, Death, Quirk, Record, Refusal, Remark};
pub use heap::Holdings;
pub use hypercall::{Hypercall, Output};
pub use ids::{CpuId, EcId, KpId, Object, ObjectKind, PdId, PtId, ScId, SmId, VcpuId};
pub use inspect::{Capability, CpuView};
pub use kernel::Kernel;
pub use objects::{Activity, Ec, EcKind, Event, Request, Sc, Sm};
pub use space::{AddressSpace, Mapping, Table};
pub use vcpu::{OPEN_MSRS, Vcpu, VcpuRun, VcpuStop};

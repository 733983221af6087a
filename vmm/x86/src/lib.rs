//! An x86-64 processor in software. It runs guests as a processor in VMX non-root operation would, and
//! threads of ring 3 without any kernel.
//!
//! [`SoftCpu`] translates the guest's code to the host's, and leaves to an interpreter all that can
//! fault, exit or reach a device.
//!
//! This crate is internal to hedrun. Any release may change it.

mod address;
mod bus;
mod cache;
mod clock;
mod context;
mod cpu;
mod cpuid;
mod decode;
mod fpu;
mod host;
mod interpreter;
mod mode;
mod operand;
pub mod paging;
pub mod protection;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod testing;
mod thread;
mod tlb;
mod translator;
mod unit;

pub use address::{Addressing, Touch};
pub use bus::{Bus, Page, SpaceTag};
pub use clock::InstructionClock;
pub use cpu::{SMALLEST_FAST_BUDGET, SoftCpu, Writers};
pub use cpuid::{Identity, Processor, cpuid, cpuid_table, host_features};
pub use decode::{MAX_LENGTH, Undecodable, decode, disassemble};
pub use fpu::{FpuState, XSAVE_COMPONENTS};
pub use host::tsc;
pub use interpreter::Stop;
pub use operand::{Access, general_register, mask, memory_operand};
pub use thread::{ThreadStop, UserMode};

//! The only crate that names a KVM type.
//!
//! This crate is internal to hedrun. Any release may change it.

#![expect(unsafe_code, reason = "KVM is reached through ioctls and shared memory")]

mod error;
mod exit;
mod guest_cpu;
mod guest_state;
mod handover;
mod host;
mod kick;
mod native_cpu;
mod port_queue;
mod user_mode;
mod vcpu;
mod vm;

pub use error::KvmError;
pub use exit::Exit;
pub use guest_cpu::{CpuidLeaf, GuestCpu, GuestExit};
use hedrun_x86::FpuState;
pub use host::{DEVICE, Host};
pub use kick::{Alarm, Kicker, is_kicked, take_kick, wait_for_kick};
pub use native_cpu::{Identity, NativeCpu, NativeExit};
pub use port_queue::PortQueue;
pub use user_mode::{UserModeCpu, UserModeLayout};
pub use vcpu::Vcpu;
pub use vm::Vm;

//! The only crate that names a KVM type.
//!
//! A [`Host`] makes [`Vm`]s, which run [`Vcpu`]s. Each vCPU is set up once, for one kind of guest:
//!
//! | Setup | Guest | Its state goes in with |
//! |---|---|---|
//! | [`Vcpu::set_up_user_mode`] | Hedron's ECs, in 64-bit ring 3 | [`Vcpu::load_user_registers`] |
//! | [`Vcpu::set_up_deferred_transfer`] | the guest of a Hedron vCPU | [`Vcpu::load`] |
//! | [`Vcpu::set_up_bare_metal`] | a Jailhouse cell | [`Vcpu::load_now`] |
//!
//! This crate is internal to hedrun. Any release may change it.

#![expect(unsafe_code, reason = "KVM is reached through ioctls and shared memory")]

mod advice;
mod convert;
mod cpuid;
mod deadline;
mod error;
mod exit;
mod host;
mod kick;
mod port_queue;
mod run;
mod transfer;
mod user_mode;
mod vcpu;
mod vm;

pub use cpuid::{CpuidLeaf, Identity};
pub use deadline::reports_tsc_deadline;
pub use error::{DEVICE, KvmError};
pub use exit::Exit;
pub use host::Host;
pub use kick::{Alarm, Kicker, is_kicked, take_kick, wait_for_kick};
pub use port_queue::PortQueue;
pub use user_mode::UserModeLayout;
pub use vcpu::Vcpu;
pub use vm::{PAGES_OF_KVM, Slot, Vm};

//! The rules of hypervisor interfaces, as state machines.
//!
//! Nothing here knows KVM, threads, clocks or files. An event goes in and a decision comes out, so
//! the rules are tested without running a guest.
//!
//! This crate is a part of hedrun. Its items are public for hedrun's use and may change in any
//! release.

#![forbid(unsafe_code)]

#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
pub mod hedron;
pub mod jailhouse;
pub mod pef;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod rng;
pub mod x86;

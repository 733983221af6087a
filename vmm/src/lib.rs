//! hedrun stands in for a hypervisor: it runs unmodified Hedron roottasks, answers their
//! hypercalls itself, and explains their failures.
//!
//! [`Roottask`] runs one from a Rust test.

mod accel;
mod boot_file;
mod cli;
mod conform;
mod console;
mod debug;
mod disk;
mod ending;
mod error;
mod file_kind;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod hedron;
mod image;
mod jailhouse;
mod message;
mod pef;
mod recording;
mod roottask;
mod runtime;
mod screen;
mod seccomp;
mod signals;
mod size;
mod text;
mod threads;
mod tsc;

pub use cli::main;
pub use roottask::{Error, Outcome, Roottask};

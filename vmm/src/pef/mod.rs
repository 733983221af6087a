//! A POWER machine with the Protected Execution Facility: an interpreter, the ultravisor of
//! `hypercall_engine::pef`, and a hypervisor that is built in or the user's own.

pub mod assembler;
pub mod demo;
mod dump;
mod error;
mod hypervisor;
mod load;
mod machine;
mod platform;
mod report;
mod trace;

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use error::PefError;
use hypercall_engine::pef::Config;
use hypercall_engine::pef::esm::MachineKey;
pub use hypervisor::Misbehaviour;
pub use load::{GUEST_DW0, GUEST_MEMORY, Guest, HYPERVISOR_MEMORY, Program};
pub use machine::run;
pub use trace::call_names;

use crate::ending::Finish;
use crate::signals::Termination;

pub enum Hypervisor {
    BuiltIn(Vec<Misbehaviour>),
    Own(Program),
}

pub struct Options {
    pub guest: Guest,
    pub hypervisor: Hypervisor,
    pub ultravisor: Config,
    pub console_input: Option<File>,
    pub console_output: File,
    pub until: Option<Vec<u8>>,
    pub timeout: Option<Duration>,
    pub termination: &'static Termination,
    pub seccomp: bool,
    pub finish: Arc<Finish>,
    pub dump_memory: Option<PathBuf>,
    pub dump_registers: Option<PathBuf>,
    /// Guest addresses at which to show, in the end, what the hypervisor sees.
    pub peek: Vec<u64>,
}

/// For runs that name no key. Making a new one would take longer than most runs.
pub fn development_key() -> MachineKey {
    MachineKey::from_file(include_bytes!("development-key.pem")).expect("the tests use this key")
}

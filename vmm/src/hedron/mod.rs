//! A machine that runs a Hedron roottask: the engine, the devices and KVM, wired together.
//!
//! A thread per CPU runs guest code, and the calling thread serves files and timers. They meet at
//! one lock, around the [`state::State`].

mod boot;
mod cpu;
mod event_loop;
mod machine;
mod report;
mod state;
mod trace;
mod user_mode;

use std::fs::File;
use std::time::Duration;

pub use boot::{BootError, MAX_MEMORY, MIN_MEMORY, Module};
use hypercall_engine::hedron::Api;
pub use machine::run;

use crate::signals::Termination;

pub struct Options {
    pub api: Api,
    pub roottask: Module,
    pub modules: Vec<Module>,
    pub cpus: u8,
    pub memory: u64,

    pub console_input: Option<File>,
    pub console_output: File,
    pub debugcon: Option<File>,

    pub timeout: Option<Duration>,
    pub until: Option<Vec<u8>>,
    pub termination: Option<&'static Termination>,
}

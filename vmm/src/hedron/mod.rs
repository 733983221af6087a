//! A machine that runs a Hedron roottask: the engine, the devices and the CPUs, wired together.
//!
//! A thread per CPU runs guest code, and the calling thread serves files and timers. They meet at
//! one lock, around the [`state::State`]. Each part uses only those in the rows below it:
//!
//! | Parts | Job |
//! |---|---|
//! | `run` | builds a machine and runs it |
//! | `cpu`, `deterministic`, `gdb`, `control`, `screen` | what the threads do |
//! | `machine`, `state` | hold the parts below, and carry the kernel's effects to them |
//! | `boot`, `debugger`, `observer`, `report`, `listing`, `trace` | load the machine and look into it |
//! | `vcpu` | executes the guests of vCPUs |
//! | `user_mode`, `soft` | execute threads, on KVM and on the software CPU |
//! | the rest | one kind of state each |

mod address_space;
mod alarm;
mod boot;
mod chaos;
mod control;
mod cpu;
mod cpu_threads;
mod debugger;
mod deterministic;
mod devices;
mod fpu;
mod gdb;
mod guards;
mod history;
mod listing;
mod machine;
mod observer;
mod options;
mod passthrough;
mod placement;
mod report;
mod run;
mod screen;
mod soft;
mod state;
mod state_view;
mod timeline;
mod trace;
mod trap;
mod user_mode;
mod vcpu;

pub use boot::{MAX_MEMORY, MIN_MEMORY};
pub use control::{Query, Request};
pub use options::{Device, Exitless, Module, Options, VcpuExits};
pub use run::run;
pub use timeline::{Determinism, Replay};
#[cfg(feature = "fuzzing")]
pub use {boot::read_roottask, gdb::MonitorCommand};

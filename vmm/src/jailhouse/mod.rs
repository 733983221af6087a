//! A machine that runs Jailhouse cells: the engine, the devices and the CPUs, wired together.
//!
//! Each cell maps its part of the same physical memory, with KVM in a VM of its own. A thread per CPU
//! runs whichever cell has that CPU, and the threads meet at one lock, around the [`state::State`].
//! Each part uses only those in the rows below it:
//!
//! | Parts | Job |
//! |---|---|
//! | `run` | builds a machine and runs it |
//! | `cpu`, `gdb`, `control`, `host_peer` | what the threads do |
//! | `driver`, `manage`, `patching`, `report`, `turns` | see management calls through, load images, explain, take turns |
//! | `machine`, `state` | hold the parts below, and carry events between them |
//! | the rest | one kind of state or one file format each |

mod access;
mod board;
mod cell_memory;
mod cell_vm;
mod console;
mod control;
mod cpu;
mod cpu_threads;
mod debugger;
mod driver;
mod error;
mod gdb;
mod host_peer;
mod hypercall_scan;
mod ivshmem;
mod linux;
mod load;
mod machine;
mod manage;
mod memory;
mod observer;
mod options;
mod patching;
mod report;
mod run;
mod space;
mod state;
mod state_view;
mod trace;
mod turns;

pub use console::escaped;
pub use control::{CellName, CellRow, Piece, Reply, Request};
pub use linux::{Linux, PARAMETERS};
pub use load::{Item, largest_item, read_cell, read_system};
pub use options::{Boot, HostLink, Options, Payload, Trapping};
pub use run::run;
#[cfg(feature = "fuzzing")]
pub use {hypercall_scan::find as find_sites, linux::empty_kernel};

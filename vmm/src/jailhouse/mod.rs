//! A machine that runs Jailhouse cells: the engine, the devices and KVM, wired together.
//!
//! Each cell is a KVM VM of its own over the same physical memory. A thread per CPU runs whichever
//! cell has that CPU, and the threads meet at one lock, around the [`state::State`].

mod board;
mod console;
mod control;
mod cpu;
mod debugger;
mod driver;
mod error;
mod ivshmem;
mod linux;
mod load;
mod machine;
mod manage;
mod memory;
mod report;
mod sites;
mod space;
mod state;
mod trace;

use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

pub use console::escaped;
pub use control::{CellName, CellRow, Piece, Reply, Request};
pub use error::CellError;
use hypercall_engine::jailhouse::config::{CellConfig, SystemConfig};
pub use linux::{Linux, PARAMETERS};
pub use load::{Item, largest_item, read_cell, read_system};
pub use machine::run;
#[cfg(feature = "fuzzing")]
pub use {linux::empty_kernel, sites::find as find_sites};

use crate::debug::{Symbols, gdb};
use crate::signals::Termination;

/// How hedrun learns of a hypercall, which no exit of KVM reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Trapping {
    /// Replace the instructions in loaded images; all else runs at full speed
    Patch,
    /// Change nothing, and interpret each instruction; slow
    Step,
}

pub enum Payload {
    Items(Vec<Item>),
    Linux(Linux),
}

pub enum Boot {
    /// Nothing runs until the control socket asks for it.
    Idle,
    Root(Item),
    Cell(Box<CellConfig>, Payload),
}

pub struct Options {
    pub system: SystemConfig,
    pub boot: Boot,
    pub trapping: Trapping,
    pub x2apic: bool,

    pub serial_input: Option<File>,
    pub serial_output: File,
    /// With whether to escape what could control a terminal.
    pub console: Option<(File, bool)>,

    pub timeout: Option<Duration>,
    pub until: Option<Vec<u8>>,
    pub termination: Option<&'static Termination>,
    pub seccomp: bool,

    pub symbols: Symbols,
    /// The machine waits there for gdb before any CPU runs.
    pub gdb: Option<gdb::Address>,
    pub control: Option<PathBuf>,
}

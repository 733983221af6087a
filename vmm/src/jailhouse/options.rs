//! What the user chooses of a machine with cells.

use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use hypercall_engine::jailhouse::config::{Bdf, CellConfig, SystemConfig};

use super::linux::Linux;
use super::load::Item;
use crate::accel::Accel;
use crate::debug::{Symbols, gdb};
use crate::signals::Termination;

/// How hedrun learns of a hypercall, which no exit of KVM reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Trapping {
    /// Replace the instructions in loaded images; all else runs at full speed
    Patch,
    /// Change nothing, and run on the software CPU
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

/// The ivshmem link that a program of the host joins.
#[derive(Clone)]
pub struct HostLink {
    pub socket: PathBuf,
    pub bdf: Option<Bdf>,
    pub id: Option<u8>,
}

pub struct Options {
    pub system: SystemConfig,
    /// The user has written it, so it is checked.
    pub checks_system: bool,
    pub host_link: Option<HostLink>,
    pub boot: Boot,
    pub accel: Accel,
    pub trapping: Trapping,
    pub x2apic: bool,
    /// Nothing then runs on KVM.
    pub is_deterministic: bool,
    pub chaos_seed: Option<u64>,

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

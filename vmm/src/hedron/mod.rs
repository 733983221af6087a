//! A machine that runs a Hedron roottask: the engine, the devices and KVM, wired together.
//!
//! A thread per CPU runs guest code, and the calling thread serves files and timers. They meet at
//! one lock, around the [`state::State`].

mod address_space;
mod boot;
mod chaos;
mod control;
mod cpu;
mod debugger;
mod devices;
mod exitless;
mod history;
mod hold;
mod listing;
mod machine;
mod observer;
mod outside;
mod passthrough;
mod report;
mod state;
mod trace;
mod user_mode;
mod vcpu;
mod xsave_page;

use std::fs::File;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

pub use boot::{BootError, MAX_MEMORY, MIN_MEMORY, Module};
pub use control::Request;
pub use devices::Device;
pub use exitless::Mode as Exitless;
use hedrun_devices::vfio::HostAddress;
use hypercall_engine::hedron::Api;
pub use machine::run;
pub use vcpu::VcpuExits;
#[cfg(feature = "fuzzing")]
pub use {boot::read_roottask, debugger::MonitorCommand};

use crate::debug::gdb;
use crate::image::Image;
use crate::signals::Termination;

pub struct Options {
    pub api: Api,
    pub roottask: Module,
    pub modules: Vec<Module>,
    pub cpus: u8,
    pub memory: u64,
    pub vcpu_exits: VcpuExits,
    pub exitless: Exitless,
    pub iommu: bool,
    pub devices: Vec<Device>,
    /// These reach no memory unless `iommu` is set.
    pub host_devices: Vec<HostAddress>,

    pub console_input: Option<File>,
    pub console_output: File,
    pub debugcon: Option<File>,

    pub timeout: Option<Duration>,
    pub until: Option<Vec<u8>>,
    pub termination: Option<&'static Termination>,
    /// It holds for the whole process, and outlasts the run.
    pub seccomp: bool,

    /// Further ELF files for reports, each with what to add to its addresses.
    pub symbols: Vec<(Image, u64)>,
    pub strict: bool,
    pub fail_allocation: Option<NonZeroU64>,
    pub chaos_seed: Option<u64>,
    /// The machine waits there for gdb before it starts.
    pub gdb: Option<gdb::Address>,
    pub control: Option<PathBuf>,
}

impl Options {
    /// A plain machine.
    pub fn new(roottask: Module, console_output: File) -> Self {
        Self {
            api: Api::default(),
            roottask,
            modules: Vec::new(),
            cpus: 1,
            memory: 1 << 30,
            vcpu_exits: VcpuExits::default(),
            exitless: Exitless::default(),
            iommu: false,
            devices: Vec::new(),
            host_devices: Vec::new(),
            console_input: None,
            console_output,
            debugcon: None,
            timeout: None,
            until: None,
            termination: None,
            seccomp: false,
            symbols: Vec::new(),
            strict: false,
            fail_allocation: None,
            chaos_seed: None,
            gdb: None,
            control: None,
        }
    }
}

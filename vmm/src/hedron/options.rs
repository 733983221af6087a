//! What the user chooses of a Hedron machine.

use std::fs::File;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use hedrun_devices::vfio::HostAddress;
use hypercall_engine::hedron::Api;

use super::timeline::Determinism;
use crate::accel::Accel;
use crate::debug::SymbolFile;
use crate::debug::gdb;
use crate::disk::Disk;
use crate::image::Image;
use crate::screen::{LiveScreen, ScreenshotFile};
use crate::signals::Termination;

pub struct Module {
    pub image: Image,
    /// Without a NUL byte.
    pub command_line: Vec<u8>,
}

/// A PCI function to emulate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Device {
    Edu { slot: Option<u8> },
    Vga { slot: Option<u8> },
}

/// How guests are run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum VcpuExits {
    /// Every VM exit that the real kernel would give
    #[default]
    Exact,
    /// KVM's full speed, without the exits that KVM cannot report
    Native,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Exitless {
    /// As --accel says
    #[default]
    Auto,
    /// Threads stay on the software CPU
    Always,
    /// Threads stay on KVM, if there is one
    Off,
}

pub struct Options {
    pub accel: Accel,
    pub api: Api,
    pub roottask: Module,
    pub modules: Vec<Module>,
    pub cpus: u8,
    pub memory: u64,
    pub vcpu_exits: VcpuExits,
    pub exitless: Exitless,
    /// For tests: threads change between KVM and the software CPU where this seed says.
    pub switch_seed: Option<u64>,
    pub iommu: bool,
    pub devices: Vec<Device>,
    /// These reach no memory unless `iommu` is set.
    pub host_devices: Vec<HostAddress>,
    pub disks: Vec<Disk>,

    /// With it, `console_input` goes to the keyboard.
    pub live_screen: Option<LiveScreen>,
    pub screenshot: Option<ScreenshotFile>,
    pub console_input: Option<File>,
    pub console_output: File,
    pub debugcon: Option<File>,

    pub timeout: Option<Duration>,
    pub until: Option<Vec<u8>>,
    pub termination: Option<&'static Termination>,
    /// It holds for the whole process, and outlasts the run.
    pub seccomp: bool,

    /// Further ELF files for reports, each with what to add to its addresses.
    pub symbols: Vec<SymbolFile>,
    pub strict: bool,
    /// An exit with another status than 0 gets the report of a timeout.
    pub backtrace: bool,
    pub fail_allocation: Option<NonZeroU64>,
    /// In bytes. None stands for the real kernel's.
    pub kernel_heap: Option<u64>,
    pub chaos_seed: Option<u64>,
    /// With it, nothing runs on KVM, and there must be no `host_devices`.
    pub determinism: Option<Determinism>,
    /// The machine waits there for gdb before it starts.
    pub gdb: Option<gdb::Address>,
    pub control: Option<PathBuf>,
}

impl Options {
    /// A plain machine.
    pub fn new(roottask: Module, console_output: File) -> Self {
        Self {
            accel: Accel::default(),
            api: Api::default(),
            roottask,
            modules: Vec::new(),
            cpus: 1,
            memory: 1 << 30,
            vcpu_exits: VcpuExits::default(),
            exitless: Exitless::default(),
            switch_seed: None,
            iommu: false,
            devices: Vec::new(),
            host_devices: Vec::new(),
            disks: Vec::new(),
            live_screen: None,
            screenshot: None,
            console_input: None,
            console_output,
            debugcon: None,
            timeout: None,
            until: None,
            termination: None,
            seccomp: false,
            symbols: Vec::new(),
            strict: false,
            backtrace: false,
            fail_allocation: None,
            kernel_heap: None,
            chaos_seed: None,
            determinism: None,
            gdb: None,
            control: None,
        }
    }
}

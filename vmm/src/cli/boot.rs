//! `hedrun boot`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{ArgMatches, Args};
use hypercall_engine::hedron::abi::MAX_CPUS;

use super::api::{self, ApiChoice};
use super::run::{MachineOptions, checked_memory, open_modules};
use crate::boot_file;
use crate::error::Error;
use crate::hedron::{Device, Module};

pub const EXAMPLES: &str = "\
Examples:
  hedrun boot iso/boot/grub/grub.cfg --entry 1 --screenshot end.png
  hedrun boot boot/mini --api nre --root build/x86_64-release --screen";

#[derive(Args)]
pub struct Boot {
    /// A GRUB configuration or a novaboot script
    file: PathBuf,
    /// The entry of GRUB's menu: its number from 0, its title or its id
    #[arg(long, value_name = "ENTRY")]
    entry: Option<String>,
    /// The directory that the paths in FILE start from, if it is not found by itself
    #[arg(long, value_name = "DIRECTORY")]
    root: Option<PathBuf>,
    /// A further boot module; the whole string is its command line. Repeatable
    #[arg(long = "module", value_name = "'FILE [ARGS]'")]
    modules: Vec<OsString>,
    /// More words for the roottask's command line
    #[arg(last = true)]
    args: Vec<OsString>,
    #[command(flatten)]
    machine: MachineOptions,
}

impl Boot {
    /// `given` tells which options the user has set: those beat the file.
    pub fn execute(mut self, given: &ArgMatches) -> Result<u8, Error> {
        let ApiChoice::Speak(api) = self.machine.api else { return api::list() };
        let mut file = boot_file::load(&self.file, self.entry.as_deref(), self.root.as_deref())?;
        let is_default = |option| given.value_source(option) == Some(ValueSource::DefaultValue);
        let (machine, (cpus, memory)) = (&mut self.machine, file.machine());
        if let Some(cpus) = cpus.filter(|_| is_default("cpus")) {
            if !(1..=MAX_CPUS as u64).contains(&cpus) {
                return Err(file.impossible(&format!("-smp: expected from 1 to {MAX_CPUS} CPUs")));
            }
            machine.cpus = cpus as u8;
        }
        if let Some(size) = memory.filter(|_| is_default("memory")) {
            machine.memory =
                checked_memory(size).map_err(|why| file.impossible(&format!("-m: {why}")))?;
        }
        if machine.disks.is_empty() {
            machine.disks = file.disks();
        }
        if !machine.devices.iter().any(|device| matches!(device, Device::Vga { .. })) {
            machine.devices.push(Device::Vga { slot: None });
        }

        let listed = file.modules(machine.room_for_modules())?.into_iter();
        let mut modules: Vec<_> =
            listed.map(|(image, command_line)| Module { image, command_line }).collect();
        let mut roottask = modules.remove(0);
        for word in &self.args {
            let separator: &[u8] = if roottask.command_line.is_empty() { b"" } else { b" " };
            roottask.command_line.extend([separator, word.as_bytes()].concat());
        }
        modules.extend(open_modules(self.modules, machine.room_for_modules())?);
        self.machine.run(api, roottask, modules, None)
    }
}

//! `hedrun cell`, and the options of every machine with cells.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use clap::Args;
use hypercall_engine::jailhouse::Hypercall;
use hypercall_engine::jailhouse::config::{Bdf, SystemConfig};

use super::run::duplicate;
use super::watch::{Limits, Repeating, Traces};
use crate::accel::AccelOption;
use crate::console::RawTerminal;
use crate::debug::SymbolFile;
use crate::debug::{Symbols, gdb};
use crate::ending::Finish;
use crate::error::{Context, Error};
use crate::image::Image;
use crate::jailhouse::{
    self, Boot, HostLink, Item, Linux, Options, Payload, Trapping, largest_item, read_cell,
    read_system,
};
use crate::message::Printable;
use crate::signals::Termination;

/// Where upstream's inmates look for their command line, and how much room they leave for it.
const COMMAND_LINE: u64 = 0x1000;
const LONGEST_COMMAND_LINE: usize = 255;

pub const EXAMPLES: &str = "\
Examples:
  hedrun cell tiny-demo.cell tiny-demo.bin
  hedrun cell apic-demo.cell apic-demo.bin --system qemu-x86.cell --until 'Timer fired'
  hedrun cell linux-x86-demo.cell bzImage --initrd initrd.cpio --cmdline console=ttyS0

Exit status:
  0    the cell shut down or halted for good, or --until saw its text
  N    the cell wrote N to port 0xf4, which its configuration must grant
  123  the cell failed
  124  --timeout ran out
  125  hedrun could not do it: a bad file, a host error";

#[derive(Args)]
pub struct Cell {
    /// A binary cell configuration of revision 10, 12, 13 or 14
    #[arg(value_name = "CELLCONFIG")]
    config: PathBuf,
    /// A flat image, or a Linux bzImage
    image: PathBuf,
    /// A binary system configuration. Without it, one that fits the cell is derived
    #[arg(long, value_name = "SYSCONFIG")]
    system: Option<PathBuf>,
    /// The command line: written to 0x1000 of a flat image, or given to Linux
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    cmdline: Option<OsString>,
    /// Where in the cell a flat image goes
    #[arg(long, value_name = "ADDRESS", default_value = "0", value_parser = parse_number)]
    address: u64,
    /// An initial RAM disk for Linux
    #[arg(long, value_name = "FILE")]
    initrd: Option<PathBuf>,
    /// Serve `hedrun jailhouse` and `hedrun ctl` on a Unix socket, and outlive the cell
    #[arg(long, value_name = "SOCKET")]
    control: Option<PathBuf>,
    #[command(flatten)]
    machine: MachineOptions,
}

#[derive(Args)]
pub struct MachineOptions {
    #[command(flatten)]
    accel: AccelOption,
    /// Write the hypervisor's console (its log, and putc) to this file, not to standard error
    #[arg(long, value_name = "FILE")]
    console: Option<PathBuf>,
    /// Write COM1 to this file, not to standard output
    #[arg(long, value_name = "FILE")]
    serial: Option<PathBuf>,
    /// How to catch vmcall and vmmcall where KVM is in use
    #[arg(long, value_name = "HOW", default_value = "patch")]
    hypercalls: Trapping,
    /// Put the local APICs in x2APIC mode, unless the system configuration names a mode
    #[arg(long)]
    x2apic: bool,
    /// Let a program of the host join an ivshmem link, by QEMU's ivshmem-server protocol
    #[arg(long, value_name = "SOCKET[,bdf=00:0e.0][,id=N]", value_parser = parse_link, conflicts_with = "deterministic")]
    ivshmem: Option<HostLink>,
    /// Wait for gdb before any cell runs, on a port of loopback, HOST:PORT or a Unix socket's path
    #[arg(long, value_name = "ADDRESS")]
    gdb: Option<gdb::Address>,
    /// Take symbols from this ELF file, with OFFSET added to its addresses. Repeatable
    #[arg(long, value_name = "FILE[@OFFSET]")]
    symbols: Vec<PathBuf>,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    traces: Traces,
    #[command(flatten)]
    repeating: Repeating,
}

/// In C's notation.
pub fn parse_number(text: &str) -> Result<u64, &'static str> {
    match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => u64::from_str_radix(&text[2..], 16),
        [b'0', ..] => u64::from_str_radix(text, 8),
        _ => text.parse(),
    }
    .map_err(|_| "expected a number, such as 4096 or 0x1000")
}

fn parse_link(mut text: &str) -> Result<HostLink, &'static str> {
    let parse_bdf = |text: &str| {
        let (bus, (device, function)) =
            text.split_once(':').and_then(|(bus, rest)| Some((bus, rest.split_once('.')?)))?;
        let [bus, device, function] =
            [bus, device, function].map(|it| u8::from_str_radix(it, 16).ok().map(u16::from));
        Some(Bdf(bus? << 8 | device.filter(|it| *it < 32)? << 3 | function.filter(|it| *it < 8)?))
    };
    let (mut bdf, mut id) = (None, None);
    while let Some((rest, option)) = text.rsplit_once(',') {
        match option.split_once('=') {
            Some(("bdf", value)) => {
                bdf = Some(parse_bdf(value).ok_or("expected a PCI address such as 00:0e.0")?)
            }
            Some(("id", value)) => {
                id = Some(value.parse().map_err(|_| "expected an id from 0 to 255")?)
            }
            Some(_) => return Err("the options are bdf= and id="),
            None => break,
        }
        text = rest;
    }
    Ok(HostLink { socket: text.into(), bdf, id })
}

pub fn create(path: &Path) -> Result<File, Error> {
    File::create(path).cannot(format_args!("create {}", Printable(path.display())))
}

impl Cell {
    pub fn execute(self) -> Result<u8, Error> {
        let config = read_cell(&self.config)?;
        let system = self.system.as_deref().map(read_system).transpose()?;
        let open = |path: &Path| Image::open(path, largest_item(&config));
        let (image, text) = (open(&self.image)?, self.cmdline.map(OsString::into_vec));
        let payload = if Linux::is_kernel(&image) {
            let initrd = self.initrd.as_deref().map(open).transpose()?;
            let command_line = text.unwrap_or_default();
            Payload::Linux(Linux { kernel: image, initrd, command_line, decompression_factor: 0 })
        } else if self.initrd.is_some() {
            return Err(Error::Usage(format!("--initrd is for Linux, and {image} is no bzImage")));
        } else if text.as_ref().is_some_and(|text| text.len() > LONGEST_COMMAND_LINE) {
            return Err(Error::Usage(format!("--cmdline may have {LONGEST_COMMAND_LINE} bytes")));
        } else {
            let image = Item { image, address: self.address, may_be_code: true };
            let text =
                text.map(|text| Item::text(&text, self.address.saturating_add(COMMAND_LINE)));
            Payload::Items([image].into_iter().chain(text).collect())
        };
        let system =
            system.map_or_else(|| (SystemConfig::fitting(&config), false), |system| (system, true));
        self.machine.run(system, Boot::Cell(Box::new(config), payload), self.control, true)
    }
}

impl MachineOptions {
    /// In the background, it takes no input and keeps the hypervisor's console to itself.
    pub fn run(
        self,
        (system, checks_system): (SystemConfig, bool),
        boot: Boot,
        control: Option<PathBuf>,
        in_foreground: bool,
    ) -> Result<u8, Error> {
        if self.repeating.chaos.is_some() && !self.repeating.deterministic {
            return Err(Error::Usage(
                "cells have no time slices, so --chaos needs --deterministic".into(),
            ));
        }
        let takes_input = in_foreground && !RawTerminal::is_in_background();
        let mut symbols = Symbols::default();
        SymbolFile::open_all(&self.symbols)?.into_iter().for_each(|file| symbols.add(file));
        let options = Options {
            system,
            checks_system,
            host_link: self.ivshmem,
            boot,
            accel: self.accel.accel,
            trapping: self.hypercalls,
            x2apic: self.x2apic,
            is_deterministic: self.repeating.deterministic,
            chaos_seed: self.repeating.chaos,
            serial_input: takes_input.then(|| duplicate(io::stdin())).transpose()?,
            serial_output: self
                .serial
                .map_or_else(|| duplicate(io::stdout()), |path| create(&path))?,
            console: match self.console {
                Some(path) => Some((create(&path)?, false)),
                None if in_foreground => Some((duplicate(io::stderr())?, true)),
                None => None,
            },
            timeout: self.limits.timeout,
            until: self.limits.until.map(String::into_bytes),
            termination: Some(Termination::catch().cannot("catch Ctrl-C")?),
            seccomp: !self.limits.no_seccomp,
            symbols,
            gdb: self.gdb,
            control,
        };
        let finish = Finish::new()?;
        let tracer = self.traces.open(Hypercall::NAMES, &finish)?;
        let _terminal = RawTerminal::enter().cannot("set up the terminal")?;
        Ok(tracer.around(|| jailhouse::run(options, finish))?.status())
    }
}

//! `hedrun replay`, and what `--record` writes for it.

use std::io;
use std::path::{Path, PathBuf};

use clap::Args;
use hedrun_x86::Processor;
use hypercall_engine::hedron::Api;

use super::api;
use super::run::{checked_memory, duplicate, launch, open_debugcon, parse_device, parse_heap};
use super::watch::{Limits, Traces};
use crate::debug::SymbolFile;
use crate::debug::gdb;
use crate::disk::Disk;
use crate::error::Error;
use crate::hedron::{Determinism, Module, Options, Replay as Log};
use crate::message::Printable;
use crate::recording::{self, Header};
use crate::screen::ScreenshotFile;
use crate::size::Size;

pub const EXAMPLES: &str = "\
Examples:
  hedrun run tests.elf --cpus 2 --record run.jsonl
  hedrun replay run.jsonl --trace=errors
  hedrun replay run.jsonl --gdb 1234";

#[derive(Args)]
pub struct Replay {
    /// What --record has written
    file: PathBuf,
    /// Wait at the entry point for gdb, on a port of loopback, HOST:PORT or a Unix socket's path
    #[arg(long, value_name = "ADDRESS")]
    gdb: Option<gdb::Address>,
    /// Serve `hedrun ctl` on a Unix socket at this path. It takes no input for the guest
    #[arg(long, value_name = "SOCKET")]
    control: Option<PathBuf>,
    /// Also take symbols from this ELF file, with OFFSET added to its addresses, or from all in this folder. Repeatable
    #[arg(long, value_name = "FILE[@OFFSET]")]
    symbols: Vec<PathBuf>,
    /// Warn wherever the guest relies on the real kernel against its written interface
    #[arg(long)]
    strict: bool,
    /// Write what the guest sends to port 0xe9 to this file, or with `-` to standard error
    #[arg(long, value_name = "FILE|-")]
    debugcon: Option<PathBuf>,
    /// At the end, save the screen to this .png or .txt file
    #[arg(long, value_name = "FILE")]
    screenshot: Option<PathBuf>,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    traces: Traces,
}

fn refusal(file: &Path, problem: impl std::fmt::Display) -> Error {
    Error::Input(
        format!("cannot replay {}: {}", Printable(file.display()), Printable(problem)).into(),
    )
}

/// A recording may come from anyone, so it gets the checks of the command line.
fn machine(file: &Path, header: &Header) -> Result<Options, Error> {
    let refuse = |what: &str, why: &str| refusal(file, format_args!("its {what}: {why}"));
    let api = Api::ALL.iter().copied().find(|api| api.name() == header.api);
    let api = api.ok_or_else(|| refuse("dialect", "this hedrun lacks it"))?;
    api::check_machine(api, header.cpus, header.iommu).map_err(|error| refusal(file, error))?;
    let memory = checked_memory(Size(header.memory)).map_err(|why| refuse("memory", &why))?;
    let heap = header
        .kernel_heap
        .map(|bytes| parse_heap(&format!("{}K", bytes.div_ceil(1024))).map(|_| bytes));
    let devices =
        header.devices.iter().map(|text| parse_device(text).map_err(|why| refuse("device", why)));
    let disks = header.disks.iter().map(|disk| Disk::open(&disk.find(file)?, false));
    let mut modules = header.modules.iter().map(|module| {
        let image = module.file.open(file, memory.min(u32::MAX.into()))?;
        let command_line =
            module.command_line.bytes().iter().copied().take_while(|byte| *byte != 0);
        Ok::<_, Error>(Module { image, command_line: command_line.collect() })
    });
    let roottask = modules.next().filter(|_| header.cpus > 0);
    let roottask = roottask.ok_or_else(|| refusal(file, "it lacks a roottask or a CPU"))??;
    Ok(Options {
        api,
        modules: modules.collect::<Result<_, _>>()?,
        cpus: header.cpus,
        memory,
        iommu: header.iommu,
        devices: devices.collect::<Result<_, _>>()?,
        disks: disks.collect::<Result<_, _>>()?,
        kernel_heap: heap.transpose().map_err(|why| refuse("heap", &why))?,
        fail_allocation: header.fail_alloc,
        chaos_seed: header.chaos,
        ..Options::new(roottask, duplicate(io::stdout())?)
    })
}

impl Replay {
    pub fn execute(self) -> Result<u8, Error> {
        let (header, entries) = recording::read(&self.file)?;
        let machine = machine(&self.file, &header)?;
        Processor(header.cpuid).assume().map_err(|missing| {
            refusal(&self.file, format_args!("this host's processor lacks {}", missing.join(", ")))
        })?;
        let log = Log {
            entries,
            made_by: header.hedrun,
            input_is_keys: header.input_is_keys,
            had_control_socket: header.has_control_socket,
        };
        let options = Options {
            determinism: Some(Determinism::Replay(log)),
            screenshot: self.screenshot.as_deref().map(ScreenshotFile::open).transpose()?,
            debugcon: self.debugcon.as_deref().map(open_debugcon).transpose()?,
            timeout: self.limits.timeout,
            until: self
                .limits
                .until
                .or(header.until)
                .filter(|text| !text.is_empty())
                .map(String::into_bytes),
            seccomp: !self.limits.no_seccomp,
            symbols: SymbolFile::open_all(&self.symbols)?,
            strict: self.strict,
            gdb: self.gdb,
            control: self.control,
            ..machine
        };
        launch(options, self.traces, true)
    }
}

//! `hedrun run` and `hedrun demo`.

mod setup;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, value_parser};
use hedrun_devices::vfio::HostAddress;
use hypercall_engine::hedron::abi::{MAX_CPUS, PAGE_SIZE};
use hypercall_engine::hedron::{Api, Hypercall};
pub use setup::parse_setup;

use super::api::{self, ApiChoice};
use super::watch::{Limits, Traces};
use crate::accel::AccelOption;
use crate::console::RawTerminal;
use crate::debug::{Symbols, gdb};
use crate::ending::Finish;
use crate::error::{Context, Error};
use crate::hedron::{self, Device, Exitless, MAX_MEMORY, MIN_MEMORY, Module, Options};
use crate::image::Image;
use crate::message::Printable;
use crate::signals::Termination;
use crate::size::Size;

#[derive(Args)]
pub struct Run {
    /// A statically linked x86-64 ELF file
    #[arg(required_unless_present = "api")]
    roottask: Option<PathBuf>,
    /// A boot module; the whole string is its command line. Repeatable
    #[arg(long = "module", value_name = "'FILE [ARGS]'")]
    modules: Vec<OsString>,
    /// The roottask's command line, after its file name
    #[arg(last = true)]
    args: Vec<OsString>,
    #[command(flatten)]
    machine: MachineOptions,
}

#[derive(Args)]
pub struct Demo {
    #[command(flatten)]
    machine: MachineOptions,
}

#[derive(Args)]
struct MachineOptions {
    #[command(flatten)]
    accel: AccelOption,
    /// The number of CPUs, up to 128
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u8).range(1..=MAX_CPUS as i64))]
    cpus: u8,
    /// The size of RAM, from 32M to 512G. Only what the guest touches takes host memory
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = parse_memory)]
    memory: u64,
    /// The dialect of the hypercall interface; `list` shows them all
    #[arg(long, value_name = "VERSION", default_value = "7.0")]
    api: ApiChoice,
    /// Write what the guest sends to port 0xe9 to this file, or with `-` to standard error
    #[arg(long, value_name = "FILE|-")]
    debugcon: Option<PathBuf>,
    /// How the guests of vCPUs are run
    #[arg(long, value_name = "MODE", default_value = "exact")]
    vcpu_exits: hedron::VcpuExits,
    /// When to serve hypercalls without an exit from KVM
    #[arg(long, value_name = "WHEN", value_enum, default_value_t)]
    exitless: Exitless,
    /// Move threads between KVM and the software CPU at points that the seed picks
    #[arg(long, value_name = "SEED", hide = true)]
    switch_at_random: Option<u64>,
    /// Add an IOMMU with interrupt remapping
    #[arg(long)]
    iommu: bool,
    /// Add QEMU's edu PCI device, in the given slot of bus 0. Repeatable
    #[arg(long = "device", value_name = "edu[,addr=SLOT]", value_parser = parse_device)]
    devices: Vec<Device>,
    /// Pass a PCI device of the host through, such as 0000:03:00.0. Implies --iommu. Repeatable
    #[arg(long, value_name = "PCI_ADDRESS")]
    vfio: Vec<HostAddress>,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    traces: Traces,
    #[command(flatten)]
    debugging: Debugging,
}

#[derive(Args)]
#[command(next_help_heading = "Debugging")]
struct Debugging {
    /// Wait at the entry point for gdb, on a port of loopback, HOST:PORT or a Unix socket's path
    #[arg(long, value_name = "ADDRESS")]
    gdb: Option<gdb::Address>,
    /// Serve `hedrun ctl` on a Unix socket at this path
    #[arg(long, value_name = "SOCKET")]
    control: Option<PathBuf>,
    /// Also take symbols from this ELF file, with OFFSET added to its addresses. Repeatable
    #[arg(long, value_name = "FILE[@OFFSET]")]
    symbols: Vec<PathBuf>,
    /// Warn wherever the guest relies on the real kernel against its written interface
    #[arg(long)]
    strict: bool,
    /// Make the Nth kernel allocation fail with OOM, counting from 1
    #[arg(long, value_name = "N")]
    fail_alloc: Option<NonZeroU64>,
    /// End a time slice early at hypercalls that the seed picks, to shake out races
    #[arg(long, value_name = "SEED")]
    chaos: Option<u64>,
}

fn parse_memory(text: &str) -> Result<u64, String> {
    match text.parse()? {
        Size(bytes @ MIN_MEMORY..=MAX_MEMORY) => Ok(bytes.next_multiple_of(PAGE_SIZE)),
        _ => Err(format!("expected a size from {} to {}", Size(MIN_MEMORY), Size(MAX_MEMORY))),
    }
}

/// As for QEMU, the slot is hexadecimal.
fn parse_device(text: &str) -> Result<Device, &'static str> {
    let slot = |text: &str| {
        let digits = text.trim_start_matches("0x").trim_end_matches(".0");
        u8::from_str_radix(digits, 16).map_err(|_| "the slot is a hexadecimal number, such as 4")
    };
    match text.split_once(",addr=") {
        None if text == "edu" => Ok(Device::Edu { slot: None }),
        Some(("edu", address)) => Ok(Device::Edu { slot: Some(slot(address)?) }),
        _ => Err("expected edu or edu,addr=SLOT"),
    }
}

pub(super) fn open_symbols(text: &Path) -> Result<(Image, u64), Error> {
    let with_offset = text.to_str().filter(|_| !text.exists()).and_then(|text| {
        let (path, offset) = text.rsplit_once('@')?;
        Some((Path::new(path), u64::from_str_radix(offset.trim_start_matches("0x"), 16).ok()?))
    });
    let (path, offset) = with_offset.unwrap_or((text, 0));
    let image = Image::open(path, 1 << 30)?;
    if !Symbols::can_read(&image) {
        let problem = io::Error::other("it is not an ELF file, or a damaged one");
        return Err(image.error(problem).into());
    }
    Ok((image, offset))
}

impl Run {
    pub fn execute(self) -> Result<u8, Error> {
        self.execute_with(None)
    }

    /// Leaves the process's input, output, terminal and Ctrl-C alone.
    pub fn execute_embedded(mut self, console: File, timeout: Duration) -> Result<u8, Error> {
        self.machine.limits.timeout.get_or_insert(timeout);
        self.execute_with(Some(console))
    }

    fn execute_with(self, console: Option<File>) -> Result<u8, Error> {
        let ApiChoice::Speak(api) = self.machine.api else { return api::list() };
        let path = self.roottask.ok_or_else(|| Error::Usage("run needs a ROOTTASK".into()))?;
        let open = |path: &Path| Image::open(path, self.machine.memory.min(u32::MAX.into()));
        let command_line = roottask_command_line(&path, &self.args);
        let roottask = Module { image: open(&path)?, command_line };
        let module = |text: OsString| {
            let image = open(module_path(&text, |path| path.exists() && !path.is_dir()))?;
            Ok(Module { image, command_line: text.into_vec() })
        };
        let modules = self.modules.into_iter().map(module).collect::<Result<_, Error>>()?;
        self.machine.run(api, roottask, modules, console)
    }
}

impl Demo {
    pub fn execute(self) -> Result<u8, Error> {
        let ApiChoice::Speak(api) = self.machine.api else { return api::list() };
        let image = Image::from_bytes("demo", hedrun_guests::DEMO.into());
        self.machine.run(api, Module { image, command_line: "demo".into() }, Vec::new(), None)
    }
}

/// Roottasks skip the first word, so the file name must stay one word.
fn roottask_command_line(path: &Path, args: &[OsString]) -> Vec<u8> {
    let name = path.file_name().unwrap_or_default().as_bytes().iter();
    let name: Vec<_> =
        name.map(|byte| if byte.is_ascii_whitespace() { b'_' } else { *byte }).collect();
    let words: Vec<_> =
        [name].into_iter().chain(args.iter().map(|arg| arg.as_bytes().into())).collect();
    words.join(&b' ')
}

/// A path may have spaces too, so the file is the longest run of leading words that names one.
fn module_path(text: &OsStr, is_file: impl Fn(&Path) -> bool) -> &Path {
    let text = text.as_bytes().trim_ascii();
    let word_ends =
        (0..=text.len()).filter(|end| text.get(*end).is_none_or(u8::is_ascii_whitespace));
    let candidates: Vec<_> =
        word_ends.map(|end| Path::new(OsStr::from_bytes(&text[..end]))).collect();
    candidates.iter().copied().rfind(|path| is_file(path)).unwrap_or(candidates[0])
}

pub(super) fn duplicate(stream: impl AsFd) -> Result<File, Error> {
    Ok(stream.as_fd().try_clone_to_owned().cannot("use a standard stream")?.into())
}

impl MachineOptions {
    /// Without a `console`, the machine has the process to itself.
    fn run(
        self,
        api: Api,
        roottask: Module,
        modules: Vec<Module>,
        console: Option<File>,
    ) -> Result<u8, Error> {
        let owns_process = console.is_none();
        let iommu = self.iommu || !self.vfio.is_empty();
        api::check_machine(api, self.cpus, iommu)?;
        let debugcon = self.debugcon.map(|path| match path.to_str() {
            Some("-") => duplicate(io::stderr()),
            _ => File::create(&path).cannot(format_args!("create {}", Printable(path.display()))),
        });
        let input =
            (owns_process && !RawTerminal::is_in_background()).then(|| duplicate(io::stdin()));
        let symbols = self.debugging.symbols.iter().map(|text| open_symbols(text));
        let options = Options {
            accel: self.accel.accel,
            api,
            modules,
            cpus: self.cpus,
            memory: self.memory,
            exitless: self.exitless,
            switch_seed: self.switch_at_random,
            vcpu_exits: self.vcpu_exits,
            iommu,
            devices: self.devices,
            host_devices: self.vfio,
            console_input: input.transpose()?,
            debugcon: debugcon.transpose()?,
            timeout: self.limits.timeout,
            until: self.limits.until.map(String::into_bytes),
            termination: owns_process
                .then(Termination::catch)
                .transpose()
                .cannot("catch Ctrl-C")?,
            seccomp: owns_process && !self.limits.no_seccomp,
            symbols: symbols.collect::<Result<_, _>>()?,
            strict: self.debugging.strict,
            fail_allocation: self.debugging.fail_alloc,
            chaos_seed: self.debugging.chaos,
            gdb: self.debugging.gdb,
            control: self.debugging.control,
            ..Options::new(roottask, console.map_or_else(|| duplicate(io::stdout()), Ok)?)
        };
        let finish = Finish::new()?;
        let tracer = self.traces.open(Hypercall::NAMES, &finish)?;
        let _terminal =
            owns_process.then(RawTerminal::enter).transpose().cannot("set up the terminal")?;
        Ok(tracer.around(|| hedron::run(options, finish))?.status())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_command_line_starts_with_one_word_for_the_file() {
        let line =
            roottask_command_line("my dir/root task.elf".as_ref(), &["a".into(), "b=c d".into()]);
        assert_eq!(line, b"root_task.elf a b=c d");
    }

    #[test]
    fn a_module_path_takes_as_many_words_as_name_a_file() {
        let is_file = |path: &Path| ["my", "my file.tar"].map(Path::new).contains(&path);
        let cases =
            [("my file.tar a b", "my file.tar"), ("my other", "my"), ("gone a", "gone"), ("", "")];
        for (text, path) in cases {
            assert_eq!(module_path(text.as_ref(), is_file), Path::new(path));
        }
    }
}

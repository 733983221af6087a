//! `hedrun run` and `hedrun demo`.

mod record;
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
use hedrun_devices::MOST_DISKS;
use hedrun_devices::vfio::HostAddress;
use hypercall_engine::hedron::abi::{MAX_CPUS, PAGE_SIZE};
use hypercall_engine::hedron::{Api, Hypercall};
pub use setup::parse_setup;

use super::api::{self, ApiChoice};
use super::watch::{Limits, Repeating, Traces};
use crate::accel::AccelOption;
use crate::console::RawTerminal;
use crate::debug::{SymbolFile, gdb};
use crate::disk::Disk;
use crate::ending::Finish;
use crate::error::{Context, Error};
use crate::file_kind::FileKind;
use crate::hedron::{self, Determinism, Device, Exitless, MAX_MEMORY, MIN_MEMORY, Module, Options};
use crate::image::Image;
use crate::message::{Printable, say};
use crate::screen::{LiveScreen, ScreenshotFile};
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
pub(super) struct MachineOptions {
    #[command(flatten)]
    accel: AccelOption,
    /// The number of CPUs, up to 128
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u8).range(1..=MAX_CPUS as i64))]
    pub cpus: u8,
    /// The size of RAM, from 32M to 512G. Only what the guest touches takes host memory
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = parse_memory)]
    pub memory: u64,
    /// The dialect of the hypercall interface; `list` shows them all
    #[arg(long, value_name = "VERSION", default_value = "7.0")]
    pub api: ApiChoice,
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
    /// The size of the kernel's heap, from 1M to 64G [default: the real kernel's]
    #[arg(long, value_name = "SIZE", value_parser = parse_heap)]
    kernel_heap: Option<u64>,
    /// Add QEMU's edu device or its standard display, in the given slot of PCI bus 0. Repeatable
    #[arg(long = "device", value_name = "edu|vga[,addr=SLOT]", value_parser = parse_device)]
    pub devices: Vec<Device>,
    /// Add a raw image as a SATA disk behind AHCI, up to six. The file stays as it is
    #[arg(long = "disk", value_name = "FILE")]
    pub disks: Vec<PathBuf>,
    /// Let the guest's writes change the files of its disks
    #[arg(long)]
    write_disks: bool,
    /// At the end, save the screen to this .png or .txt file
    #[arg(long, value_name = "FILE")]
    screenshot: Option<PathBuf>,
    /// Show the text screen in this terminal, and send keys to the PS/2 keyboard in place of COM1
    #[arg(long)]
    screen: bool,
    /// Pass a PCI device of the host through, such as 0000:03:00.0. Implies --iommu. Repeatable
    #[arg(long, value_name = "PCI_ADDRESS")]
    vfio: Vec<HostAddress>,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    traces: Traces,
    #[command(flatten)]
    debugging: Debugging,
    #[command(flatten)]
    repeating: Repeating,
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
    /// Also take symbols from this ELF file, with OFFSET added to its addresses, or from all in this folder. Repeatable
    #[arg(long, value_name = "FILE[@OFFSET]")]
    symbols: Vec<PathBuf>,
    /// If the guest exits with another status than 0, say where its threads are
    #[arg(long)]
    backtrace: bool,
    /// Warn wherever the guest relies on the real kernel against its written interface
    #[arg(long)]
    strict: bool,
    /// Make the Nth kernel allocation fail with OOM, counting from 1
    #[arg(long, value_name = "N")]
    fail_alloc: Option<NonZeroU64>,
    /// Write all that `hedrun replay` needs to this file. Implies --deterministic
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
}

fn parse_memory(text: &str) -> Result<u64, String> {
    checked_memory(text.parse()?)
}

pub(super) fn parse_heap(text: &str) -> Result<u64, String> {
    let Size(bytes) = text.parse()?;
    (1 << 20..=64 << 30)
        .contains(&bytes)
        .then_some(bytes)
        .ok_or_else(|| "expected from 1M to 64G".into())
}

pub(super) fn checked_memory(size: Size) -> Result<u64, String> {
    match size {
        Size(bytes @ MIN_MEMORY..=MAX_MEMORY) => Ok(bytes.next_multiple_of(PAGE_SIZE)),
        _ => Err(format!("expected a size from {} to {}", Size(MIN_MEMORY), Size(MAX_MEMORY))),
    }
}

/// As for QEMU, the slot is hexadecimal.
pub(super) fn parse_device(text: &str) -> Result<Device, &'static str> {
    let slot = |text: &str| {
        let digits = text.trim_start_matches("0x").trim_end_matches(".0");
        u8::from_str_radix(digits, 16).map_err(|_| "the slot is a hexadecimal number, such as 4")
    };
    let (name, address) =
        text.split_once(",addr=").map_or((text, None), |(name, at)| (name, Some(at)));
    let slot = address.map(slot).transpose()?;
    match name {
        "edu" => Ok(Device::Edu { slot }),
        "vga" | "VGA" => Ok(Device::Vga { slot }),
        _ => Err("expected edu or vga, alone or with ,addr=SLOT"),
    }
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
        let room = self.machine.room_for_modules();
        let command_line = roottask_command_line(&path, &self.args);
        let roottask = Module { image: Image::open(&path, room)?, command_line };
        let next = self.modules.first().map(|text| module_path(text, names_a_file));
        let kind = FileKind::of(&roottask.image);
        if let Some(advice) = kind.and_then(|kind| kind.advice_for_run(&path, next)) {
            return Err(Error::Input(
                format!("{} cannot be a roottask: {advice}", roottask.image).into(),
            ));
        }
        let modules = open_modules(self.modules, room)?;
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

fn names_a_file(path: &Path) -> bool {
    path.exists() && !path.is_dir()
}

pub(super) fn open_modules(texts: Vec<OsString>, room: u64) -> Result<Vec<Module>, Error> {
    let module = |text: OsString| {
        let image = Image::open(module_path(&text, names_a_file), room)?;
        Ok(Module { image, command_line: text.into_vec() })
    };
    texts.into_iter().map(module).collect()
}

/// A name that QEMU would take for a character device is still that of a file.
pub(super) fn open_debugcon(path: &Path) -> Result<File, Error> {
    let text = path.to_string_lossy();
    if text == "-" {
        return duplicate(io::stderr());
    }
    if let Some(ours) = text.strip_prefix("file:").or((text == "stdio").then_some("-")) {
        let (text, ours) = (Printable(&text), Printable(ours));
        say!(
            "`--debugcon {text}` is QEMU's spelling, and here names a file. hedrun's is `--debugcon {ours}`"
        );
    }
    File::create(path).cannot(format_args!("create {}", Printable(path.display())))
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
    /// No more can fit: modules lie below 4 GiB.
    pub fn room_for_modules(&self) -> u64 {
        self.memory.min(u32::MAX.into())
    }

    /// Without a `console`, the machine has the process to itself.
    pub fn run(
        self,
        api: Api,
        roottask: Module,
        modules: Vec<Module>,
        console: Option<File>,
    ) -> Result<u8, Error> {
        let owns_process = console.is_none();
        let iommu = self.iommu || !self.vfio.is_empty();
        api::check_machine(api, self.cpus, iommu)?;
        if self.disks.len() > MOST_DISKS {
            return Err(Error::Usage(format!("a machine takes up to {MOST_DISKS} disks")));
        }
        let is_deterministic = self.repeating.deterministic || self.debugging.record.is_some();
        if is_deterministic && !self.vfio.is_empty() {
            let problem =
                "--vfio cannot be deterministic: a real device writes and interrupts when it likes";
            return Err(Error::Usage(problem.into()));
        }
        if self.debugging.record.is_some() && self.write_disks {
            return Err(Error::Usage(
                "--write-disks would change the files that a replay needs".into(),
            ));
        }
        let live_screen = (self.screen && owns_process).then(LiveScreen::new).transpose()?;
        let disks = self.disks.iter().map(|path| Disk::open(path, self.write_disks));
        let input =
            (owns_process && !RawTerminal::is_in_background()).then(|| duplicate(io::stdin()));

        let mut options = Options {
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
            disks: disks.collect::<Result<_, _>>()?,
            live_screen,
            screenshot: self.screenshot.as_deref().map(ScreenshotFile::open).transpose()?,
            debugcon: self.debugcon.as_deref().map(open_debugcon).transpose()?,
            timeout: self.limits.timeout,
            until: self.limits.until.map(String::into_bytes),
            seccomp: owns_process && !self.limits.no_seccomp,
            symbols: SymbolFile::open_all(&self.debugging.symbols)?,
            strict: self.debugging.strict,
            backtrace: self.debugging.backtrace,
            fail_allocation: self.debugging.fail_alloc,
            kernel_heap: self.kernel_heap,
            chaos_seed: self.repeating.chaos,
            gdb: self.debugging.gdb,
            control: self.debugging.control,
            ..Options::new(roottask, console.map_or_else(|| duplicate(io::stdout()), Ok)?)
        };
        let recorder =
            self.debugging.record.map(|path| record::begin(&path, &options, &self.disks));
        options.determinism = is_deterministic.then_some(Determinism::Live(recorder.transpose()?));
        launch(options, self.traces, owns_process)
    }
}

pub(super) fn launch(
    mut options: Options,
    traces: Traces,
    owns_process: bool,
) -> Result<u8, Error> {
    options.termination =
        owns_process.then(Termination::catch).transpose().cannot("catch Ctrl-C")?;
    let finish = Finish::new()?;
    let tracer = traces.open(Hypercall::NAMES, &finish)?;
    let takes_input = owns_process && !matches!(options.determinism, Some(Determinism::Replay(_)));
    let _terminal =
        takes_input.then(RawTerminal::enter).transpose().cannot("set up the terminal")?;
    Ok(tracer.around(|| hedron::run(options, finish))?.status())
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

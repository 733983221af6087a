//! `hedrun run` and `hedrun demo`.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;
use clap::{Args, value_parser};
use hypercall_engine::hedron::Api;
use hypercall_engine::hedron::abi::{MAX_CPUS, PAGE_SIZE};
use tracing::Dispatch;

use crate::console::RawTerminal;
use crate::debug::trace;
use crate::error::{Context, Error};
use crate::hedron::{self, MAX_MEMORY, MIN_MEMORY, Module, Options};
use crate::image::Image;
use crate::message::Printable;
use crate::signals::Termination;
use crate::size::Size;

#[derive(Args)]
pub struct Run {
    /// A statically linked x86-64 ELF file
    roottask: PathBuf,
    /// A boot module; the whole string is its command line. Repeatable
    #[arg(long = "module", value_name = "'FILE [ARGS]'")]
    modules: Vec<OsString>,
    #[command(flatten)]
    machine: MachineOptions,
    /// The roottask's command line, after its file name
    #[arg(last = true)]
    args: Vec<OsString>,
}

#[derive(Args)]
pub struct Demo {
    #[command(flatten)]
    machine: MachineOptions,
}

#[derive(Args)]
struct MachineOptions {
    /// The number of CPUs, up to 128
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u8).range(1..=MAX_CPUS as i64))]
    cpus: u8,
    /// The size of RAM, from 32M to 512G. Only what the guest touches takes host memory
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = parse_memory)]
    memory: u64,
    /// The version of the hypercall interface
    #[arg(long, value_name = "VERSION", default_value = "7.0", value_parser = parse_api)]
    api: Api,
    /// Write what the guest sends to port 0xe9 to this file, or with `-` to standard error
    #[arg(long, value_name = "FILE|-")]
    debugcon: Option<PathBuf>,
    /// Stop with status 124 after this long, and say what every EC was doing
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    timeout: Option<Duration>,
    /// Stop with status 0 once the console has shown this text
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    until: Option<String>,
    /// Print each hypercall on standard error, with the reason for each refusal
    #[arg(long)]
    trace: bool,
}

fn parse_memory(text: &str) -> Result<u64, String> {
    match text.parse()? {
        Size(bytes @ MIN_MEMORY..=MAX_MEMORY) => Ok(bytes.next_multiple_of(PAGE_SIZE)),
        _ => Err(format!("expected a size from {} to {}", Size(MIN_MEMORY), Size(MAX_MEMORY))),
    }
}

fn parse_api(text: &str) -> Result<Api, &'static str> {
    match text {
        "7" | "7.0" => Ok(Api::V7_0),
        _ => Err("hedrun speaks version 7.0"),
    }
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    const LONGEST: Duration = Duration::from_secs(u32::MAX as u64);
    let seconds = text.strip_suffix('s').unwrap_or(text).parse().ok();
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .filter(|duration| !duration.is_zero())
        .map(|duration| duration.min(LONGEST))
        .ok_or("expected a number of seconds above 0, such as 30 or 0.5")
}

impl Run {
    pub fn execute(self) -> Result<u8, Error> {
        let open = |path: &Path| Image::open(path, self.machine.memory.min(u32::MAX.into()));
        let command_line = roottask_command_line(&self.roottask, &self.args);
        let roottask = Module { image: open(&self.roottask)?, command_line };
        let module = |text: OsString| {
            let image = open(module_path(&text, |path| path.exists() && !path.is_dir()))?;
            Ok(Module { image, command_line: text.into_vec() })
        };
        let modules = self.modules.into_iter().map(module).collect::<Result<_, Error>>()?;
        self.machine.run(roottask, modules)
    }
}

impl Demo {
    pub fn execute(self) -> Result<u8, Error> {
        let image = Image::from_bytes("demo", hedrun_guests::DEMO.into());
        self.machine.run(Module { image, command_line: "demo".into() }, Vec::new())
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

fn duplicate(stream: impl AsFd) -> Result<File, Error> {
    Ok(stream.as_fd().try_clone_to_owned().cannot("use a standard stream")?.into())
}

impl MachineOptions {
    fn run(self, roottask: Module, modules: Vec<Module>) -> Result<u8, Error> {
        let debugcon = self.debugcon.map(|path| match path.to_str() {
            Some("-") => duplicate(io::stderr()),
            _ => File::create(&path).cannot(format_args!("create {}", Printable(path.display()))),
        });
        let input = (!RawTerminal::is_in_background()).then(|| duplicate(io::stdin()));
        let options = Options {
            api: self.api,
            roottask,
            modules,
            cpus: self.cpus,
            memory: self.memory,
            console_input: input.transpose()?,
            console_output: duplicate(io::stdout())?,
            debugcon: debugcon.transpose()?,
            timeout: self.timeout,
            until: self.until.map(String::into_bytes),
            termination: Some(Termination::catch().cannot("catch Ctrl-C")?),
        };
        let _terminal = RawTerminal::enter().cannot("set up the terminal")?;
        let tracer = if self.trace { trace::to_standard_error() } else { Dispatch::none() };
        Ok(tracing::dispatcher::with_default(&tracer, || hedron::run(options))?.status())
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

    #[test]
    fn a_timeout_is_a_positive_number_of_seconds() {
        assert_eq!(parse_seconds("0.25"), Ok(Duration::from_millis(250)));
        for text in ["0", "-1", "nan", "inf", "soon"] {
            assert!(parse_seconds(text).is_err(), "{text}");
        }
    }
}

//! `hedrun pef`.

mod files;
mod sealing;
mod values;

use std::io;
use std::path::PathBuf;

use clap::{Args, Subcommand};
use hypercall_engine::pef::Config;
use hypercall_engine::pef::abi::Passage;
use sealing::{Keygen, Payload, Seal};

use super::run::duplicate;
use super::watch::{Limits, Traces};
use crate::console::RawTerminal;
use crate::ending::Finish;
use crate::error::{Context, Error};
use crate::pef::{self, Guest, HYPERVISOR_MEMORY, Hypervisor, Misbehaviour, Options, demo};
use crate::signals::Termination;

const EXAMPLES: &str = "\
Examples:
  hedrun pef --demo --trace
  hedrun pef guest.elf --secure-memory 1M --misbehave replay
  hedrun pef keygen machine.key
  hedrun pef seal guest.elf --key machine.key.pub --output guest.esm
  hedrun pef guest.elf --key machine.key --blob guest.esm

This is a model for development. It hides nothing from the host's root.";

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(after_help = EXAMPLES)]
pub struct Pef {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    run: Run,
}

#[derive(Subcommand)]
enum Command {
    /// Make a machine's key pair
    Keygen(Keygen),
    /// Make the ESM blob that lets a guest enter secure mode on certain machines
    Seal(Seal),
}

#[derive(Args)]
struct Run {
    /// A statically linked ppc64le ELF file
    #[arg(required_unless_present = "demo")]
    guest: Option<PathBuf>,
    /// Run a built-in guest that becomes secure, is paged out and shares a page
    #[arg(long, conflicts_with = "guest")]
    demo: bool,
    #[command(flatten)]
    payload: Payload,
    /// The machine's private key [default: a public development key; with --blob, none]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// The guest's ESM blob [default: the guest is sealed for this run]
    #[arg(long, value_name = "FILE", conflicts_with = "secrets")]
    blob: Option<PathBuf>,
    /// Give the guest no blob, because its initrd starts with one
    #[arg(long, conflicts_with_all = ["blob", "secrets"], requires = "key")]
    blob_in_initrd: bool,
    /// The guest's memory, from 2M to 32G. Only what it touches takes host memory
    #[arg(long, value_name = "SIZE", default_value = "64M", value_parser = values::memory)]
    memory: u64,
    /// The machine's secure memory, up to 32G. When it is full, pages are evicted
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = values::secure_memory)]
    secure_memory: u64,
    /// Run this ppc64le program in the place of the built-in hypervisor
    #[arg(long, value_name = "ELF")]
    hypervisor: Option<PathBuf>,
    /// Make the built-in hypervisor hostile. A list with commas
    #[arg(long, value_name = "HOW", value_delimiter = ',', conflicts_with = "hypervisor")]
    misbehave: Vec<Misbehaviour>,
    /// Make these ultracalls answer U_FUNCTION. A list of names with commas
    #[arg(long, value_name = "CALL", value_delimiter = ',', value_parser = values::ultracall)]
    unsupported: Vec<u64>,
    /// Reflect one more hypercall, with so many registers from r4 on each way. Repeatable
    #[arg(long, value_name = "NUMBER:IN:OUT", value_parser = values::passage)]
    reflect: Vec<Passage>,
    /// Derive page keys and H_RANDOM from this number, so that a run repeats exactly
    #[arg(long, value_name = "N", value_parser = values::number)]
    seed: Option<u64>,
    /// At the end, write all normal memory to this file. The guest's starts at 32 MiB
    #[arg(long, value_name = "FILE")]
    dump_memory: Option<PathBuf>,
    /// Write the registers that the hypervisor gets to this file, a line for each entry
    #[arg(long, value_name = "FILE")]
    dump_registers: Option<PathBuf>,
    /// At the end, show what the hypervisor sees at this guest address. Repeatable
    #[arg(long, value_name = "ADDRESS", value_parser = values::number)]
    peek: Vec<u64>,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    traces: Traces,
}

impl Pef {
    pub fn execute(self) -> Result<u8, Error> {
        match self.command {
            Some(Command::Keygen(keygen)) => keygen.execute().map(|()| 0),
            Some(Command::Seal(seal)) => seal.execute().map(|()| 0),
            None => self.run.execute(),
        }
    }
}

impl Run {
    fn execute(mut self) -> Result<u8, Error> {
        let mut contents = self.payload.read(self.memory)?;
        let kernel = match &self.guest {
            Some(path) => files::program(path, self.memory, "Raise --memory, or link it lower")?,
            None => {
                contents.secrets.push((demo::SECRET_NAME.into(), demo::SECRET.into()));
                self.peek.extend([demo::SECRET_PAGE, demo::SHARED_PAGE]);
                demo::program()
            }
        };
        let key = self.key.as_deref().map(files::machine_key).transpose()?;
        let (key, blob) = match &self.blob {
            Some(path) => (key, Some(files::blob(path)?)),
            None if self.blob_in_initrd => (key, None),
            None => {
                let key = key.unwrap_or_else(pef::development_key);
                let blob = contents.seal(&kernel, &[key.public()], seed(self.seed, b'b')?)?;
                (Some(key), Some(blob))
            }
        };
        let hypervisor = match &self.hypervisor {
            Some(path) => Hypervisor::Own(files::program(path, HYPERVISOR_MEMORY, "Link it at 0")?),
            None => Hypervisor::BuiltIn(self.misbehave),
        };

        let finish = Finish::new()?;
        let tracer = self.traces.open(&pef::call_names(), &finish)?;
        let input = (!RawTerminal::is_in_background()).then(|| duplicate(io::stdin()));
        let (bootargs, initrd) = (contents.bootargs, contents.initrd);
        let options = Options {
            guest: Guest { kernel, bootargs, initrd, blob, memory: self.memory },
            hypervisor,
            ultravisor: Config {
                secure_memory: self.secure_memory,
                key,
                seed: seed(self.seed, b'u')?,
                unsupported: self.unsupported,
                extra_hypercalls: self.reflect,
            },
            console_input: input.transpose()?,
            console_output: duplicate(io::stdout())?,
            until: self.limits.until.map(String::into_bytes),
            timeout: self.limits.timeout,
            termination: Termination::catch().cannot("catch Ctrl-C")?,
            seccomp: !self.limits.no_seccomp,
            finish,
            dump_memory: self.dump_memory,
            dump_registers: self.dump_registers,
            peek: self.peek,
        };
        let _terminal = RawTerminal::enter().cannot("set up the terminal")?;
        Ok(tracer.around(|| pef::run(options))?.status())
    }
}

/// From the host's entropy, unless the user chose a number. `purpose` keeps two uses of that apart.
fn seed(chosen: Option<u64>, purpose: u8) -> Result<[u8; 32], Error> {
    let mut seed = [purpose; 32];
    match chosen {
        Some(number) => seed[..8].copy_from_slice(&number.to_le_bytes()),
        None => getrandom::fill(&mut seed).map_err(io::Error::other).cannot("get random bytes")?,
    }
    Ok(seed)
}

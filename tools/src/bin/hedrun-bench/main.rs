//! `cargo xtask bench`: one run, one table. Each figure stands beside a floor from the same run.

mod bare;
mod cells;
mod hedron;
mod pef;
mod process;
mod software_cpu;
mod table;
mod vcpu;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use table::Row;
use tempfile::TempDir;
use xtask::cargo;

/// Measure hedrun beside its floors, and print one table
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Options {
    /// The groups of rows to measure; all by default
    #[arg(value_parser = GROUPS.iter().map(|(name, ..)| *name).collect::<Vec<_>>())]
    groups: Vec<String>,
    /// A Hedron 7.0 kernel (hypervisor.elf32) to run the same guests on, under QEMU
    #[arg(long, value_name = "FILE")]
    kernel: Option<PathBuf>,
    /// How often to measure each row
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Be the bare KVM program that start-up is compared with
    #[arg(long, hide = true)]
    one_trap: bool,
    /// Print the times of the compute loops, for a run of this program under QEMU
    #[arg(long, hide = true)]
    time_loops: bool,
}

/// Whether a group's rows or their floors need KVM.
#[derive(PartialEq)]
enum Kvm {
    Needed,
    Optional,
}

type Group = (&'static str, Kvm, fn(&Bench) -> Result<Vec<Row>>);

const GROUPS: &[Group] = &[
    ("start", Kvm::Optional, hedron::start),
    ("hypercalls", Kvm::Optional, hedron::hypercalls),
    ("exits", Kvm::Needed, hedron::exits),
    ("compute", Kvm::Optional, hedron::compute),
    ("devices", Kvm::Optional, hedron::devices),
    ("switching", Kvm::Needed, hedron::switching),
    ("scale", Kvm::Optional, hedron::scale),
    ("traces", Kvm::Optional, hedron::traces),
    ("cells", Kvm::Needed, cells::rows),
    ("pef", Kvm::Optional, pef::all),
    ("vcpus", Kvm::Needed, vcpu::rows),
    ("soft", Kvm::Optional, software_cpu::loops),
    ("deterministic", Kvm::Optional, software_cpu::repeatable),
    // Last, because it makes this process larger, and a child's peak memory starts from that.
    ("linux", Kvm::Optional, software_cpu::linux),
];

/// What every group needs.
pub struct Bench {
    /// A release build.
    hedrun: PathBuf,
    kernel: Option<PathBuf>,
    has_kvm: bool,
    /// With 0, a group only names its rows.
    rounds: u32,
    folder: TempDir,
}

impl Bench {
    /// Writes a file that lasts for the run.
    fn file(&self, name: &str, bytes: &[u8]) -> Result<PathBuf> {
        let path = self.folder.path().join(name);
        std::fs::write(&path, bytes)?;
        Ok(path)
    }

    /// A copy of the binary, which a later build leaves alone.
    fn build_hedrun(folder: &TempDir, name: &str, options: &[&str]) -> Result<PathBuf> {
        let args = [&["build", "--release", "--package", "hedrun"], options].concat();
        let copy = folder.path().join(name);
        std::fs::copy(cargo::build_executable(&args, "hedrun")?, &copy)?;
        Ok(copy)
    }
}

fn main() -> ExitCode {
    let options = Options::parse();
    if options.time_loops {
        software_cpu::time_loops().iter().for_each(|(name, time)| println!("{name} {time}"));
        return ExitCode::SUCCESS;
    }
    let result = if options.one_trap { bare::one_trap() } else { run(options) };
    xtask::exit_code(result.map(|()| 0))
}

fn run(options: Options) -> Result<()> {
    if let Some(kernel) = &options.kernel {
        ensure!(kernel.is_file(), "there is no kernel at {}", kernel.display());
    }
    let folder = TempDir::new()?;
    let hedrun = Bench::build_hedrun(&folder, "hedrun", &[])?;
    let host_kvm = kvm_ioctls::Kvm::new().and_then(|kvm| kvm.create_vm()).map(drop);
    let Options { kernel, rounds, .. } = options;
    let mut bench = Bench { hedrun, kernel, has_kvm: host_kvm.is_ok(), rounds, folder };
    if let Err(error) = host_kvm {
        println!(
            "/dev/kvm is unusable: {error}. The rows that need it are not measured, and the others \
             use the software CPU.\n"
        );
    }
    // Each group is printed at once, so that a later failure loses nothing.
    print!("{}", table::HEADING);
    for (name, kvm, measure) in GROUPS {
        if options.groups.is_empty() || options.groups.iter().any(|wanted| wanted == name) {
            bench.rounds =
                if *kvm == Kvm::Needed && host_kvm.is_err() { 0 } else { options.rounds };
            let rows = measure(&bench).with_context(|| format!("cannot measure {name}"))?;
            print!("{}", table::markdown(&rows));
        }
    }
    Ok(())
}

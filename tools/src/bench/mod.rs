//! `cargo xtask bench`: one run, one table. Each figure stands beside a floor from the same run.

mod bare;
mod cells;
mod hedron;
mod pef;
mod process;
mod table;
mod vcpu;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
pub use bare::one_trap;
use table::Row;
use tempfile::TempDir;

use crate::cargo::{self, cargo};
use crate::command::CommandExt;

#[derive(clap::Args)]
pub struct Options {
    /// The groups of rows to measure; all by default
    #[arg(value_parser = GROUPS.iter().map(|(name, _)| *name).collect::<Vec<_>>())]
    groups: Vec<String>,
    /// A Hedron 7.0 kernel (hypervisor.elf32) to run the same guests on, under QEMU
    #[arg(long, value_name = "FILE")]
    kernel: Option<PathBuf>,
    /// How often to measure each row
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
}

type Group = (&'static str, fn(&Bench) -> Result<Vec<Row>>);

const GROUPS: &[Group] = &[
    ("start", hedron::start),
    ("hypercalls", hedron::hypercalls),
    ("compute", hedron::compute),
    ("devices", hedron::devices),
    ("crowded", hedron::crowded),
    ("scale", hedron::scale),
    ("traces", hedron::traces),
    ("cells", cells::rows),
    ("pef", pef::all),
    ("vcpus", vcpu::rows),
];

/// What every group needs.
pub struct Bench {
    /// A release build.
    hedrun: PathBuf,
    kernel: Option<PathBuf>,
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

pub fn run(options: Options) -> Result<()> {
    if cfg!(debug_assertions) {
        // The floors run in this program, and must not be slowed down by its profile.
        let again = ["run", "--quiet", "--release", "--package", "xtask", "--"];
        let directory = std::env::current_dir()?;
        return cargo(&again).args(std::env::args_os().skip(1)).current_dir(directory).run();
    }
    if let Some(kernel) = &options.kernel {
        ensure!(kernel.is_file(), "there is no kernel at {}", kernel.display());
    }
    let folder = TempDir::new()?;
    let hedrun = Bench::build_hedrun(&folder, "hedrun", &[])?;
    let bench = Bench { hedrun, kernel: options.kernel, rounds: options.rounds, folder };
    // Each group is printed at once, so that a later failure loses nothing.
    print!("{}", table::HEADING);
    for (name, measure) in GROUPS {
        if options.groups.is_empty() || options.groups.iter().any(|wanted| wanted == name) {
            let rows = measure(&bench).with_context(|| format!("cannot measure {name}"))?;
            print!("{}", table::markdown(&rows));
        }
    }
    Ok(())
}

//! `cargo xtask bench`: builds the benchmarks, and hands over to them.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};
use xtask::cargo;

const PROGRAM: &str = "hedrun-bench";

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Options {
    #[arg(allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

/// Returns only if they cannot be started.
pub fn run(options: Options) -> Result<u8> {
    // The floors run in that program, and must not be slowed down by its profile.
    let build = ["build", "--quiet", "--release", "--package=xtask", "--bin", PROGRAM];
    let program = cargo::build_executable(&build, PROGRAM)?;
    Err(Command::new(program).args(options.arguments).exec()).context("cannot start the benchmarks")
}

//! The rigs: a Debian kernel inside an emulator, where KVM works on any host. See `docs/testing.md`.

mod amd;
mod intel;
mod job;
mod relay;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum, value_parser};
use job::Job;
use xtask::packages;

#[derive(Clone, Copy, ValueEnum)]
pub enum Host {
    /// kvm_amd and vfio-pci inside QEMU, with all of this host's files
    Amd,
    /// kvm_intel inside Bochs, with busybox and the files that the command names
    Intel,
}

#[derive(Parser)]
pub struct Options {
    /// The kind of host that the rig is
    #[arg(long, value_enum, default_value = "amd")]
    pub host: Host,
    /// Number of CPUs [default: 2 for amd, 1 for intel]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..))]
    pub cpus: Option<u8>,
    /// RAM, with the suffix M or G [default: 2G for amd, 1G for intel]
    #[arg(long, value_name = "SIZE", value_parser = parse_mebibytes)]
    pub memory: Option<u32>,
    /// Load KVM with npt=0 or ept=0, so that it uses shadow page tables
    #[arg(long, visible_alias = "no-ept")]
    pub no_npt: bool,
    /// Another file or directory to take into the Intel rig
    #[arg(long, value_name = "PATH")]
    pub file: Vec<PathBuf>,
    /// More words for the command line of the rig's kernel
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    pub append: String,
    /// Stop with status 124 after this long, booting included
    #[arg(long, value_name = "SECONDS", default_value_t = 900)]
    pub timeout: u32,
}

impl Default for Options {
    fn default() -> Self {
        Self::parse_from(["rig"])
    }
}

/// Runs `command` in `directory`, relays its output and returns its exit status.
pub fn run(options: &Options, directory: &Path, command: &[OsString]) -> Result<u8> {
    packages::require(match options.host {
        Host::Amd => packages::FOR_THE_RIG,
        Host::Intel => packages::FOR_THE_INTEL_RIG,
    })?;
    ensure!(
        !["/dev", "/proc", "/sys"].iter().any(|own| directory.starts_with(own)),
        "the rig has its own /dev, /proc and /sys, so it cannot work in {}",
        directory.display()
    );
    let scratch = tempfile::tempdir().context("cannot create a temporary directory")?;
    let start = match options.host {
        Host::Amd => amd::start,
        Host::Intel => intel::start,
    };
    start(options, &Job { directory, command }, scratch.path())
        .context("cannot start the rig")?
        .finish(Duration::from_secs(options.timeout.into()), scratch)
}

fn parse_mebibytes(text: &str) -> Result<u32> {
    let size = match text.to_ascii_uppercase().split_at_checked(text.len().saturating_sub(1)) {
        Some((number, "M")) => number.parse::<u32>().ok(),
        Some((number, "G")) => number.parse::<u32>().ok().and_then(|gib| gib.checked_mul(1024)),
        _ => None,
    };
    size.filter(|&size| size >= 256).context("expected at least 256M, written like 512M or 2G")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_need_a_suffix_and_room_for_linux() {
        assert_eq!(parse_mebibytes("512M").unwrap(), 512);
        assert_eq!(parse_mebibytes("2g").unwrap(), 2048);
        for bad in ["", "G", "2048", "1M", "2é", "4194304G", "1G,slots=2"] {
            assert!(parse_mebibytes(bad).is_err(), "{bad}");
        }
    }
}

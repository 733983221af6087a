//! The rig: a Debian kernel inside QEMU's software CPU, where `kvm_amd` and `vfio-pci` work on any
//! host. See `docs/testing.md`.

mod initramfs;
mod qemu;

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::{Parser, value_parser};
use xtask::{kernel, packages};

const EDU_SLOT: u8 = 4;
const NVME_SLOT: u8 = 5;

#[derive(Parser)]
pub struct Options {
    /// Number of CPUs
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u8).range(1..))]
    cpus: u8,
    /// RAM, with the suffix M or G
    #[arg(long, value_name = "SIZE", default_value = "2G", value_parser = parse_mebibytes)]
    memory: u32,
    /// Load kvm_amd with npt=0, so that it uses shadow page tables
    #[arg(long)]
    no_npt: bool,
    /// Stop with status 124 after this long, booting included
    #[arg(long, value_name = "SECONDS", default_value_t = 900)]
    timeout: u32,
}

impl Options {
    pub fn with_timeout(timeout: u32) -> Self {
        Self { timeout, ..Self::default() }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::parse_from(["rig"])
    }
}

/// Runs `command` in `directory`, relays its output and returns its exit status.
pub fn run(options: &Options, directory: &Path, command: &[OsString]) -> Result<u8> {
    packages::require(packages::FOR_THE_RIG)?;
    ensure!(
        !["/dev", "/proc", "/sys"].iter().any(|own| directory.starts_with(own)),
        "the rig has its own /dev, /proc and /sys, so it cannot work in {}",
        directory.display()
    );
    let kernel = kernel::cached()?;
    let scratch = tempfile::tempdir().context("cannot create a temporary directory")?;
    let initramfs = initramfs::build(scratch.path(), &kernel, options, directory, command)
        .context("cannot build the rig's initramfs")?;
    qemu::run(options, &kernel.image, &initramfs, scratch)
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

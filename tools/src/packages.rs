//! The Debian packages that the tasks need.

use std::collections::BTreeSet;
use std::process::Command;

use anyhow::{Result, bail, ensure};

use crate::command::CommandExt;

pub const FOR_THE_RIG: &[&str] = &["qemu-system-x86", "busybox-static", "xz-utils", "zstd"];
pub const FOR_THE_INTEL_RIG: &[&str] = &[
    "bochs",
    "bochs-term",
    "bochsbios",
    "vgabios",
    "grub-pc-bin",
    "grub-common",
    "xorriso",
    "busybox-static",
    "xz-utils",
    "zstd",
];
pub const FOR_THE_TESTS: &[&str] =
    &["acpica-tools", "gcc-powerpc64le-linux-gnu", "make", "qemu-user", "gdb", "musl-tools"];

/// Fails, with the command that installs them, unless all of `packages` are installed.
pub fn require(packages: &[&str]) -> Result<()> {
    let missing = missing(packages)?;
    ensure!(
        missing.is_empty(),
        "packages are missing. Run: sudo apt-get update && sudo apt-get install {}",
        missing.join(" ")
    );
    Ok(())
}

/// Installs what is missing if that needs no password, and otherwise fails as `require` does.
pub fn install(packages: &[&str]) -> Result<()> {
    let missing = missing(packages)?;
    if missing.is_empty() {
        return Ok(());
    }
    let as_root: &[&str] = if Command::new("id").arg("-u").read_text()?.trim() == "0" {
        &["env"]
    } else if Command::new("sudo").args(["-n", "true"]).succeeds() {
        &["sudo", "-n", "env"]
    } else {
        return require(packages);
    };
    eprintln!("xtask: installing {}", missing.join(" "));
    let apt_get = || {
        let mut command = Command::new(as_root[0]);
        command.args(&as_root[1..]).args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-q"]);
        command
    };
    // One unreachable source fails the update, yet the others may have all that we need.
    if let Err(error) = apt_get().arg("update").run() {
        eprintln!("xtask: {error:#}; trying to install anyway");
    }
    apt_get().args(["install", "-y", "--no-install-recommends"]).args(missing).run()
}

fn missing<'a>(packages: &[&'a str]) -> Result<Vec<&'a str>> {
    if !Command::new("dpkg-query").arg("--version").succeeds() {
        bail!("this task needs Debian, for its kernel and for {}", packages.join(", "));
    }
    let is_installed = |package: &str| {
        Command::new("dpkg-query")
            .args(["--show", "--showformat=${db:Status-Status}\n", package])
            .read_text()
            .is_ok_and(|states| states.lines().any(|state| state == "installed"))
    };
    let wanted: BTreeSet<_> = packages.iter().copied().collect();
    Ok(wanted.into_iter().filter(|package| !is_installed(package)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_missing_packages_are_named() {
        let error = require(&["dpkg", "hedrun-no-such-package"]).unwrap_err().to_string();
        assert!(error.ends_with("apt-get install hedrun-no-such-package"), "{error}");
    }
}

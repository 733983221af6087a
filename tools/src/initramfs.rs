//! Archives for Linux to start from.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::command::CommandExt;

/// From `busybox-static`.
pub const BUSYBOX: &str = "/bin/busybox";

/// An archive of `/busybox`, the script `/init` and other files.
pub fn with_busybox(init: &str, files: &[(&str, &[u8])]) -> Result<Vec<u8>> {
    let staging = tempfile::tempdir().context("cannot create a temporary directory")?;
    let path = |name| staging.path().join(name);
    fs::copy(BUSYBOX, path("busybox")).with_context(|| format!("cannot copy {BUSYBOX}"))?;
    fs::write(path("init"), init)?;
    fs::set_permissions(path("init"), Permissions::from_mode(0o755))?;
    files.iter().try_for_each(|(name, bytes)| fs::write(path(name), bytes))?;
    archive(staging.path())
}

/// Packs the contents of `directory` in the format of an initramfs.
pub fn archive(directory: &Path) -> Result<Vec<u8>> {
    let script =
        format!("set -o pipefail; {BUSYBOX} find . -mindepth 1 | {BUSYBOX} cpio -o -H newc -R 0:0");
    Command::new(BUSYBOX).args(["sh", "-c", &script]).current_dir(directory).read()
}

//! Builds the initramfs of one run: busybox, the modules, `init.sh` and the command.

use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use xtask::command::CommandExt;

use super::kernel::Kernel;
use super::{EDU_SLOT, NVME_SLOT, Options};

/// From `busybox-static`.
const BUSYBOX: &str = "/bin/busybox";

/// Returns the path of the archive, inside `scratch`.
pub fn build(
    scratch: &Path,
    kernel: &Kernel,
    options: &Options,
    directory: &Path,
    command: &[OsString],
) -> Result<PathBuf> {
    let staging = scratch.join("staging");
    fs::create_dir(&staging)?;
    fs::copy(BUSYBOX, staging.join("busybox")).with_context(|| format!("cannot copy {BUSYBOX}"))?;
    fs::write(staging.join("init"), include_str!("init.sh"))?;
    fs::set_permissions(staging.join("init"), Permissions::from_mode(0o755))?;
    fs::write(staging.join("job"), job(options, directory, command))?;

    // Linux unpacks one archive after another.
    let path = scratch.join("initramfs");
    fs::write(&path, [fs::read(&kernel.modules)?, archive(&staging)?].concat())?;
    Ok(path)
}

/// Packs the contents of `directory` in the format of an initramfs.
pub fn archive(directory: &Path) -> Result<Vec<u8>> {
    let script =
        format!("set -o pipefail; {BUSYBOX} find . -mindepth 1 | {BUSYBOX} cpio -o -H newc -R 0:0");
    Command::new(BUSYBOX).args(["sh", "-c", &script]).current_dir(directory).read()
}

/// Shell code for `init.sh`: sets its variables, and sets `"$@"` to what it runs in the host's root.
fn job(options: &Options, directory: &Path, command: &[OsString]) -> Vec<u8> {
    let [edu, nvme] = [EDU_SLOT, NVME_SLOT].map(|slot| format!("0000:00:{slot:02x}.0"));
    let mut words: Vec<OsString> =
        vec!["/usr/bin/env".into(), "-i".into(), "-C".into(), directory.into(), "--".into()];
    // The host's TMPDIR may be read-only in the rig.
    let inherited = std::env::vars_os().filter(|(name, _)| name != "TMPDIR");
    words.extend(inherited.map(|(name, value)| OsString::from_iter([name, "=".into(), value])));
    words.extend([
        "HEDRUN_RIG=1".into(),
        format!("HEDRUN_RIG_EDU={edu}").into(),
        format!("HEDRUN_RIG_NVME={nvme}").into(),
    ]);
    // `env` would take a program with `=` in its name for a variable.
    words.extend(["/bin/sh", "-c", r#"exec "$@""#, "rig"].map(OsString::from));
    words.extend_from_slice(command);

    let npt = u8::from(!options.no_npt);
    let mut script = format!("npt={npt}\nvfio_devices='{edu} {nvme}'\nset --").into_bytes();
    for word in words {
        script.push(b' ');
        script.extend(quote(&word));
    }
    script.push(b'\n');
    script
}

fn quote(word: &OsStr) -> Vec<u8> {
    let pieces: Vec<_> = word.as_bytes().split(|&byte| byte == b'\'').collect();
    [b"'", &pieces.join(&br"'\''"[..])[..], b"'"].concat()
}

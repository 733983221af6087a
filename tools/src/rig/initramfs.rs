//! Builds the initramfs of one run: busybox, the modules, `init.sh` and the command.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use xtask::initramfs;
use xtask::kernel::Kernel;

use super::{EDU_SLOT, NVME_SLOT, Options};

/// Returns the path of the archive, inside `scratch`.
pub fn build(
    scratch: &Path,
    kernel: &Kernel,
    options: &Options,
    directory: &Path,
    command: &[OsString],
) -> Result<PathBuf> {
    let job = job(options, directory, command);
    let own = initramfs::with_busybox(include_str!("init.sh"), &[("job", &job)])?;
    // Linux unpacks one archive after another.
    let path = scratch.join("initramfs");
    fs::write(&path, [fs::read(&kernel.modules)?, own].concat())?;
    Ok(path)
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

//! A boot of Debian's Linux that computes a few things, for a guest test and the benchmarks.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::command::CommandExt;
use crate::initramfs::{self, BUSYBOX};
use crate::{kernel, packages};

/// Leaves out what QEMU has and the example VMM lacks, so that Linux does the same on both.
pub const COMMAND_LINE: &str = "console=ttyS0 acpi=off pci=off nolapic i8042.noaux i8042.nokbd \
                                reboot=k panic=-1 cryptomgr.notests";
const WORKLOAD: &str = include_str!("workload.sh");

pub struct Linux {
    /// As Debian ships it.
    pub bz_image: PathBuf,
    pub initrd: PathBuf,
    /// What the workload prints on the host.
    expected: String,
}

impl Linux {
    /// Fetches the kernel if need be, and writes the initrd into `directory`.
    pub fn prepare(directory: &Path) -> Result<Self> {
        packages::require(packages::FOR_THE_RIG)?;
        let initrd = directory.join("initrd");
        let files = [("workload", WORKLOAD.as_bytes())];
        fs::write(&initrd, initramfs::with_busybox(include_str!("init.sh"), &files)?)?;
        let expected =
            Command::new(BUSYBOX).args(["sh", "-c", WORKLOAD, "sh", BUSYBOX]).read_text()?;
        Ok(Self { bz_image: kernel::cached()?.image, initrd, expected })
    }

    /// Writes the ELF file that is packed in the bzImage beside the initrd.
    pub fn vmlinux(&self) -> Result<PathBuf> {
        let image = fs::read(&self.bz_image)?;
        let payload = payload(&image).context("the kernel is no bzImage")?;
        let unpacker = match payload {
            [0xfd, b'7', ..] => "xz",
            [0x28, 0xb5, ..] => "zstd",
            _ => bail!("the kernel is packed with neither xz nor zstd"),
        };
        let mut packed = tempfile::tempfile()?;
        packed.write_all(payload)?;
        packed.rewind()?;
        let path = self.initrd.with_file_name("vmlinux");
        Command::new(unpacker).arg("-dc").stdin(packed).stdout(File::create(&path)?).run()?;
        Ok(path)
    }

    /// Fails unless the console shows the results that the host gets.
    pub fn check(&self, console: &str) -> Result<()> {
        let lines = console.lines().map(|line| line.trim_end());
        let results: Vec<_> = lines.filter_map(|line| line.strip_prefix("result: ")).collect();
        ensure!(
            !results.is_empty() && results.iter().copied().eq(self.expected.lines()),
            "expected the results\n{}but Linux printed\n{console}",
            self.expected
        );
        Ok(())
    }
}

/// By Linux's `Documentation/arch/x86/boot.rst`.
fn payload(image: &[u8]) -> Option<&[u8]> {
    const SETUP_SECTS: usize = 0x1f1;
    const PAYLOAD_OFFSET: usize = 0x248;
    const PAYLOAD_LENGTH: usize = 0x24c;
    let field = |at| Some(u32::from_le_bytes(*image.get(at..)?.first_chunk()?) as usize);
    let start = 512 * (1 + usize::from(*image.get(SETUP_SECTS)?)) + field(PAYLOAD_OFFSET)?;
    // The last four bytes are the unpacked size.
    image.get(start..)?.get(..field(PAYLOAD_LENGTH)?.checked_sub(4)?)
}

//! `hedrun pef keygen` and `hedrun pef seal`.

use std::ffi::OsString;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use clap::Args;
use hypercall_engine::pef::esm::{self, MAX_BLOB_SIZE, MachineKey, Plan, PublicKey};

use super::values::{self, MAX_MEMORY};
use super::{files, seed};
use crate::error::{Context, Error};
use crate::message::say;
use crate::pef::{PefError, Program};

/// What is sealed together with the kernel.
#[derive(Args)]
pub struct Payload {
    /// The guest's command line
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    cmdline: Option<OsString>,
    /// The guest's initial RAM disk
    #[arg(long, value_name = "FILE")]
    initrd: Option<PathBuf>,
    /// Seal a file that the secure guest can read with UV_ESMB_GET_FILE. Repeatable
    #[arg(long = "secret", value_name = "NAME=FILE", value_parser = values::secret)]
    secrets: Vec<(String, PathBuf)>,
}

pub struct Contents {
    pub bootargs: Vec<u8>,
    pub initrd: Option<Vec<u8>>,
    pub secrets: Vec<(String, Vec<u8>)>,
}

impl Payload {
    pub fn read(self, memory: u64) -> Result<Contents, Error> {
        let initrd = self.initrd.map(|path| files::read(&path, memory, "the guest's memory"));
        let secrets = self.secrets.into_iter().map(|(name, path)| {
            files::read(&path, MAX_BLOB_SIZE, "an ESM blob").map(|bytes| (name, bytes))
        });
        Ok(Contents {
            bootargs: self.cmdline.unwrap_or_default().into_vec(),
            initrd: initrd.transpose()?,
            secrets: secrets.collect::<Result<_, _>>()?,
        })
    }
}

impl Contents {
    pub fn seal(
        &self,
        kernel: &Program,
        machines: &[PublicKey],
        seed: [u8; 32],
    ) -> Result<Vec<u8>, PefError> {
        let plan = Plan {
            machines,
            kernel_base: kernel.base,
            kernel: &kernel.bytes,
            bootargs: &self.bootargs,
            initrd: self.initrd.as_deref(),
            rtas: None,
            files: &self.secrets,
        };
        Ok(esm::seal(&plan, seed)?)
    }
}

#[derive(Args)]
pub struct Keygen {
    /// Where the private key goes. The public one goes to FILE.pub. Neither may exist
    file: PathBuf,
}

impl Keygen {
    pub fn execute(self) -> Result<(), Error> {
        let key = MachineKey::generate(seed(None, 0)?);
        let public = self.file.with_added_extension("pub");
        write_new(&self.file, key.to_file().as_bytes(), 0o600)?;
        write_new(&public, key.public().to_file().as_bytes(), 0o644).inspect_err(|_| {
            let _ = fs::remove_file(&self.file);
        })?;
        say!("wrote {} and {}", files::name(&self.file), files::name(&public));
        Ok(())
    }
}

#[derive(Args)]
pub struct Seal {
    /// A statically linked ppc64le ELF file
    guest: PathBuf,
    /// The key of a machine that may run the guest. The public one is enough. Repeatable
    #[arg(long = "key", value_name = "FILE", required = true)]
    keys: Vec<PathBuf>,
    /// Where the blob goes. It replaces only another blob
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    payload: Payload,
}

impl Seal {
    pub fn execute(self) -> Result<(), Error> {
        let kernel = files::program(&self.guest, MAX_MEMORY, "Link it lower")?;
        let keys = self.keys.iter().map(|path| files::public_key(path));
        let keys: Vec<_> = keys.collect::<Result<_, _>>()?;
        let blob = self.payload.read(MAX_MEMORY)?.seal(&kernel, &keys, seed(None, 0)?)?;
        if kernel.entry != kernel.base {
            say!(
                "warning: UV_ESM restarts the guest at its lowest address, {:#x}, and not at its \
                 entry point, {:#x}",
                kernel.base,
                kernel.entry
            );
        }
        let has_data = fs::metadata(&self.output).is_ok_and(|it| it.is_file() && it.len() > 0);
        if has_data && files::blob(&self.output).is_err() {
            let file = files::name(&self.output);
            return Err(PefError::WouldOverwrite { file, what: "an ESM blob" }.into());
        }
        fs::write(&self.output, blob).cannot(format_args!("write {}", files::name(&self.output)))
    }
}

/// Leaves no half-written file behind.
fn write_new(path: &Path, bytes: &[u8], mode: u32) -> Result<(), Error> {
    let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
    let written = file.and_then(|mut file| {
        file.write_all(bytes).and_then(|()| file.sync_all()).inspect_err(|_| {
            let _ = fs::remove_file(path);
        })
    });
    written.cannot(format_args!("create {}", files::name(path)))
}

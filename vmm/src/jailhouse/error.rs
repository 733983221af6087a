//! What can be wrong with the files of a cell.

use hypercall_engine::jailhouse::Refusal;
use hypercall_engine::jailhouse::config::{ConfigError, Name};
use thiserror::Error;

/// Each `file` is fit to print.
#[derive(Debug, Error)]
pub enum CellError {
    #[error("cannot use {file}: {source}")]
    Config { file: String, source: ConfigError },
    #[error("cannot use {file}: it has more than {limit} bytes, which no configuration has")]
    Huge { file: String, limit: u64 },
    #[error("cannot use the system configuration: {0}")]
    System(Refusal),
    #[error("cannot create cell \"{cell}\": {refusal}")]
    Create { cell: Name, refusal: Refusal },
    #[error("cannot load {file}: it is empty")]
    Empty { file: String },
    #[error(
        "cannot load {file}: it is an ELF file, and a cell starts a flat image. Convert it with \
         `objcopy -O binary`"
    )]
    Elf { file: String },
    #[error(
        "cannot load {file}: its {size} bytes at {address:#x} fit no writable, loadable region of cell \
         \"{cell}\", which has {regions}"
    )]
    Misfit { file: String, size: u64, address: u64, cell: Name, regions: String },
    #[error("the machine has ended")]
    Ended,
    #[error("cannot boot {file}: {why}")]
    Linux { file: String, why: String },
}

impl From<CellError> for crate::error::Error {
    fn from(error: CellError) -> Self {
        Self::Input(Box::new(error))
    }
}

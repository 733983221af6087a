//! Why a guest could not be sealed or started.

use hypercall_engine::pef::esm::{BlobError, KeyError, SealError};
use thiserror::Error;

use crate::size::Size;

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum ElfProblem {
    #[error("it is not an ELF file")]
    NotElf,
    #[error("it is not for 64-bit little-endian POWER. Build it with powerpc64le-linux-gnu-gcc")]
    OtherArchitecture,
    #[error("it is not an executable with fixed addresses. Link it with `-static -no-pie`")]
    NotExecutable,
    #[error("it is truncated or damaged: {0} cannot be read")]
    Damaged(&'static str),
    #[error("it has no loadable segment")]
    NoSegment,
    #[error("two of its segments overlap at {0:#x}")]
    Overlap(u64),
    #[error(
        "its segment at {address:#x} does not end within the {limit} that it may use. {advice}"
    )]
    TooHigh { address: u64, limit: Size, advice: &'static str },
    #[error("its entry point, {0:#x}, is not an instruction of it")]
    BadEntry(u64),
}

/// File names in it are printable already.
#[derive(Debug, Error)]
pub enum PefError {
    #[error("cannot load {file}: {problem}")]
    Elf { file: String, problem: ElfProblem },
    #[error("{file} {problem}")]
    Key { file: String, problem: KeyError },
    #[error("the ESM blob {file} {problem}")]
    Blob { file: String, problem: BlobError },
    #[error("{file} is larger than {limit}, the limit for {what}")]
    TooLarge { file: String, limit: Size, what: &'static str },
    #[error(
        "the guest, its device tree, blob and initrd need {needed}, and it has {memory}. \
         Raise --memory"
    )]
    DoesNotFit { needed: Size, memory: Size },
    #[error("cannot seal: {0}")]
    Seal(#[from] SealError),
    #[error("{file} exists and is not {what}, so it is left as it is. Choose another name")]
    WouldOverwrite { file: String, what: &'static str },
}

impl From<PefError> for crate::error::Error {
    fn from(error: PefError) -> Self {
        Self::Input(Box::new(error))
    }
}

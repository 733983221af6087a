//! Why a guest could not be sealed or started.

use hypercall_engine::pef::esm::{BlobError, KeyError, SealError};
use thiserror::Error;

use super::load::ElfProblem;
use crate::size::Size;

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

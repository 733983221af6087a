//! Why hedrun itself could not go on. A guest's mistakes are never errors of this kind.

use std::io;

use thiserror::Error;

use crate::hedron::BootError;
use crate::image::ImageError;
use crate::jailhouse::CellError;
use crate::pef::PefError;
use hedrun_kvm::KvmError;

#[derive(Debug, Error)]
pub enum Error {
    #[error(transparent)]
    Image(#[from] ImageError),
    #[error(transparent)]
    Boot(#[from] BootError),
    #[error(transparent)]
    Cell(#[from] CellError),
    #[error(transparent)]
    Kvm(#[from] KvmError),
    #[error(transparent)]
    Pef(#[from] PefError),
    #[error(transparent)]
    Passthrough(#[from] hedrun_devices::vfio::Error),
    #[error("cannot {action}: {source}")]
    Host { action: String, source: io::Error },
    /// A mistake on the command line that its parser cannot see.
    #[error("{0}")]
    Usage(String),
    /// What a machine behind a control socket could not do, in its own words.
    #[error("{0}")]
    Remote(String),
    #[error("a thread of hedrun panicked, which is a bug in hedrun: please report it")]
    Panicked,
}

pub trait Context<T> {
    /// Names what failed, in words that follow "cannot".
    fn cannot(self, action: impl ToString) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn cannot(self, action: impl ToString) -> Result<T, Error> {
        self.map_err(|source| Error::Host { action: action.to_string(), source: source.into() })
    }
}

//! Why hedrun itself could not go on. A guest's mistakes are never errors of this kind.

use std::io;

use thiserror::Error;

use crate::image::ImageError;
use hedrun_kvm::KvmError;

#[derive(Debug, Error)]
pub enum Error {
    #[error(transparent)]
    Image(#[from] ImageError),
    /// A machine cannot use the files that it was given. Each machine has its own type for why.
    #[error(transparent)]
    Input(Box<dyn std::error::Error + Send + Sync>),
    #[error(transparent)]
    Kvm(#[from] KvmError),
    #[error(transparent)]
    Passthrough(#[from] hedrun_devices::vfio::Error),
    #[error("cannot {action}: {source}{}", advice(source))]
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

fn advice(error: &io::Error) -> &'static str {
    if error.raw_os_error() == Some(libc::EMFILE) { ". Allow more with `ulimit -n`" } else { "" }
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

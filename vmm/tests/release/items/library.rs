//! `hedrun`.

use std::ffi::OsString;
use std::fmt::Debug;
use std::path::PathBuf;
use std::process::ExitCode;

use hedrun::{Error, Outcome, Roottask};

const _: fn() -> ExitCode = hedrun::main;

implements!(Roottask: Clone, Debug, Send, Sync);
const _: fn(&Roottask) -> Result<Outcome, Error> = Roottask::run;
fn roottask(
    path: impl Into<PathBuf>,
    options: impl IntoIterator<Item = impl Into<OsString>>,
    argument: impl Into<OsString>,
) -> Roottask {
    Roottask::new(path).options(options).arg(argument)
}

implements!(Outcome: Clone, Debug, Send, Sync);
fields!(Outcome { status: u8, console: String });

implements!(Error: Send, Sync, std::error::Error);

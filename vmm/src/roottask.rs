//! Running a roottask from Rust.

use std::ffi::OsString;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, thread};

use crate::cli;
use crate::error::{self, Context};

/// What a test keeps of a guest's console.
const CONSOLE_LIMIT: u64 = 64 << 20;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

/// A roottask and its machine. It runs inside the calling process, and several can run at once.
///
/// ```no_run
/// let outcome = hedrun::Roottask::new("roottask.elf").options(["--cpus", "2"]).arg("quick").run()?;
/// assert_eq!(outcome.status, 0);
/// assert!(outcome.console.contains("all passed"));
/// # Ok::<(), hedrun::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Roottask {
    path: PathBuf,
    options: Vec<OsString>,
    args: Vec<OsString>,
}

/// How a run ended. Warnings, and the report on a guest that failed, go to standard error.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// As for `hedrun run`: the guest's own, 123 if it can never run again, or 124 for a timeout.
    pub status: u8,
    /// What the guest wrote to COM1, with U+FFFD for what is not UTF-8.
    pub console: String,
}

/// Why hedrun could not run a roottask: a bad file or option, or an error of the host.
#[derive(thiserror::Error)]
#[error(transparent)]
pub struct Error(error::Error);

/// The message, because that is what `unwrap` and a test's `?` show.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Roottask {
    /// `path` is a statically linked x86-64 ELF file.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), options: Vec::new(), args: Vec::new() }
    }

    /// Adds options of `hedrun run`, a word each. Here `--timeout` is 60 unless it is given.
    pub fn options(mut self, words: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.options.extend(words.into_iter().map(Into::into));
        self
    }

    /// Adds a word to the roottask's command line.
    pub fn arg(mut self, word: impl Into<OsString>) -> Self {
        self.args.push(word.into());
        self
    }

    /// Runs it to its end, with no console input. More than 64 MiB of output is an error.
    pub fn run(&self) -> Result<Outcome, Error> {
        self.capture().map_err(Error)
    }

    fn capture(&self) -> Result<Outcome, error::Error> {
        let path = PathBuf::from(".").join(&self.path).into();
        let words = [&[path][..], &self.options, &["--".into()], &self.args].concat();
        let run = cli::Run::from_words(words).map_err(error::Error::Usage)?;
        let (reader, writer) = io::pipe().cannot("create a pipe")?;
        let collect = move || {
            let mut bytes = Vec::new();
            match reader.take(CONSOLE_LIMIT + 1).read_to_end(&mut bytes)? as u64 {
                ..=CONSOLE_LIMIT => Ok(bytes),
                _ => Err(io::Error::other("the guest printed more than 64 MiB")),
            }
        };
        let collector = thread::Builder::new().spawn(collect).cannot("start a thread")?;
        let status = run.execute_embedded(OwnedFd::from(writer).into(), DEFAULT_TIMEOUT);
        let bytes = collector.join().map_err(|_| error::Error::Panicked)?;
        let console = String::from_utf8_lossy(&bytes.cannot("keep the console")?).into_owned();
        Ok(Outcome { status: status?, console })
    }
}

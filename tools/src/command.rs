//! Runs other programs, with errors that name them.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

pub trait CommandExt {
    /// Runs with our own output streams, and fails unless the program succeeds.
    fn run(&mut self) -> Result<()>;
    /// Returns standard output. Standard error, unless redirected, is shown only on failure.
    fn read(&mut self) -> Result<Vec<u8>>;
    /// As `read`, for text.
    fn read_text(&mut self) -> Result<String>;
    /// Runs silently. A missing program counts as a failure.
    fn succeeds(&mut self) -> bool;
}

impl CommandExt for Command {
    fn run(&mut self) -> Result<()> {
        let status = self.status().with_context(|| format!("cannot start `{}`", describe(self)))?;
        ensure!(status.success(), "`{}` failed ({status})", describe(self));
        Ok(())
    }

    fn read(&mut self) -> Result<Vec<u8>> {
        let output = self.output().with_context(|| format!("cannot start `{}`", describe(self)))?;
        ensure!(
            output.status.success(),
            "`{}` failed ({})\n{}",
            describe(self),
            output.status,
            String::from_utf8_lossy(&output.stderr).trim_end()
        );
        Ok(output.stdout)
    }

    fn read_text(&mut self) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.read()?).into_owned())
    }

    fn succeeds(&mut self) -> bool {
        self.stdin(Stdio::null()).read().is_ok()
    }
}

fn describe(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ")
}

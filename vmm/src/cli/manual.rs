//! `hedrun completions` and `hedrun man`.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use clap::{Args, Command};
use clap_complete::Shell;

use crate::error::{Context, Error};
use crate::message::Printable;

#[derive(Args)]
pub struct Completions {
    shell: Shell,
}

#[derive(Args)]
pub struct Man {
    /// Write a page for each command into this directory, such as ~/.local/share/man/man1
    directory: Option<PathBuf>,
}

impl Completions {
    pub fn execute(self, mut command: Command) -> Result<u8, Error> {
        // The generator panics if it cannot write.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, "hedrun", &mut script);
        io::stdout().write_all(&script).cannot("write to standard output")?;
        Ok(0)
    }
}

impl Man {
    pub fn execute(self, command: Command) -> Result<u8, Error> {
        match self.directory {
            Some(directory) => fs::create_dir_all(&directory)
                .and_then(|()| clap_mangen::generate_to(command, &directory))
                .cannot(format_args!("write into {}", Printable(directory.display())))?,
            None => clap_mangen::Man::new(command.disable_help_subcommand(true))
                .render(&mut io::stdout())
                .cannot("write to standard output")?,
        }
        Ok(0)
    }
}

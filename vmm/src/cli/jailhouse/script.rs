//! Shell scripts as people save them. A shell takes a carriage return or a byte-order mark for part
//! of a word.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::{env, io, process};

use clap::Args;

use crate::error::{Context, Error};
use crate::message::Printable;
use crate::size::Size;
use crate::text;

/// The shell gets the text as one argument, which Linux limits to 128 KiB.
const LONGEST: Size = Size(64 << 10);
/// On the script's first line, so that the shell's line numbers stay right.
const DEFINITION: &str = r#"jailhouse() { "$HEDRUN_PROGRAM" jailhouse "$@"; }; "#;

#[derive(Args)]
pub struct Script {
    file: PathBuf,
    /// The script's own arguments
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

impl Script {
    /// Returns only if the shell cannot be started.
    pub fn execute(self, socket: Option<PathBuf>) -> Result<u8, Error> {
        let name = Printable(self.file.display());
        let text = read(&self.file).cannot(format_args!("read {name}"))?;
        let first_line = text.lines().next().unwrap_or_default();
        let shell =
            if first_line.starts_with("#!") && first_line.contains("bash") { "bash" } else { "sh" };
        let mut command = process::Command::new(shell);
        command.args(["-c", &format!("{DEFINITION}{text}")]).arg(&self.file).args(&self.arguments);
        command.env("HEDRUN_PROGRAM", env::current_exe().cannot("find hedrun's own file")?);
        command.envs(socket.map(|socket| ("HEDRUN_SOCKET", socket)));
        Err(command.exec()).cannot(format_args!("run {name} with {shell}"))
    }
}

fn read(path: &Path) -> io::Result<String> {
    let bytes = text::read_file(path, LONGEST)?;
    if bytes.contains(&0) || str::from_utf8(&bytes).is_err() {
        return Err(io::Error::other("it is not Unicode text. Save it as UTF-8"));
    }
    // With old line ends of a Mac, all would be one line, and most likely a comment.
    Ok(text::normalize(&bytes).replace('\r', "\n"))
}

/// A word of a script that a shell has read as it was saved.
pub fn tidy(word: &OsStr) -> OsString {
    let bytes = word.as_bytes();
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    OsStr::from_bytes(bytes.strip_suffix(b"\r").unwrap_or(bytes)).into()
}

/// Leaves the command lines of hedrun's other commands as they are.
pub fn tidy_command_line(words: Vec<OsString>) -> Vec<OsString> {
    if words.get(1).is_none_or(|command| tidy(command) != "jailhouse") {
        return words;
    }
    words.iter().filter(|word| *word != "\r").map(|word| tidy(word)).collect()
}

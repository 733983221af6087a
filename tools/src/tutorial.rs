//! Follows `docs/tutorial.md` word for word.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use xtask::cargo;

/// Stands for any text in the output of a command.
const ELLIPSIS: &str = "...";

/// A block of Rust is saved under the name in its first line. In a `console` block, each command is
/// followed by lines that it must print.
pub fn follow(path: &OsStr) -> Result<()> {
    let page = fs::read_to_string(cargo::workspace_root().join("docs/tutorial.md"))?;
    let folder = tempfile::tempdir()?;
    let mut commands = 0;
    for block in page.split("```").skip(1).step_by(2) {
        let (language, text) = block.split_once('\n').context("an empty block")?;
        if language == "rust" {
            let name = text.lines().next().and_then(|line| line.strip_prefix("// "));
            fs::write(folder.path().join(name.context("a block of Rust names no file")?), text)?;
        } else if language == "console" {
            for step in format!("\n{text}").split("\n$ ").skip(1) {
                let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
                check(command, expected, folder.path(), path)?;
                commands += 1;
            }
        }
    }
    ensure!(commands > 0, "the tutorial has no command");
    Ok(())
}

fn check(command: &str, expected: &str, folder: &Path, path: &OsStr) -> Result<()> {
    let mut shell = Command::new("bash");
    shell.args(["-c", &format!("({command}) 2>&1")]).current_dir(folder).env("PATH", path);
    let output = shell.env("HEDRUN_SOURCE", cargo::workspace_root()).output()?;
    let text = String::from_utf8_lossy(&output.stdout);
    let is_meant_to_fail = expected.contains("panicked");
    ensure!(output.status.success() != is_meant_to_fail, "`{command}`: {}\n{text}", output.status);
    let mut rest = &*text;
    for piece in expected.lines().flat_map(|line| line.split(ELLIPSIS)).map(str::trim) {
        let after = rest.split_once(piece).map(|(_, after)| after);
        rest = after.with_context(|| format!("`{command}` has not printed `{piece}`:\n{text}"))?;
    }
    Ok(())
}

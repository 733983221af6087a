//! Checks `examples/roottask`, which is a workspace of its own so that it can be copied.

use std::path::Path;
use std::{env, fs};

use anyhow::{Result, ensure};
use xtask::cargo::{self, cargo};
use xtask::command::CommandExt;

/// Also runs it, with the `hedrun` in this directory.
pub fn check(hedrun_directory: &Path) -> Result<()> {
    let directory = cargo::workspace_root().join("examples/roottask");
    cargo(&["fmt", "--check"]).current_dir(&directory).run()?;
    cargo(&["clippy", "--bins", "--tests", "--", "-D", "warnings"])
        .current_dir(&directory)
        .run()?;
    let path = env::var_os("PATH").unwrap_or_default();
    let path =
        env::join_paths([hedrun_directory.into()].into_iter().chain(env::split_paths(&path)))?;
    let console = cargo(&["run"]).current_dir(&directory).env("PATH", &path).read_text()?;
    let expected = fs::read_to_string(directory.join("roottask.expected"))?;
    ensure!(console.trim_end() == expected.trim_end(), "it printed:\n{console}");
    cargo(&["test"]).current_dir(&directory).env("PATH", &path).run()?;
    crate::tutorial::follow(&path)
}

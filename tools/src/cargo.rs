//! Asks cargo about the workspace.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::command::CommandExt;

pub fn workspace_root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("this package lies inside the workspace")
}

/// `cargo ARGS`, in the workspace's root.
pub fn cargo(args: &[&str]) -> Command {
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.args(args).current_dir(workspace_root());
    command
}

pub fn target_directory() -> Result<PathBuf> {
    Ok(metadata()?["target_directory"].as_str().context("cargo names no target directory")?.into())
}

/// The names of the workspace's integration tests.
pub fn integration_tests() -> Result<Vec<String>> {
    Ok(items(&metadata()?["packages"])
        .flat_map(|package| items(&package["targets"]))
        .filter(|target| target["kind"][0] == "test")
        .filter_map(|target| target["name"].as_str().map(String::from))
        .collect())
}

/// Runs a cargo command that builds, and returns the executable of the target called `name`.
pub fn build_executable(args: &[&str], name: &str) -> Result<PathBuf> {
    cargo(args)
        .arg("--message-format=json-render-diagnostics")
        .stderr(Stdio::inherit())
        .read_text()?
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line).ok())
        .filter(|message| message["target"]["name"] == name)
        .find_map(|message| message["executable"].as_str().map(PathBuf::from))
        .with_context(|| format!("cargo built no executable called `{name}`"))
}

fn metadata() -> Result<Value> {
    let json = cargo(&["metadata", "--no-deps", "--format-version=1"]).read()?;
    serde_json::from_slice(&json).context("cannot parse cargo's metadata")
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

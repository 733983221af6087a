//! The files that a command needs in the Intel rig, which cannot see the host's.

use std::ffi::OsStr;
use std::fs;
use std::path::{Component, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use xtask::command::CommandExt;

use crate::rig::job::Job;

/// Copies into `root`, under their own paths: `extra`, each word of the command that names a file,
/// and the libraries of all programs among them.
pub fn gather(root: &Path, job: &Job<'_>, extra: &[PathBuf]) -> Result<()> {
    fs::create_dir_all(inside(root, job.directory)?)?;
    let named = job.command.iter().map(|word| job.directory.join(word));
    let extra = extra.iter().map(|path| job.directory.join(path));
    named.filter(|path| path.is_file()).chain(extra).try_for_each(|path| {
        copy(root, &path).with_context(|| format!("cannot take {} into the rig", path.display()))
    })
}

/// Where `path` is below `root`. Makes the directories that it leads through.
fn inside(root: &Path, path: &Path) -> Result<PathBuf> {
    let mut inside = root.to_owned();
    for component in path.components() {
        fs::create_dir_all(&inside)?;
        match component {
            Component::Normal(name) => inside.push(name),
            Component::ParentDir if inside != root => drop(inside.pop()),
            _ => {}
        }
    }
    Ok(inside)
}

fn copy(root: &Path, path: &Path) -> Result<()> {
    let target = inside(root, path)?;
    if path.is_dir() {
        fs::create_dir_all(&target)?;
        return fs::read_dir(path)?.try_for_each(|entry| copy(root, &entry?.path()));
    }
    if !target.exists() {
        fs::copy(path, target)?;
        // It fails for all but dynamically linked programs.
        let listing = Command::new("ldd").arg(path).read_text().unwrap_or_default();
        libraries(&listing).try_for_each(|library| copy(root, library))?;
    }
    Ok(())
}

fn libraries(listing: &str) -> impl Iterator<Item = &Path> {
    let words = listing.split_whitespace().filter(|word| word.starts_with('/'));
    words.map(OsStr::new).map(Path::new)
}

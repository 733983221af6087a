//! Fetches Debian's kernel and keeps the few files that the rig and the Linux guest need.

mod modules;

use std::ffi::OsString;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::command::CommandExt;
use crate::{cargo, initramfs};

/// Newer releases split the image and the modules into packages of their own.
const KERNEL_PACKAGE_PREFIXES: [&str; 3] = ["linux-image-", "linux-binary-", "linux-modules-"];
const GENERIC: Flavour = Flavour {
    metapackage: "linux-image-amd64",
    modules: &[
        "virtio_pci",
        "virtio_console",
        "9pnet_virtio",
        "9p",
        "overlay",
        "kvm_amd",
        "vfio_iommu_type1",
        "vfio_pci",
    ],
};
/// It has fewer drivers, and so boots sooner.
const CLOUD: Flavour =
    Flavour { metapackage: "linux-image-cloud-amd64", modules: &["kvm_intel", "msr"] };

#[derive(Hash)]
struct Flavour {
    metapackage: &'static str,
    modules: &'static [&'static str],
}

pub struct Kernel {
    pub image: PathBuf,
    /// A cpio archive of `/modules`, whose files sort in the order to load them in.
    pub modules: PathBuf,
}

impl Kernel {
    fn in_directory(directory: &Path) -> Self {
        Self { image: directory.join("vmlinuz"), modules: directory.join("modules.cpio") }
    }
}

/// Returns the kernel kept in `target/rig`, fetching it first if need be.
pub fn cached() -> Result<Kernel> {
    cached_flavour(&GENERIC).context("cannot get Debian's kernel")
}

/// Like [`cached`], for the Intel rig.
pub fn cached_for_intel() -> Result<Kernel> {
    cached_flavour(&CLOUD).context("cannot get Debian's cloud kernel")
}

fn cached_flavour(flavour: &Flavour) -> Result<Kernel> {
    let cache = &cargo::target_directory()?.join("rig");
    fs::create_dir_all(cache).with_context(|| format!("cannot create {}", cache.display()))?;
    // Rigs that start together download once.
    let lock = File::create(cache.join("lock"))?;
    lock.lock()?;

    let mut hasher = DefaultHasher::new();
    flavour.hash(&mut hasher);
    let directory = cache.join(format!("kernel-{:016x}", hasher.finish()));
    if !directory.exists() {
        eprintln!("xtask: fetching Debian's kernel into {}", cache.display());
        let work = tempfile::tempdir_in(cache)?;
        fs::rename(fetch(flavour, work.path())?, &directory)?;
    }
    Ok(Kernel::in_directory(&directory))
}

/// Returns a directory inside `work` that holds a [`Kernel`].
fn fetch(flavour: &Flavour, work: &Path) -> Result<PathBuf> {
    let [downloads, tree, staging, result] =
        ["downloads", "tree", "staging", "result"].map(|name| work.join(name));
    for directory in [&downloads, &staging.join("modules"), &result] {
        fs::create_dir_all(directory)?;
    }
    if download(flavour.metapackage, &[], &downloads).is_err() {
        // The system's package lists are absent or stale. Lists of our own need no privilege.
        let options = private_lists(work)?;
        Command::new("apt-get").args(&options).arg("update").read()?;
        download(flavour.metapackage, &options, &downloads)?;
    }
    for package in fs::read_dir(&downloads)? {
        Command::new("dpkg-deb").arg("--extract").arg(package?.path()).arg(&tree).read()?;
    }

    let files = files_below(&tree)?;
    let kernel = Kernel::in_directory(&result);
    let image = files
        .iter()
        .find(|path| modules::file_name(path).starts_with("vmlinuz"))
        .context("the packages hold no vmlinuz")?;
    fs::copy(image, &kernel.image)?;
    for (index, module) in modules::in_load_order(&files, flavour.modules)?.iter().enumerate() {
        fs::write(staging.join(format!("modules/{index:03}-{}.ko", module.name)), &module.bytes)?;
    }
    fs::write(&kernel.modules, initramfs::archive(&staging)?)?;
    Ok(result)
}

fn private_lists(work: &Path) -> Result<Vec<OsString>> {
    let mut options = Vec::new();
    for (setting, name) in [("-oDir::State::Lists=", "lists"), ("-oDir::Cache=", "cache")] {
        fs::create_dir_all(work.join(name).join("partial"))?;
        options.push(OsString::from_iter([setting.as_ref(), work.join(name).as_os_str()]));
    }
    Ok(options)
}

fn download(metapackage: &str, apt_options: &[OsString], into: &Path) -> Result<()> {
    let mut packages = vec![metapackage.to_owned()];
    let mut visited = 0;
    while let Some(package) = packages.get(visited) {
        let listing = Command::new("apt-cache")
            .env("LC_ALL", "C")
            .args(apt_options)
            .args(["depends", package])
            .read_text()?;
        for dependency in kernel_dependencies(&listing) {
            if !packages.iter().any(|known| known == dependency) {
                packages.push(dependency.to_owned());
            }
        }
        visited += 1;
    }
    ensure!(
        packages.len() > 1,
        "apt knows no kernel behind {metapackage}; the rig needs Debian on amd64"
    );
    Command::new("apt-get")
        .args(apt_options)
        .arg("download")
        .args(&packages[1..])
        .current_dir(into)
        .read()?;
    Ok(())
}

fn kernel_dependencies(listing: &str) -> impl Iterator<Item = &str> {
    listing
        .lines()
        .filter_map(|line| line.trim().strip_prefix("Depends: "))
        .filter(|name| KERNEL_PACKAGE_PREFIXES.iter().any(|prefix| name.starts_with(prefix)))
}

/// Regular files only; links are not followed.
fn files_below(directory: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let kind = entry.file_type()?;
        if kind.is_dir() {
            files.extend(files_below(&entry.path())?);
        } else if kind.is_file() {
            files.push(entry.path());
        }
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_parts_of_the_kernel_are_followed() {
        let listing = "linux-image-7-amd64\n  Depends: kmod\n  Depends: linux-base\n  \
            Depends: linux-binary-7-amd64\n  Depends: linux-modules-7-amd64\n  \
            Conflicts: linux-image-7-amd64-unsigned\n";
        let found: Vec<_> = kernel_dependencies(listing).collect();
        assert_eq!(found, ["linux-binary-7-amd64", "linux-modules-7-amd64"]);
    }
}

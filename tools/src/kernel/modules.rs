//! Picks kernel modules, with their dependencies, out of an unpacked kernel package.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use object::{Object, ObjectSection};

use crate::command::CommandExt;

pub struct Module {
    /// With underscores for dashes, as the kernel spells it.
    pub name: String,
    /// Uncompressed.
    pub bytes: Vec<u8>,
}

/// Returns `wanted` and all they depend on, dependencies first. Built-in modules are left out.
pub fn in_load_order(files: &[PathBuf], wanted: &[&str]) -> Result<Vec<Module>> {
    let mut picker = Picker {
        paths: files.iter().filter_map(|path| Some((module_name(path)?, path.as_path()))).collect(),
        present: HashSet::new(),
        picked: Vec::new(),
    };
    for list in files.iter().filter(|path| file_name(path) == "modules.builtin") {
        let built_in = fs::read_to_string(list)?;
        picker.present.extend(built_in.lines().filter_map(|line| module_name(line.as_ref())));
    }
    wanted.iter().try_for_each(|name| picker.pick(name))?;
    Ok(picker.picked)
}

pub fn file_name(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

struct Picker<'a> {
    paths: HashMap<String, &'a Path>,
    present: HashSet<String>,
    picked: Vec<Module>,
}

impl Picker<'_> {
    fn pick(&mut self, name: &str) -> Result<()> {
        let name = name.replace('-', "_");
        if !self.present.insert(name.clone()) {
            return Ok(());
        }
        let path =
            self.paths.get(&name).with_context(|| format!("the kernel has no module {name}"))?;
        let bytes = decompress(path)?;
        for dependency in
            dependencies(&bytes).with_context(|| format!("cannot read the module {name}"))?
        {
            self.pick(&dependency)?;
        }
        self.picked.push(Module { name, bytes });
        Ok(())
    }
}

fn module_name(path: &Path) -> Option<String> {
    let (name, extensions) = file_name(path).split_once('.')?;
    (extensions == "ko" || extensions.starts_with("ko.")).then(|| name.replace('-', "_"))
}

fn decompress(path: &Path) -> Result<Vec<u8>> {
    let program = match path.extension().and_then(|extension| extension.to_str()) {
        Some("ko") => return Ok(fs::read(path)?),
        Some("xz") => "xz",
        Some("zst") => "zstd",
        Some("gz") => "gzip",
        _ => bail!("{} is compressed in an unknown way", path.display()),
    };
    Command::new(program).arg("-dc").arg(path).read()
}

fn dependencies(module: &[u8]) -> Result<Vec<String>> {
    let elf = object::File::parse(module)?;
    let info = elf.section_by_name(".modinfo").context("it has no .modinfo section")?.data()?;
    Ok(String::from_utf8_lossy(info)
        .split('\0')
        .filter_map(|field| field.strip_prefix("depends="))
        .flat_map(|names| names.split_terminator(','))
        .map(String::from)
        .collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Assembles a module that has nothing but dependencies, and compresses it if asked to.
    fn module(directory: &Path, file: &str, depends: &str, compressor: Option<&str>) -> PathBuf {
        let (source, object, path) =
            (directory.join("m.s"), directory.join("m.o"), directory.join(file));
        let text =
            format!(".section .modinfo\n.asciz \"license=MIT\"\n.asciz \"depends={depends}\"\n");
        fs::write(&source, text).unwrap();
        Command::new("cc").arg("-c").arg(&source).arg("-o").arg(&object).run().unwrap();
        let bytes = match compressor {
            Some(program) => Command::new(program).arg("-c").arg(&object).read().unwrap(),
            None => fs::read(&object).unwrap(),
        };
        fs::write(&path, bytes).unwrap();
        path
    }

    #[test]
    fn dependencies_come_first_whatever_the_compression() {
        let directory = tempfile::tempdir().unwrap();
        let directory = directory.path();
        let built_in = directory.join("modules.builtin");
        fs::write(&built_in, "kernel/drivers/built-in.ko\n").unwrap();
        let files = [
            module(directory, "top-most.ko.xz", "middle,built-in,base", Some("xz")),
            module(directory, "middle.ko.zst", "base", Some("zstd")),
            module(directory, "base.ko.gz", "", Some("gzip")),
            module(directory, "broken.ko", "absent", None),
            built_in,
        ];

        let picked = in_load_order(&files, &["top_most", "built_in"]).unwrap();
        let names: Vec<_> = picked.iter().map(|module| module.name.as_str()).collect();
        assert_eq!(names, ["base", "middle", "top_most"]);

        let error = in_load_order(&files, &["broken"]).err().unwrap();
        assert_eq!(error.to_string(), "the kernel has no module absent");
    }
}

//! A user's own tests: NAME.elf, NAME.expected and, if needed, NAME.args and NAME.status.

use std::collections::BTreeSet;
use std::path::Path;
use std::{fs, io};

use super::process::OUTPUT_LIMIT;
use super::{Files, Guest, ParseSetup, Test};
use crate::error::{Context, Error};
use crate::message::{Printable, say};
use crate::size::Size;
use crate::text;

pub fn tests(directory: &Path, parse_setup: ParseSetup) -> Result<Vec<Test>, Error> {
    let list = || -> io::Result<BTreeSet<_>> {
        let files = fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name()));
        files.map(|file| file.map(|file| file.to_string_lossy().into_owned())).collect()
    };
    let files = list().cannot(format_args!("list {}", Printable(directory.display())))?;
    let names = |extension| files.iter().filter_map(move |file| file.strip_suffix(extension));
    // It may be another test's module.
    for name in names(".elf").filter(|name| !files.contains(&format!("{name}.expected"))) {
        say!("{0}.elf is not run, since there is no {0}.expected", Printable(name));
    }
    names(".expected").map(|name| load(directory, name, parse_setup)).collect()
}

fn load(directory: &Path, name: &str, parse_setup: ParseSetup) -> Result<Test, Error> {
    let path = |extension| directory.join(format!("{name}.{extension}"));
    let expected = parse(&path("expected"), None, |text| Ok(text.to_owned()))?;
    let words = parse(&path("args"), Some(Vec::new()), |text| {
        let words = words(text)?;
        let advice = "It holds options of `hedrun run`, then `--` and the roottask's arguments";
        parse_setup(&words).map_err(|problem| format!("{}. {advice}", Printable(problem)))?;
        Ok(words)
    })?;
    let status = parse(&path("status"), Some(0), |text| {
        text.trim().parse().map_err(|_| "expected an exit status from 0 to 255".into())
    })?;
    let guest = Guest::Roottask { file: format!("{name}.elf"), words };
    Ok(Test { status, ..Test::new(name.into(), Files::In(directory.into()), guest, expected) })
}

fn words(text: &str) -> Result<Vec<String>, String> {
    if text.contains('\0') {
        return Err("it holds a NUL, which no argument can. Save it as UTF-8".into());
    }
    shlex::split(&text.replace('\r', "\n")).ok_or_else(|| "a quotation is not closed".into())
}

fn parse<T>(
    path: &Path,
    default: Option<T>,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<T, Error> {
    let read = || {
        let bytes = text::read_file(path, Size(OUTPUT_LIMIT as u64))?;
        parse(&text::normalize(&bytes)).map_err(io::Error::other)
    };
    match default {
        Some(default) if path.symlink_metadata().is_err() => Ok(default),
        _ => read().cannot(format_args!("read {}", Printable(path.display()))),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn arguments_with_a_nul_are_refused() {
        assert!(super::words("--module 'm a\0b'").unwrap_err().contains("NUL"));
    }
}

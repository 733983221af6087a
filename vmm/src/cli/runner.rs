//! `hedrun runner`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, iter};

use clap::{Args, FromArgMatches};
use libtest_mimic::{Arguments, Failed, Trial};
use object::{Object, ObjectSection, ReadCache};

use super::run::Run;
use crate::conform::process::{self, End};
use crate::error::{Context, Error};
use crate::image::Image;
use crate::message::Printable;

pub const EXAMPLES: &str = "\
In .cargo/config.toml:
  [target.x86_64-unknown-linux-gnu]
  runner = \"hedrun runner\"";

/// What `hedron_rt::tests!` leaves in a file.
const SECTION: &str = ".hedrun_tests";
const END_OF_TEST: char = '\x1e';
const BEFORE_ATTRIBUTE: char = '\x1f';

const DEFAULT_TIMEOUT: &str = "--timeout=60";
const PANIC_STATUS: i32 = 101;

#[derive(Args)]
pub struct Runner {
    /// A roottask and the options of `run`, or a file of `hedron_rt::tests!` and the options of `cargo test`
    #[arg(
        value_name = "FILE [OPTIONS]",
        required = true,
        trailing_var_arg = true,
        allow_hyphen_values = true
    )]
    words: Vec<OsString>,
}

#[derive(Debug, Default, PartialEq, Eq)]
struct Test {
    name: String,
    options: Vec<String>,
    should_panic: bool,
    is_ignored: bool,
}

impl Runner {
    pub fn execute(self) -> Result<u8, Error> {
        let file = PathBuf::from(&self.words[0]);
        let Some(list) = list_of_tests(&file) else {
            let command = Run::augment_args(clap::Command::new("hedrun run"));
            let given = command.get_matches_from(iter::once("hedrun run".into()).chain(self.words));
            return Run::from_arg_matches(&given).unwrap_or_else(|error| error.exit()).execute();
        };
        let tests = list.split_terminator(END_OF_TEST).map(Test::parse);
        let tests: Vec<_> = tests.collect::<Result<_, _>>().map_err(Error::Usage)?;
        let hedrun = env::current_exe().cannot("find hedrun's own file")?;
        let trial = |test: Test| {
            let (hedrun, file, is_ignored) = (hedrun.clone(), file.clone(), test.is_ignored);
            Trial::test(Printable(&test.name).to_string(), move || test.run(&hedrun, &file))
                .with_ignored_flag(is_ignored)
        };
        let trials = tests.into_iter().map(trial).collect();
        let conclusion = libtest_mimic::run(&Arguments::from_iter(self.words), trials);
        Ok(if conclusion.has_failed() { PANIC_STATUS as u8 } else { 0 })
    }
}

/// None for any other file. `run` then says what is wrong with it.
fn list_of_tests(path: &Path) -> Option<String> {
    let image = Image::open(Some(path).filter(|path| path.is_file())?, u64::MAX).ok()?;
    let cache = ReadCache::new(image.reader().ok()?);
    let file = object::File::parse(&cache).ok()?;
    Some(String::from_utf8_lossy(file.section_by_name(SECTION)?.data().ok()?).into())
}

impl Test {
    fn parse(record: &str) -> Result<Self, String> {
        let mut fields = record.split(BEFORE_ATTRIBUTE);
        let mut test = Self { name: fields.next().unwrap_or_default().into(), ..Self::default() };
        for attribute in fields {
            let (key, value) = attribute.split_once('=').unwrap_or((attribute, ""));
            // The value is a Rust string, whose quotes a shell reads alike.
            let words = || shlex::split(&shlex::split(value)?.concat());
            match (key.trim(), words()) {
                ("options", Some(words)) => test.options.extend(words),
                ("should_panic", _) if value.is_empty() => test.should_panic = true,
                ("ignore", _) => test.is_ignored = true,
                ("doc" | "test", _) => {}
                _ => {
                    return Err(format!(
                        "test {} has #[{}]. A test can have #[options = \"...\"], #[should_panic] and #[ignore]",
                        Printable(&test.name),
                        Printable(attribute)
                    ));
                }
            }
        }
        Ok(test)
    }

    fn run(&self, hedrun: &Path, file: &Path) -> Result<(), Failed> {
        let has_timeout = self.options.iter().any(|word| word.starts_with("--timeout"));
        let mut command = Command::new(hedrun);
        command.args(["run", "--backtrace"]).arg(file).args(&self.options);
        command.args((!has_timeout).then_some(DEFAULT_TIMEOUT)).args(["--", &self.name]);
        let ended = process::run(&mut command, Duration::from_secs(u32::MAX.into()), || false)?;
        let problem = match ended.end {
            End::Exited(status) => match (status.code(), self.should_panic) {
                (Some(0), false) | (Some(PANIC_STATUS), true) => return Ok(()),
                (Some(0), true) => "it did not panic".into(),
                (Some(PANIC_STATUS), false) => "it panicked".into(),
                _ => format!("it ended with {status}"),
            },
            _ => format!("it printed more than {} MiB", process::OUTPUT_LIMIT >> 20),
        };
        let output = [ended.stdout, ended.stderr].concat();
        let output = String::from_utf8_lossy(&output);
        let lines: String = output.lines().map(|line| format!("\n{}", Printable(line))).collect();
        Err(format!("{problem}:{lines}").into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attributes_are_read_or_refused() {
        let test = Test::parse("a\x1fdoc = r\" It's\"\x1foptions = \"--module 'x y'\"\x1fignore");
        let options = vec!["--module".into(), "x y".into()];
        assert_eq!(
            test,
            Ok(Test { name: "a".into(), options, should_panic: false, is_ignored: true })
        );
        for attribute in ["should_panic(expected = \"x\")", "options = \"'\"", "inline"] {
            assert!(Test::parse(&format!("a\x1f{attribute}")).unwrap_err().contains(attribute));
        }
    }
}

//! Building guests and running them.

use std::ffi::OsStr;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::Mutex;

use serde_json::Value;
use tempfile::TempDir;

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../guest-tests/pef");
const COMPILER: &str = "powerpc64le-linux-gnu-gcc";

/// Fails unless the tool is there and succeeds.
pub fn tool(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap_or_else(|error| match error.kind() {
        ErrorKind::NotFound => panic!(
            "{:?} is missing. Run: sudo apt-get install make gcc-powerpc64le-linux-gnu qemu-user",
            command.get_program()
        ),
        _ => panic!("cannot run {command:?}: {error}"),
    });
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} ended with {}:\n{errors}", output.status);
    output.stdout
}

/// One of `guest-tests/pef`. The name of a hypervisor ends in `.hv`.
pub fn guest(name: &str) -> PathBuf {
    guest_tuned(name, "-O2")
}

pub fn guest_tuned(name: &str, tuning: &str) -> PathBuf {
    static ONE_MAKE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_MAKE_AT_A_TIME.lock();
    tool(Command::new(COMPILER).arg("--version"));
    let folder = format!("pef{}", tuning.replace([' ', '='], ""));
    let out = Path::new(env!("CARGO_TARGET_TMPDIR")).join(folder);
    fs::create_dir_all(&out).unwrap();
    // Relative paths, because make cannot take spaces in them.
    let (file, tuning) = (format!("{name}.elf"), format!("TUNING={tuning}"));
    let sources = out.join("sources");
    let _ = std::os::unix::fs::symlink(SOURCES, &sources);
    let variables = ["-f", "sources/Makefile", "SOURCES=sources", "OUT=.", &tuning];
    tool(Command::new("make").current_dir(&out).args(variables).arg(format!("./{file}")));
    out.join(file)
}

/// A folder of its own for one test, in which hedrun runs.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), bytes).unwrap();
        self.path(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// The code starts at 0x400000.
    pub fn assemble(&self, code: &str) -> PathBuf {
        let source =
            self.write("code.s", format!(".abiversion 2\n.globl _start\n_start:\n{code}\n"));
        let flags = ["-mcpu=power9", "-nostdlib", "-static", "-no-pie", "-Wl,--build-id=none"];
        let layout = [&format!("-T{SOURCES}/image.ld"), "-Wl,--defsym=BASE=0x400000"];
        let elf = self.path("code.elf");
        tool(Command::new(COMPILER).args(flags).args(layout).arg("-o").arg(&elf).arg(source));
        elf
    }

    /// `hedrun pef`, the first argument, and the words of `rest`.
    pub fn command(&self, first: impl AsRef<OsStr>, rest: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_hedrun"));
        command.current_dir(&self.0).stdin(Stdio::null());
        command.arg("pef").arg(first).args(rest.split_whitespace());
        command
    }

    pub fn pef(&self, first: impl AsRef<OsStr>, rest: &str) -> Run {
        self.command(first, rest).output().unwrap().into()
    }

    /// Makes a built program available under its plain name.
    pub fn bring(&self, name: &str) -> &Self {
        fs::copy(guest(name), self.path(name)).unwrap();
        self
    }

    /// The entries of `--trace-json trace`.
    pub fn trace(&self) -> Vec<Value> {
        let text = String::from_utf8(self.read("trace")).unwrap();
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

pub struct Run {
    pub status: Option<i32>,
    pub bytes: Vec<u8>,
    pub console: String,
    pub messages: String,
}

impl From<Output> for Run {
    fn from(Output { status, stdout, stderr }: Output) -> Self {
        let [console, messages] = [&stdout, &stderr].map(|it| String::from_utf8_lossy(it).into());
        Self { status: status.code(), bytes: stdout, console, messages }
    }
}

impl Run {
    #[track_caller]
    pub fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "\n{}\n{}", self.console, self.messages);
        self
    }

    #[track_caller]
    pub fn prints(self, console: &str) -> Self {
        assert_eq!(self.console, console, "\n{}", self.messages);
        self
    }

    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(self.messages.contains(words), "no `{words}` in:\n{}", self.messages);
        self
    }
}

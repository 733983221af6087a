//! Starting hedrun in a folder of its own, and looking at what it did.

use std::ffi::OsStr;
use std::fs;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;

use libtest_mimic::Trial;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::process::{Pid, PidfdFlags, Signal, kill_process, pidfd_open};
use rustix::pty::{self, OpenptFlags};
use tempfile::TempDir;

/// Ends a test that hangs. No test should come near it, even in the rig.
const PATIENCE: Timespec = Timespec { tv_sec: 120, tv_nsec: 0 };
pub const ACCEL: &str = "HEDRUN_ACCEL";
pub const HEDRUN: &str = env!("CARGO_BIN_EXE_hedrun");

pub fn trial(module: &str, name: &str, test: impl FnOnce() + Send + 'static) -> Trial {
    let module = module.split_once("::").map_or(module, |(_, path)| path);
    Trial::test(format!("{module}::{name}"), || {
        test();
        Ok(())
    })
}

pub fn in_rig() -> bool {
    std::env::var_os("HEDRUN_RIG").is_some()
}

pub fn in_intel_rig() -> bool {
    in_rig() && Path::new("/sys/module/kvm_intel").exists()
}

pub fn has_kvm() -> bool {
    kvm_ioctls::Kvm::new().and_then(|kvm| kvm.create_vm()).is_ok()
}

/// Whether the tests run on the software CPU. `main` has set the variable.
pub fn on_soft() -> bool {
    std::env::var(ACCEL).unwrap() == "soft"
}

pub fn on_pvm() -> bool {
    !on_soft() && Path::new("/sys/module/kvm_pvm").exists()
}

/// Whether cells and the guests of vCPUs can run on KVM.
pub fn has_virtualization() -> bool {
    !on_soft() && !on_pvm()
}

pub fn has_shadow_paging() -> bool {
    ["kvm_amd/parameters/npt", "kvm_intel/parameters/ept"].iter().any(|path| {
        fs::read(format!("/sys/module/{path}")).is_ok_and(|value| value.starts_with(b"N"))
    })
}

/// The controlling end of a new pseudo-terminal, and the end for a program.
pub fn new_terminal() -> (OwnedFd, OwnedFd) {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let controller = pty::openpt(flags).unwrap();
    pty::unlockpt(&controller).unwrap();
    let terminal = pty::ioctl_tiocgptpeer(&controller, flags).unwrap();
    (controller, terminal)
}

/// The working directory of some runs.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// A folder in which `guest.elf` is this image.
    pub fn with_guest(image: &[u8]) -> Self {
        let folder = Self::new();
        folder.write("guest.elf", image);
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: &[u8]) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// With no input, and both outputs piped.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.0.path());
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn hedrun(&self, args: &[&str]) -> Command {
        let mut command = self.command(HEDRUN);
        command.args(args);
        command
    }

    /// `hedrun run guest.elf OPTIONS -- ARGS`.
    pub fn guest(&self, options: &[&str], args: &[&str]) -> Command {
        self.hedrun(&[&["run", "guest.elf"], options, &["--"], args].concat())
    }
}

pub trait Launch {
    fn start(&mut self) -> Running;

    fn finish(&mut self) -> Outcome {
        self.start().finish()
    }
}

impl Launch for Command {
    fn start(&mut self) -> Running {
        let child = self.spawn().unwrap_or_else(|error| panic!("cannot start {self:?}: {error}"));
        Running { child, stdout: Vec::new(), stderr: Vec::new() }
    }
}

/// Runs an image with no other file.
pub fn run(image: &[u8], options: &[&str], args: &[&str]) -> Outcome {
    Folder::with_guest(image).guest(options, args).finish()
}

pub struct Running {
    pub child: Child,
    stdout: Vec<u8>,
    stderr: Vec<u8>,
}

impl Running {
    pub fn await_stdout(&mut self, text: &str) {
        read_until(self.child.stdout.as_mut().unwrap(), &mut self.stdout, text);
    }

    pub fn await_stderr(&mut self, text: &str) {
        read_until(self.child.stderr.as_mut().unwrap(), &mut self.stderr, text);
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.child.stdin.as_mut().unwrap().write_all(bytes).unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn finish(mut self) -> Outcome {
        drop(self.child.stdin.take());
        let stdout = drain(self.child.stdout.take(), std::mem::take(&mut self.stdout));
        let stderr = drain(self.child.stderr.take(), std::mem::take(&mut self.stderr));
        if !self.ends_in_time() {
            self.child.kill().unwrap();
        }
        let status = self.child.wait().unwrap();
        let bytes = stdout.join().unwrap();
        let stdout = String::from_utf8_lossy(&bytes).into_owned();
        let stderr = String::from_utf8_lossy(&stderr.join().unwrap()).into_owned();
        let status = status.code().unwrap_or_else(|| panic!("{status}\n{stdout}\n{stderr}"));
        Outcome { status, bytes, stdout, stderr }
    }

    /// Sleeps until then: in the rig, each wake-up takes time from hedrun.
    fn ends_in_time(&mut self) -> bool {
        // The number of a process that has been waited for names it no more.
        if self.child.try_wait().unwrap().is_some() {
            return true;
        }
        let process = pidfd_open(Pid::from_child(&self.child), PidfdFlags::empty()).unwrap();
        let mut events = [PollFd::new(&process, PollFlags::IN)];
        retry_on_intr(|| poll(&mut events, Some(&PATIENCE))).unwrap() == 1
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // Both fail only if the process has been waited for.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub fn read_until(pipe: &mut impl Read, seen: &mut Vec<u8>, text: &str) {
    while !seen.ends_with(text.as_bytes()) {
        let mut byte = [0];
        let read = pipe.read_exact(&mut byte);
        assert!(read.is_ok(), "no {text:?} in {:?}", String::from_utf8_lossy(seen));
        seen.extend(byte);
    }
}

fn drain(
    pipe: Option<impl Read + Send + 'static>,
    mut bytes: Vec<u8>,
) -> thread::JoinHandle<Vec<u8>> {
    thread::spawn(move || {
        if let Some(mut pipe) = pipe {
            pipe.read_to_end(&mut bytes).unwrap();
        }
        bytes
    })
}

pub struct Outcome {
    pub status: i32,
    /// Standard output, byte for byte.
    pub bytes: Vec<u8>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, status, "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self
    }

    /// Standard error has these pieces, in this order.
    #[track_caller]
    pub fn says(self, pieces: &[&str]) -> Self {
        assert_in_order(&self.stderr, pieces);
        self
    }

    #[track_caller]
    pub fn says_nothing(self) -> Self {
        assert_eq!(self.stderr, "");
        self
    }

    /// Exit status 125, no output, and one message with these pieces.
    #[track_caller]
    #[expect(clippy::wrong_self_convention, reason = "it asserts, like its neighbours")]
    pub fn is_refused(self, pieces: &[&str]) {
        assert_eq!((self.stdout.as_str(), self.stderr.lines().count()), ("", 1), "{}", self.stderr);
        self.exits(125).says(pieces);
    }
}

#[track_caller]
pub fn assert_in_order(text: &str, pieces: &[&str]) {
    let mut rest = text;
    for piece in pieces {
        match rest.split_once(piece) {
            Some((_, after)) => rest = after,
            None => panic!("{piece:?} is missing, or too early, in:\n{text}"),
        }
    }
}

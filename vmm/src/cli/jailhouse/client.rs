//! Finding the machine, and talking to it.

use std::fs::{DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, process, thread};

use rustix::fs::{MemfdFlags, memfd_create};
use serde_json::{Value, json};

use super::script::tidy;
use crate::debug::control::ask;
use crate::error::{Context, Error};
use crate::jailhouse::{Reply, Request};
use crate::message::{Printable, say, write_line};

/// As for upstream's command.
pub const STATUS_REFUSED: u8 = 1;
const LONGEST_PIPE: u64 = 1 << 30;

pub struct Client {
    pub socket: PathBuf,
    /// Copies that the machine reads in the place of files that it could not open.
    copies: Vec<File>,
}

pub fn print(text: &[u8]) -> Result<(), Error> {
    let mut stdout = io::stdout();
    stdout.write_all(text).and_then(|()| stdout.flush()).cannot("write to standard output")
}

/// Prints upstream's line, and the reason.
pub fn refuse(call: &str, errno: i32, reason: &str) -> u8 {
    let text = io::Error::from_raw_os_error(errno).to_string();
    let text = text.split(" (os error").next().unwrap_or_default();
    write_line(format_args!("{}: {text}", Printable(call)));
    say!("{}", Printable(reason));
    STATUS_REFUSED
}

/// In a folder that no other user can enter.
fn default_socket() -> Result<PathBuf, Error> {
    let user = rustix::process::geteuid().as_raw();
    let base = env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from).filter(|base| base.is_dir());
    let folder = base.unwrap_or_else(env::temp_dir).join(format!("hedrun-{user}"));
    let prepare = || {
        DirBuilder::new().mode(0o700).recursive(true).create(&folder)?;
        let found = folder.symlink_metadata()?;
        let is_private = found.is_dir() && found.uid() == user && found.mode() & 0o077 == 0;
        if is_private { Ok(()) } else { Err(io::Error::other("others can use it. Give --socket")) }
    };
    prepare().cannot(format_args!("keep a socket in {}", Printable(folder.display())))?;
    Ok(folder.join("jailhouse.sock"))
}

impl Client {
    pub fn new(socket: Option<PathBuf>) -> Result<Self, Error> {
        let named = || {
            env::var_os("HEDRUN_SOCKET")
                .map(|path| tidy(&path))
                .filter(|path| !path.is_empty())
                .map(Into::into)
        };
        Ok(Self {
            socket: socket.or_else(named).map_or_else(default_socket, Ok)?,
            copies: Vec::new(),
        })
    }

    pub fn is_enabled(&self) -> bool {
        UnixStream::connect(&self.socket).is_ok()
    }

    pub fn not_enabled(&self, call: &str) -> u8 {
        let reason = format!("no machine runs at {}: `enable` starts one", self.socket.display());
        refuse(&format!("JAILHOUSE_{call}"), libc::EINVAL, &reason)
    }

    /// So that the next command finds the socket free.
    pub fn await_end(&self) {
        let deadline = Instant::now() + Duration::from_secs(5);
        while self.socket.exists() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(1));
        }
    }

    pub fn ask(&self, request: &Request) -> Result<Value, Error> {
        let answer = ask(&self.socket, &json!(request))?;
        answer.map_err(|text| Error::Remote(Printable(text).to_string()))
    }

    /// Returns the exit status.
    pub fn command(&self, call: &str, request: &Request) -> Result<u8, Error> {
        if !self.is_enabled() {
            return Ok(self.not_enabled(call));
        }
        Ok(status_of(&self.ask(request)?))
    }

    /// A path by which the machine can open the file. That takes a copy for a pipe.
    pub fn share(&mut self, path: &Path) -> Result<PathBuf, Error> {
        let mut share = || {
            let file = File::open(path)?;
            let name = path.canonicalize().ok().filter(|name| name.to_str().is_some());
            if let Some(name) = name.filter(|name| name.is_file()) {
                return Ok(name);
            }
            let mut copy = File::from(memfd_create("hedrun-copy", MemfdFlags::CLOEXEC)?);
            io::copy(&mut file.take(LONGEST_PIPE + 1), &mut copy)?;
            let name = format!("/proc/{}/fd/{}", process::id(), copy.as_raw_fd());
            self.copies.push(copy);
            io::Result::Ok(name.into())
        };
        share().cannot(format_args!("read {}", Printable(path.display())))
    }
}

/// Reports any warnings, and a refusal.
pub fn status_of(answer: &Value) -> u8 {
    let Reply { errno, call, reason, warnings } =
        serde_json::from_value(answer.clone()).unwrap_or_default();
    warnings.iter().for_each(|text| say!("warning: {}", Printable(text)));
    if errno == 0 {
        0
    } else {
        refuse(&call.unwrap_or_default(), errno, &reason.unwrap_or_default())
    }
}

//! Runs a command within limits of time and output, and leaves no process of it behind.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};

/// For each of the two streams.
pub const OUTPUT_LIMIT: usize = 4 << 20;

pub enum End {
    Exited(ExitStatus),
    TimedOut,
    Flooded,
    Interrupted,
}

pub struct Ended {
    pub end: End,
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
}

struct Stream {
    /// `None` after its end.
    pipe: Option<File>,
    bytes: Vec<u8>,
}

pub fn run(
    command: &mut Command,
    timeout: Duration,
    is_interrupted: impl Fn() -> bool,
) -> io::Result<Ended> {
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.process_group(0).spawn()?;
    let (pid, deadline) = (Pid::from_child(&child), Instant::now() + timeout);
    let pipes = [child.stdout.take().map(OwnedFd::from), child.stderr.take().map(OwnedFd::from)];
    let mut streams = pipes.map(|pipe| Stream { pipe: pipe.map(File::from), bytes: Vec::new() });

    let mut watch = || -> io::Result<Option<End>> {
        loop {
            // The child is not reaped yet, so that its group's number stays ours.
            let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
            let has_exited = waitid(WaitId::Pid(pid), peek)?.is_some();
            let has_read = read_some(&mut streams)?;
            if streams[0].bytes.len() > OUTPUT_LIMIT {
                return Ok(Some(End::Flooded));
            } else if has_exited && !has_read {
                return Ok(None);
            } else if is_interrupted() {
                return Ok(Some(End::Interrupted));
            } else if Instant::now() > deadline {
                return Ok(Some(End::TimedOut));
            }
            // A trace may be of any length, and its end says the most.
            let messages = &mut streams[1].bytes;
            if messages.len() > OUTPUT_LIMIT {
                messages.drain(..OUTPUT_LIMIT / 2);
            }
        }
    };
    let stopped = watch();
    // It fails if all of the group have ended.
    let _ = kill_process_group(pid, Signal::KILL);
    let status = child.wait()?;
    let [stdout, stderr] = streams.map(|stream| stream.bytes);
    Ok(Ended { end: stopped?.unwrap_or(End::Exited(status)), stdout, stderr })
}

/// Waits briefly for output. Returns whether there may be more at once.
fn read_some(streams: &mut [Stream; 2]) -> io::Result<bool> {
    let pipes = streams.iter().filter_map(|stream| stream.pipe.as_ref());
    let mut polled: Vec<_> = pipes.map(|pipe| PollFd::new(pipe, PollFlags::IN)).collect();
    let milliseconds = if polled.is_empty() { 1 } else { 50 };
    match poll(&mut polled, Some(&Timespec { tv_sec: 0, tv_nsec: milliseconds * 1_000_000 })) {
        Err(Errno::INTR) => return Ok(true),
        other => other?,
    };
    let ready: Vec<_> = polled.iter().map(|pipe| !pipe.revents().is_empty()).collect();
    let open = streams.iter_mut().filter(|stream| stream.pipe.is_some());
    for (stream, _) in open.zip(&ready).filter(|(_, is_ready)| **is_ready) {
        let mut buffer = [0; 16 << 10];
        match stream.pipe.as_mut().map_or(Ok(0), |pipe| pipe.read(&mut buffer))? {
            0 => stream.pipe = None,
            length => stream.bytes.extend(&buffer[..length]),
        }
    }
    Ok(ready.contains(&true))
}

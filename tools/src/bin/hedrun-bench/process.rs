//! What one run of a program costs.

use std::io::{Read, Seek};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

pub struct Cost {
    pub stdout: String,
    /// From the start of the process to its end.
    pub wall: Duration,
    pub cpu: Duration,
    pub peak_mib: f64,
}

/// Of the bare KVM program, which is this one with another flag.
pub fn one_trap() -> Result<Cost> {
    measure(Command::new(std::env::current_exe()?).arg("--one-trap"), 0)
}

/// Fails unless the program exits with `status`.
#[expect(unsafe_code, reason = "std does not tell a child's resource usage")]
pub fn measure(command: &mut Command, status: i32) -> Result<Cost> {
    let mut messages = tempfile::tempfile()?;
    let stderr = messages.try_clone()?;
    let start = Instant::now();
    let spawned = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(stderr).spawn();
    let mut child = spawned.with_context(|| format!("cannot start {command:?}"))?;
    let mut stdout = String::new();
    child.stdout.take().context("no pipe")?.read_to_string(&mut stdout)?;
    let mut ended = 0;
    // SAFETY: all zeroes are a valid `rusage`, and both pointers are to live locals.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        ensure!(libc::wait4(child.id() as i32, &mut ended, 0, &mut usage) > 0, "lost {command:?}");
        usage
    };
    let wall = start.elapsed();
    let is_expected = libc::WIFEXITED(ended) && libc::WEXITSTATUS(ended) == status;
    if !is_expected {
        messages.rewind()?;
        messages.read_to_string(&mut stdout)?;
        bail!("{command:?} ended with wait status {ended:#x}:\n{stdout}");
    }
    let duration =
        |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    let cpu = duration(usage.ru_utime) + duration(usage.ru_stime);
    Ok(Cost { stdout, wall, cpu, peak_mib: usage.ru_maxrss as f64 / 1024.0 })
}

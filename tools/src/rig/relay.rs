//! Runs a rig's emulator, and passes on what its `init.sh` sends.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

const TIMED_OUT: u8 = 124;
const STREAMS: [&str; 2] = ["stdout", "stderr"];
const LOG_LINES_SHOWN: usize = 60;
pub const PORTS: [Port; 3] = [Port::Output(0), Port::Output(1), Port::Control];
/// What sets the lines of `relay.sh` apart from those of the kernel.
const CONTROL_PREFIX: &str = "rig: ";

/// A way out of the rig.
#[derive(Clone, Copy)]
pub enum Port {
    /// The kernel's console may share it.
    Control,
    /// With an index into `STREAMS`.
    Output(usize),
}

impl Port {
    pub fn name(self) -> &'static str {
        match self {
            Self::Control => "control",
            Self::Output(index) => STREAMS[index],
        }
    }
}

enum Message {
    /// Bytes of the command's output, with an index into `STREAMS`.
    Output(usize, Vec<u8>),
    Control(String),
    /// A line from the kernel's console or from the emulator itself.
    Log(String),
    EmulatorEnded,
}

/// Ends the emulator when it is dropped.
pub struct Relay {
    sender: SyncSender<Message>,
    messages: Receiver<Message>,
    emulator: Option<Child>,
}

impl Default for Relay {
    fn default() -> Self {
        let (sender, messages) = mpsc::sync_channel(64);
        Self { sender, messages, emulator: None }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        if let Some(emulator) = &mut self.emulator {
            // Both fail only if it is already gone.
            let _ = emulator.kill();
            let _ = emulator.wait();
        }
    }
}

/// A program that does not outlive us, however we end.
pub fn emulator(program: &str, directory: &Path) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "KILL", program]).current_dir(directory).stdin(Stdio::null());
    command
}

impl Relay {
    /// Opens the port and reads it, on a thread of its own.
    pub fn follow<R: Read>(
        &mut self,
        port: Port,
        open: impl FnOnce() -> io::Result<R> + Send + 'static,
    ) {
        let sender = self.sender.clone();
        thread::spawn(move || {
            open().map(|mut source| match port {
                Port::Control => send_lines(source, &sender, |line| {
                    let control = line.strip_prefix(CONTROL_PREFIX).map(String::from);
                    control.map_or(Message::Log(line), Message::Control)
                }),
                Port::Output(index) => {
                    let mut buffer = [0; 1 << 16];
                    while let Ok(length @ 1..) = source.read(&mut buffer) {
                        let _ = sender.send(Message::Output(index, buffer[..length].to_vec()));
                    }
                }
            })
        });
    }

    /// `watch` sees each line that the emulator prints.
    pub fn spawn(&mut self, mut emulator: Command, watch: fn(&str)) -> Result<()> {
        let (log, log_writer) = io::pipe()?;
        emulator.stdout(log_writer.try_clone()?).stderr(log_writer);
        self.emulator = Some(emulator.spawn().context("cannot start setpriv")?);
        let sender = self.sender.clone();
        thread::spawn(move || {
            send_lines(log, &sender, |line| {
                watch(&line);
                Message::Log(line)
            });
            let _ = sender.send(Message::EmulatorEnded);
        });
        Ok(())
    }

    /// Returns the command's exit status.
    pub fn finish(self, timeout: Duration, scratch: TempDir) -> Result<u8> {
        relay(&self.messages, timeout, scratch)
    }
}

fn send_lines(source: impl Read, sender: &SyncSender<Message>, wrap: impl Fn(String) -> Message) {
    for line in BufReader::new(source).split(b'\n').map_while(Result::ok) {
        let _ = sender.send(wrap(String::from_utf8_lossy(&line).trim_end().to_owned()));
    }
}

fn relay(messages: &Receiver<Message>, timeout: Duration, scratch: TempDir) -> Result<u8> {
    let deadline = Instant::now() + timeout;
    let mut scratch_until_started = Some(scratch);
    let mut outputs: [Box<dyn Write>; 2] = [Box::new(io::stdout()), Box::new(io::stderr())];
    let mut relayed = [0; 2];
    let mut exit = None;
    let mut log = Vec::new();
    while let Some(message) = deadline
        .checked_duration_since(Instant::now())
        .and_then(|left| messages.recv_timeout(left).ok())
    {
        match message {
            Message::Output(index, bytes) => {
                let output = &mut outputs[index];
                output
                    .write_all(&bytes)
                    .and_then(|()| output.flush())
                    .with_context(|| format!("cannot write to {}", STREAMS[index]))?;
                relayed[index] += bytes.len() as u64;
            }
            // The emulator has read its files. Without them, Ctrl-C leaves nothing behind.
            Message::Control(line) if line == "started" => scratch_until_started = None,
            Message::Control(line) => {
                exit = Some(parse_exit(&line).with_context(|| format!("the rig sent {line:?}"))?)
            }
            Message::Log(line) => {
                log.push(line);
                log.drain(..log.len().saturating_sub(LOG_LINES_SHOWN));
            }
            Message::EmulatorEnded => bail!(
                "the rig stopped before the command ended. Its last words:\n{}",
                log.join("\n")
            ),
        }
        if let Some((status, sent)) = exit
            && sent == relayed
        {
            return Ok(status);
        }
    }
    let stage = if scratch_until_started.is_some() { "booting" } else { "running the command" };
    eprintln!("xtask: the rig was still {stage} after {timeout:?}; see --timeout");
    log.iter().for_each(|line| eprintln!("rig: {line}"));
    Ok(TIMED_OUT)
}

/// Returns the exit status, and the number of bytes sent on each of `STREAMS`.
fn parse_exit(line: &str) -> Option<(u8, [u64; 2])> {
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["exited", status, stdout, stderr] => {
            Some((status.parse().ok()?, [stdout.parse().ok()?, stderr.parse().ok()?]))
        }
        _ => None,
    }
}

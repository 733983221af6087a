//! Runs the rig's QEMU and relays what `init.sh` sends.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use super::{EDU_SLOT, NVME_SLOT, Options};

const TIMED_OUT: u8 = 124;
const STREAMS: [&str; 2] = ["stdout", "stderr"];
const CONTROL: &str = "control";
const LOG_LINES_SHOWN: usize = 60;
/// `no_timer_check`: on a loaded host the check of the timer fails, and the kernel panics.
/// `tsc=reliable`: with a TSC that it distrusts, KVM lets a guest's TSC drift from the host's.
/// `norandmaps`: QEMU translates a program anew for each address that it is loaded at.
const KERNEL_COMMAND_LINE: &str =
    "console=ttyS0 quiet panic=-1 intel_iommu=on tsc=reliable no_timer_check norandmaps";

enum Message {
    /// Bytes of the command's output, with an index into `STREAMS`.
    Output(usize, Vec<u8>),
    Control(String),
    /// A line from the kernel's console or from QEMU itself.
    Log(String),
    QemuEnded,
}

/// Ends QEMU on every way out of [`run`].
struct Qemu(Child);

impl Drop for Qemu {
    fn drop(&mut self) {
        // Both fail only if it is already gone.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Returns the command's exit status. `scratch` holds `initramfs` and takes the sockets.
pub fn run(options: &Options, kernel: &Path, initramfs: &Path, scratch: TempDir) -> Result<u8> {
    let (sender, messages) = mpsc::sync_channel(64);
    for (index, name) in STREAMS.into_iter().enumerate() {
        serve(&scratch.path().join(name), &sender, move |mut port, sender| {
            let mut buffer = [0; 1 << 16];
            while let Ok(length @ 1..) = port.read(&mut buffer) {
                let _ = sender.send(Message::Output(index, buffer[..length].to_vec()));
            }
        })?;
    }
    serve(&scratch.path().join(CONTROL), &sender, |port, sender| {
        send_lines(port, sender, Message::Control)
    })?;

    let (log, log_writer) = io::pipe()?;
    let _qemu = command(options, kernel, initramfs)
        .current_dir(scratch.path())
        .stdin(Stdio::null())
        .stdout(log_writer.try_clone()?)
        .stderr(log_writer)
        .spawn()
        .map(Qemu)
        .context("cannot start QEMU through setpriv")?;
    thread::spawn(move || {
        send_lines(log, &sender, Message::Log);
        let _ = sender.send(Message::QemuEnded);
    });
    relay(&messages, Duration::from_secs(options.timeout.into()), scratch)
}

fn command(options: &Options, kernel: &Path, initramfs: &Path) -> Command {
    let mut qemu = Command::new("setpriv");
    // QEMU must not outlive us, however we end.
    qemu.args(["--pdeathsig", "KILL", "qemu-system-x86_64"])
        // With a host thread for each CPU, the rig's kernel freezes once in some hundred VMs.
        .args(["-accel", "tcg,thread=single", "-machine", "q35", "-cpu", "max"])
        .args(["-smp", &options.cpus.to_string(), "-m", &options.memory.to_string()])
        .args(["-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot"])
        // VFIO refuses an IOMMU that cannot remap interrupts.
        .args(["-device", "intel-iommu,intremap=on,caching-mode=on"])
        .args(["-device", &format!("edu,addr={EDU_SLOT:x}")])
        .args(["-blockdev", "null-co,node-name=null,read-zeroes=on"])
        .args(["-device", &format!("nvme,addr={NVME_SLOT:x},serial=rig,drive=null")])
        .args([
            "-virtfs",
            "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
        ])
        .args(["-device", "virtio-serial-pci,max_ports=4"]);
    for name in STREAMS.into_iter().chain([CONTROL]) {
        qemu.args(["-chardev", &format!("socket,id={name},path={name}")])
            .args(["-device", &format!("virtserialport,chardev={name},name={name}")]);
    }
    qemu.arg("-kernel")
        .arg(kernel)
        .arg("-initrd")
        .arg(initramfs)
        .args(["-append", KERNEL_COMMAND_LINE]);
    qemu
}

/// Listens at `path` and hands QEMU's connection to `reader`, on a thread of its own.
fn serve(
    path: &Path,
    sender: &SyncSender<Message>,
    reader: impl FnOnce(std::os::unix::net::UnixStream, &SyncSender<Message>) + Send + 'static,
) -> Result<()> {
    let listener =
        UnixListener::bind(path).with_context(|| format!("cannot listen at {}", path.display()))?;
    let sender = sender.clone();
    thread::spawn(move || listener.accept().map(|(port, _)| reader(port, &sender)));
    Ok(())
}

fn send_lines(source: impl Read, sender: &SyncSender<Message>, wrap: fn(String) -> Message) {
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
            // QEMU has read its files. Removing them now means that Ctrl-C leaves nothing behind.
            Message::Control(line) if line == "started" => scratch_until_started = None,
            Message::Control(line) => {
                exit = Some(parse_exit(&line).with_context(|| format!("the rig sent {line:?}"))?)
            }
            Message::Log(line) => {
                log.push(line);
                log.drain(..log.len().saturating_sub(LOG_LINES_SHOWN));
            }
            Message::QemuEnded => bail!(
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

//! The Intel rig: `kvm_intel` inside Bochs, which emulates VMX with EPT.

mod files;

use std::fs::{self, File};
use std::os::fd::IntoRawFd;
use std::path::Path;
use std::process::Command;
use std::{io, thread};

use anyhow::{Result, ensure};
use xtask::command::CommandExt;
use xtask::{initramfs, kernel};

use super::Options;
use super::job::Job;
use super::relay::{PORTS, Relay, emulator};

const INIT: &str =
    concat!(include_str!("../start.sh"), include_str!("init.sh"), include_str!("../relay.sh"));
/// `clearcpuid`: Bochs gives wrong sizes for XSAVEC and XSAVES, and Linux would turn XSAVE off.
/// With TSC_ADJUST, it would undo a test's write to the TSC.
/// `reboot=t`: a triple fault is the one reset that ends Bochs. The rest saves time.
const KERNEL_COMMAND_LINE: &str = "console=ttyS2,115200 loglevel=5 printk.time=0 \
    printk.devkmsg=on panic=-1 reboot=t \
    clearcpuid=289,321,323,580 mitigations=off nokaslr tsc_early_khz=200000 tsc=reliable no_timer_check \
    cryptomgr.notests init_on_alloc=0 nowatchdog \
    initcall_blacklist=init_blk_tracer,slab_sysfs_init,trace_eval_init,tracer_init_tracefs";
/// In MiB.
const MOST_MEMORY: u32 = 2048;

/// Its files are in `scratch`.
pub fn start(options: &Options, job: &Job<'_>, scratch: &Path) -> Result<Relay> {
    ensure!(options.cpus.unwrap_or(1) == 1, "the Intel rig has one CPU: Bochs hangs with more");
    let memory = options.memory.unwrap_or(1024);
    ensure!(memory <= MOST_MEMORY, "the Intel rig has at most {MOST_MEMORY}M of RAM");
    write_boot_disc(options, job, scratch)?;
    // Debian's Bochs starts in its debugger.
    fs::write(scratch.join("debugger"), "continue\nquit\n")?;

    let mut relay = Relay::default();
    let mut serial_ports = String::new();
    for (port, number) in PORTS.into_iter().zip(1..) {
        let (reader, writer) = io::pipe()?;
        // Bochs opens it at the first byte, when `scratch` may be gone.
        let path = format!("/proc/{}/fd/{}", std::process::id(), writer.into_raw_fd());
        serial_ports += &format!("com{number}: enabled=1, mode=file, dev={path}\n");
        relay.follow(port, || Ok(reader));
    }
    fs::write(scratch.join("bochsrc"), configuration(memory) + &serial_ports)?;
    let mut bochs = emulator("bochs-bin", scratch);
    bochs.args(["-q", "-f", "bochsrc", "-rc", "debugger"]).env("TERM", "vt100");
    relay.spawn(bochs, drain_screen)?;
    Ok(relay)
}

fn write_boot_disc(options: &Options, job: &Job<'_>, scratch: &Path) -> Result<()> {
    let kernel = kernel::cached_for_intel()?;
    let (disc, staging) = (scratch.join("disc"), scratch.join("staging"));
    files::gather(&staging.join("host"), job, &options.file)?;
    let script = job.script(&format!("kvm_parameter=ept={}", u8::from(!options.no_npt)), &[]);
    let archives = [
        fs::read(&kernel.modules)?,
        initramfs::with_busybox(INIT, &[("job", &script)])?,
        initramfs::archive(&staging)?,
    ];
    fs::create_dir_all(disc.join("boot/grub"))?;
    fs::write(disc.join("initramfs"), archives.concat())?;
    fs::copy(&kernel.image, disc.join("vmlinuz"))?;
    let menu = format!(
        "linux /vmlinuz {KERNEL_COMMAND_LINE} {}\ninitrd /initramfs\nboot\n",
        options.append
    );
    fs::write(disc.join("boot/grub/grub.cfg"), menu)?;
    Command::new("grub-mkrescue")
        .args(["--directory=/usr/lib/grub/i386-pc", "--install-modules=linux normal iso9660"])
        .args(["--fonts=", "--locales=", "--themes=", "-o", "disc.iso", "disc"])
        .current_dir(scratch)
        .read()
        .map(drop)
}

/// Without `ignore_bad_msrs` Linux triple-faults.
fn configuration(mebibytes: u32) -> String {
    format!(
        "memory: guest={mebibytes}, host={mebibytes}
cpu: model=corei7_skylake_x, count=1, ips=200000000, ignore_bad_msrs=1, reset_on_triple_fault=0
clock: sync=none, time0=utc
romimage: file=/usr/share/bochs/BIOS-bochs-latest, options=fastboot
vgaromimage: file=/usr/share/bochs/VGABIOS-lgpl-latest
display_library: term
vga: update_freq=1
sound: driver=dummy
speaker: enabled=0
ata0-master: type=cdrom, path=disc.iso, status=inserted
boot: cdrom
info: action=ignore
error: action=ignore
panic: action=fatal
"
    )
}

/// Bochs draws on a pseudo-terminal of its own, and would stop once that is full.
fn drain_screen(line: &str) {
    let path = line.strip_prefix("Bochs connected to screen ").map(|name| name.trim_matches('"'));
    if let Some(Ok(mut screen)) = path.map(File::open) {
        thread::spawn(move || io::copy(&mut screen, &mut io::sink()));
    }
}

//! The AMD rig: `kvm_amd` and `vfio-pci` inside QEMU's software CPU, with all of the host's files.

use std::fs;
use std::os::unix::net::UnixListener;
use std::path::Path;

use anyhow::{Context, Result};
use xtask::{initramfs, kernel};

use super::Options;
use super::job::Job;
use super::relay::{PORTS, Relay, emulator};

const EDU_SLOT: u8 = 4;
const NVME_SLOT: u8 = 5;
const INIT: &str =
    concat!(include_str!("../start.sh"), include_str!("init.sh"), include_str!("../relay.sh"));
/// `no_timer_check`: on a loaded host the check of the timer fails, and the kernel panics.
/// `tsc=reliable`: with a TSC that it distrusts, KVM lets a guest's TSC drift from the host's.
/// `norandmaps`: QEMU translates a program anew for each address that it is loaded at.
const KERNEL_COMMAND_LINE: &str =
    "console=ttyS0 quiet panic=-1 intel_iommu=on tsc=reliable no_timer_check norandmaps";

/// Its files and sockets are in `scratch`.
pub fn start(options: &Options, job: &Job<'_>, scratch: &Path) -> Result<Relay> {
    let kernel = kernel::cached()?;
    let [edu, nvme] = [EDU_SLOT, NVME_SLOT].map(|slot| format!("0000:00:{slot:02x}.0"));
    let settings =
        format!("kvm_parameter=npt={}\nvfio_devices='{edu} {nvme}'", u8::from(!options.no_npt));
    let variables = [format!("HEDRUN_RIG_EDU={edu}"), format!("HEDRUN_RIG_NVME={nvme}")];
    let own = initramfs::with_busybox(INIT, &[("job", &job.script(&settings, &variables))])?;
    // Linux unpacks one archive after another.
    fs::write(scratch.join("initramfs"), [fs::read(&kernel.modules)?, own].concat())?;

    let mut relay = Relay::default();
    let mut qemu = emulator("qemu-system-x86_64", scratch);
    // With a host thread for each CPU, the rig's kernel freezes once in some hundred VMs.
    qemu.args(["-accel", "tcg,thread=single", "-machine", "q35", "-cpu", "max"])
        .args(["-smp", &options.cpus.unwrap_or(2).to_string()])
        .args(["-m", &options.memory.unwrap_or(2048).to_string()])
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
    for port in PORTS {
        let (name, path) = (port.name(), scratch.join(port.name()));
        let listener = UnixListener::bind(&path)
            .with_context(|| format!("cannot listen at {}", path.display()))?;
        relay.follow(port, move || Ok(listener.accept()?.0));
        qemu.args(["-chardev", &format!("socket,id={name},path={name}")])
            .args(["-device", &format!("virtserialport,chardev={name},name={name}")]);
    }
    qemu.arg("-kernel").arg(&kernel.image).args(["-initrd", "initramfs"]);
    qemu.args(["-append", &format!("{KERNEL_COMMAND_LINE} {}", options.append)]);
    relay.spawn(qemu, |_| ())?;
    Ok(relay)
}

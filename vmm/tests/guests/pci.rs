//! PCI devices, emulated and real. The expected output is that of the real kernel under QEMU.

use std::fs;
use std::process::Command;

use hedrun_guests::{CASES, DRIVERS, HELLO, SUITE};
use libtest_mimic::Trial;
use rustix::process::Signal;

use crate::harness::{Folder, HEDRUN, Launch, assert_in_order, in_rig, on_soft, run};

const EDU_OUTPUT: &str = include_str!("expected/edu.txt");
const NVME_OUTPUT: &str = include_str!("expected/nvme.txt");

pub fn trials() -> Vec<Trial> {
    let anywhere = crate::trials![an_emulated_edu_works, a_device_that_the_host_lacks_is_refused];
    let in_the_rig = crate::trials![
        a_real_edu_works_the_same,
        the_suite_passes_with_a_real_edu,
        a_real_nvme_controller_interrupts_through_msix,
        a_real_device_is_exclusive_and_is_released_after_ctrl_c,
        a_device_that_is_not_bound_is_refused_with_commands_that_work,
        a_missing_permission_names_its_fix,
        a_low_memlock_limit_names_its_fix,
        doctor_lists_usable_devices,
    ];
    let on_kvm = crate::trials![a_real_bar_is_reached_without_hedrun];
    anywhere
        .into_iter()
        .chain(in_the_rig.into_iter().map(|t| t.with_ignored_flag(!in_rig())))
        .chain(on_kvm.into_iter().map(|t| t.with_ignored_flag(!in_rig() || on_soft())))
        .collect()
}

fn rig_device(name: &str) -> String {
    std::env::var(format!("HEDRUN_RIG_{name}")).expect("this test needs `cargo xtask rig`")
}

fn an_emulated_edu_works() {
    let outcome = run(DRIVERS, &["--iommu", "--device", "edu"], &["edu"]).exits(0);
    assert_eq!(outcome.stdout, EDU_OUTPUT);
    outcome.says(&["blocked a DMA write to 0x201000 by device 00:01.0", "PD 1"]);
    run(DRIVERS, &["--iommu", "--device", "edu"], &["edu_forever"]).exits(123);
}

fn a_device_that_the_host_lacks_is_refused() {
    run(HELLO, &["--vfio", "fffe:ff:1f.7"], &[]).is_refused(&["fffe:ff:1f.7", "lspci -D"]);
    run(HELLO, &["--vfio", "edu"], &[]).exits(2).says(&["0000:03:00.0"]);
}

fn a_real_edu_works_the_same() {
    assert_eq!(run(DRIVERS, &["--vfio", &rig_device("EDU")], &["edu"]).exits(0).stdout, EDU_OUTPUT);
}

fn the_suite_passes_with_a_real_edu() {
    for name in ["dma", "irq_edu"] {
        let case = CASES.iter().find(|case| case.name == name).unwrap();
        let outcome = run(SUITE, &["--cpus", "2", "--vfio", &rig_device("EDU")], case.args);
        let seen = outcome.exits(0).stdout;
        assert_eq!(
            case.comparable_lines(&seen, false),
            case.comparable_lines(case.expected, false)
        );
    }
}

fn a_real_nvme_controller_interrupts_through_msix() {
    let both = ["--vfio", &rig_device("EDU"), "--vfio", &rig_device("NVME")];
    assert_eq!(run(DRIVERS, &both, &["nvme"]).exits(0).says_nothing().stdout, NVME_OUTPUT);
}

fn a_real_device_is_exclusive_and_is_released_after_ctrl_c() {
    let edu = rig_device("EDU");
    let is_bus_master_and_sends_msi = || {
        let config = fs::read(format!("/sys/bus/pci/devices/{edu}/config")).unwrap();
        [config[0x04] & 4 != 0, config[0x42] & 1 != 0]
    };
    let folder = Folder::with_guest(DRIVERS);
    let mut running = folder.guest(&["--vfio", &edu], &["edu_forever"]).start();
    running.await_stdout("waiting\n");
    assert_eq!(is_bus_master_and_sends_msi(), [true, true]);
    run(HELLO, &["--vfio", &edu], &[]).is_refused(&["is in use", "fuser"]);

    running.signal(Signal::INT);
    running.finish().exits(130).says(&["cannot reach bus address 0xfee00000"]);
    assert_eq!(is_bus_master_and_sends_msi(), [false, false]);
    run(HELLO, &["--vfio", &edu], &[]).exits(0);
}

/// A write to a BAR that hedrun passes on is a system call, and the guest makes 1000.
fn a_real_bar_is_reached_without_hedrun() {
    let folder = Folder::with_guest(DRIVERS);
    let mut running = folder.guest(&["--vfio", &rig_device("EDU")], &["edu_forever"]).start();
    running.await_stdout("waiting\n");
    let counters = fs::read_to_string(format!("/proc/{}/io", running.child.id())).unwrap();
    let writes = counters.lines().find_map(|line| line.strip_prefix("syscw: ")).unwrap();
    assert!((1..500).contains(&writes.parse::<u32>().unwrap()), "{counters}");
}

fn a_device_that_is_not_bound_is_refused_with_commands_that_work() {
    let edu = rig_device("EDU");
    fs::write(format!("/sys/bus/pci/devices/{edu}/driver/unbind"), &edu).unwrap();
    let refusal = run(HELLO, &["--vfio", &edu], &[]).exits(125).says(&["not vfio-pci"]).stderr;
    // The rig is root already, and has the module loaded.
    for command in refusal.lines().filter(|line| line.contains("sudo tee")) {
        Folder::new().command("sh").args(["-c", &command.replace("sudo ", "")]).finish().exits(0);
    }
    run(HELLO, &["--vfio", &edu], &[]).exits(0);
}

/// Runs the `edu` driver on the real device, as root without one of root's capabilities.
fn without_capability(capability: &str, folder: &Folder) -> Command {
    let mut command = folder.command("prlimit");
    command.args(["--memlock=65536", "setpriv", &format!("--bounding-set=-{capability}"), HEDRUN]);
    command.args(["run", "guest.elf", "--vfio", &rig_device("EDU"), "--", "edu"]);
    command
}

fn a_missing_permission_names_its_fix() {
    let group = fs::read_link(format!("/sys/bus/pci/devices/{}/iommu_group", rig_device("EDU")));
    let node = format!("/dev/vfio/{}", group.unwrap().file_name().unwrap().display());
    let give_to = |user| std::os::unix::fs::chown(&node, Some(user), None).unwrap();
    give_to(1);
    let outcome = without_capability("dac_override", &Folder::with_guest(DRIVERS)).finish();
    give_to(0);
    outcome.is_refused(&["no permission", &format!("sudo chown \"$USER\" {node}")]);
}

fn a_low_memlock_limit_names_its_fix() {
    let outcome = without_capability("ipc_lock", &Folder::with_guest(DRIVERS)).finish();
    outcome.exits(125).says(&["2048 KiB", "prlimit --memlock=unlimited"]);
}

fn doctor_lists_usable_devices() {
    let report = Folder::new().hedrun(&["doctor"]).finish().exits(0).stdout;
    let [edu, nvme] = ["EDU", "NVME"].map(|name| format!("ok      --vfio {}", rig_device(name)));
    assert_in_order(&report, &[&edu, "1234:11e8", &nvme, "1b36:0010"]);
}

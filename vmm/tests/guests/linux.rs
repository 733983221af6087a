//! Debian's Linux under the example VMM.

use std::process::Stdio;
use std::time::{SystemTime, UNIX_EPOCH};

use hedrun_guests::EXAMPLE_VMM;
use libtest_mimic::Trial;
use xtask::linux::{COMMAND_LINE, Linux};

use crate::harness::{Folder, Launch, assert_in_order, in_rig};

pub fn trials() -> Vec<Trial> {
    let trials = crate::trials![
        a_bz_image_boots_and_computes_what_the_host_does,
        a_vmlinux_has_a_timer_a_clock_and_input,
        the_vmm_says_what_is_wrong_with_a_kernel,
    ];
    // They run on the software CPU, so the rig's KVM would add nothing but time.
    trials.into_iter().map(|trial| trial.with_ignored_flag(in_rig())).collect()
}

fn prepare() -> (Folder, Linux) {
    let folder = Folder::with_guest(EXAMPLE_VMM);
    let linux = Linux::prepare(&folder.path("")).unwrap();
    std::fs::copy(&linux.bz_image, folder.path("bzImage")).unwrap();
    (folder, linux)
}

fn boot(folder: &Folder, kernel: &str) -> std::process::Command {
    let options = ["--accel", "soft", "--timeout", "110", "--module", kernel, "--module", "initrd"];
    folder.guest(&options, &[])
}

fn a_bz_image_boots_and_computes_what_the_host_does() {
    let (folder, linux) = prepare();
    let outcome = boot(&folder, &format!("bzImage {COMMAND_LINE}")).finish();
    let console = outcome.exits(0).says_nothing().stdout;
    linux.check(&console).unwrap();
    assert!(!console.contains("Call Trace"), "{console}");
}

/// Linux finds out by itself what the machine lacks.
fn a_vmlinux_has_a_timer_a_clock_and_input() {
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let (folder, linux) = prepare();
    linux.vmlinux().unwrap();
    let began = now();
    let line = "vmlinux console=ttyS0 cryptomgr.notests interactive";
    let mut hedrun = boot(&folder, line).stdin(Stdio::piped()).start();
    hedrun.await_stdout("say something");
    hedrun.send(b"a line that is longer than the FIFO\n");
    let console = hedrun.finish().exits(0).says_nothing().stdout;
    linux.check(&console).unwrap();
    let heard = "heard: a line that is longer than the FIFO";
    assert_in_order(&console, &[heard, "XT-PIC", "timer", "XT-PIC", "ttyS0"]);

    let time = console.lines().find_map(|line| line.trim().strip_prefix("time: ")?.parse().ok());
    // The clock has whole seconds.
    assert!((began - 2..now() + 2).contains(&time.unwrap()), "{console}");
}

fn the_vmm_says_what_is_wrong_with_a_kernel() {
    const XLOADFLAGS: usize = 0x236;
    const PREF_ADDRESS: usize = 0x258;
    const INIT_SIZE: usize = 0x260;
    let (folder, linux) = prepare();
    let image = std::fs::read(linux.bz_image).unwrap();
    let with = |offset: usize, bytes: &[u8]| {
        [&image[..offset], bytes, &image[offset + bytes.len()..]].concat()
    };
    let cases = [
        (with(XLOADFLAGS, &[0]), "", "no 64-bit entry point"),
        (with(PREF_ADDRESS, &[0xff; 8]), "", "does not fit"),
        (with(INIT_SIZE, &[0xff; 4]), "", "it and its initrd do not fit"),
        (image[..image.len() / 2].to_vec(), "", "cut short"),
        (image.clone(), &"x".repeat(2048), "command line is too long"),
    ];
    for (kernel, arguments, problem) in cases {
        folder.write("kernel", &kernel);
        let outcome = boot(&folder, &format!("kernel {arguments}")).finish().exits(1);
        assert_in_order(&outcome.stdout, &["cannot load the kernel", problem]);
    }
}

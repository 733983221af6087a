//! `--accel`, and hosts whose KVM cannot be used.

use std::os::unix::process::CommandExt;
use std::process::Command;

use libtest_mimic::Trial;
use rustix::process::geteuid;

use crate::harness::{ACCEL, Folder, HEDRUN, Launch, has_kvm};
use crate::trials;

const NOBODY: u32 = 65534;

pub fn trials() -> Vec<Trial> {
    let without_kvm = trials![
        auto_falls_back_to_the_software_cpu_with_one_notice,
        kvm_without_kvm_is_an_error_with_advice,
        conform_fails_if_the_host_makes_it_skip,
        doctor_finds_a_host_without_kvm_usable,
    ];
    // Only root can become someone who has no access.
    let can_lose_kvm = geteuid().is_root() && !is_open_to_all() || !has_kvm();
    let without_kvm = without_kvm.into_iter().map(|trial| trial.with_ignored_flag(!can_lose_kvm));
    trials![the_option_beats_the_variable].into_iter().chain(without_kvm).collect()
}

fn is_open_to_all() -> bool {
    use std::os::unix::fs::PermissionsExt;
    std::fs::metadata("/dev/kvm").is_ok_and(|device| device.permissions().mode() & 0o6 != 0)
}

/// hedrun is copied, since its own folder may be closed to others.
fn without_kvm(folder: &Folder, args: &[&str]) -> Command {
    use std::os::unix::fs::PermissionsExt;
    let mut command = folder.hedrun(args);
    if has_kvm() {
        if !folder.path("hedrun").exists() {
            std::fs::copy(HEDRUN, folder.path("hedrun")).unwrap();
            std::fs::set_permissions(folder.path(""), PermissionsExt::from_mode(0o755)).unwrap();
        }
        command = folder.command(folder.path("hedrun"));
        command.args(args).uid(NOBODY).gid(NOBODY);
    }
    command.env_remove(ACCEL);
    command
}

fn auto_falls_back_to_the_software_cpu_with_one_notice() {
    let folder = Folder::new();
    let auto = without_kvm(&folder, &["demo"]).finish().exits(0);
    assert_eq!(auto.stderr.lines().count(), 1, "{}", auto.stderr);
    let auto = auto.says(&["using the software CPU", "/dev/kvm", "--accel soft"]);
    let soft = without_kvm(&folder, &["demo", "--accel=soft"]).finish().exits(0).says_nothing();
    assert!(soft.stdout.contains("The reply says 42") && soft.stdout == auto.stdout);
}

fn kvm_without_kvm_is_an_error_with_advice() {
    let outcome = without_kvm(&Folder::new(), &["demo", "--accel=kvm"]).finish();
    outcome.is_refused(&["cannot open /dev/kvm", "sudo ", "`--accel soft` needs no KVM"]);
}

fn the_option_beats_the_variable() {
    let folder = Folder::new();
    folder.hedrun(&["demo", "--accel=soft"]).env(ACCEL, "kvm").finish().exits(0).says_nothing();
    folder.hedrun(&["demo"]).env(ACCEL, "tcg").finish().exits(2).says(&["tcg", "auto, kvm, soft"]);
}

fn conform_fails_if_the_host_makes_it_skip() {
    let folder = Folder::new();
    let conform = |options: &[&str]| {
        let tests = ["conform", "*/semaphores", "pef/normal_vm"];
        without_kvm(&folder, &[&tests, options].concat()).finish()
    };
    let skipped = conform(&["--accel=kvm"]).exits(1).says(&["could not run 1 of", "--allow-skips"]);
    assert!(skipped.stdout.contains("1 passed, 0 failed, 1 skipped"), "{}", skipped.stdout);
    conform(&["--accel=kvm", "--allow-skips"]).exits(0).says_nothing();
    conform(&["--accel=kvm", "--skip=semaphores"]).exits(0).says_nothing();
    let auto = conform(&[]).exits(0);
    assert!(auto.stdout.contains("2 passed, 0 failed, 0 skipped"), "{}", auto.stdout);
}

fn doctor_finds_a_host_without_kvm_usable() {
    let outcome = without_kvm(&Folder::new(), &["doctor"]).finish().exits(0);
    crate::harness::assert_in_order(
        &outcome.stdout,
        &["note", "/dev/kvm", "ok", "on the software CPU"],
    );
}

//! The rig as its users see it. A boot takes seconds, so one run checks many things.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

const SCRIPT: &str = r#"#!/bin/sh
printf '[%s]' "$@"; echo
pwd
echo "$HEDRUN_RIG $GREETING"
for device in $HEDRUN_RIG_EDU $HEDRUN_RIG_NVME; do
    sysfs=/sys/bus/pci/devices/$device
    echo $(cat $sysfs/device) $(basename $(readlink $sysfs/driver))
done
test -c /dev/kvm && cat /sys/module/kvm_amd/parameters/npt
nproc
echo writable > "$0.new" && cat "$0.new"
test -w /etc || echo read-only
head -c 1000000 /dev/zero
sleep 1000 &
printf 'no newline' > /dev/stderr
exit 42
"#;

fn rig(options: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_xtask"));
    command.arg("rig").args(options).arg("--");
    command
}

#[test]
fn a_command_runs_as_it_would_on_the_host() {
    let directory = tempfile::Builder::new().prefix("it's a, dir").tempdir_in("/tmp").unwrap();
    let script = directory.path().join("a=b c");
    fs::write(&script, SCRIPT).unwrap();
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();

    let output = rig(&["--cpus", "1", "--memory", "512M", "--no-npt"])
        .args(["./a=b c", "two words", "", "'\"$HOME`x`\\", "a\nb", "é*"])
        .env("GREETING", "hello 'there'")
        .current_dir(&directory)
        .output()
        .unwrap();

    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(42), "{stderr}");
    // The first run also says that it fetches the kernel.
    let relayed: Vec<_> =
        stderr.lines().filter(|line| !line.starts_with("xtask: fetching")).collect();
    assert_eq!(relayed, ["no newline"]);
    let stdout = String::from_utf8(output.stdout).unwrap();
    let expected = format!(
        "[two words][]['\"$HOME`x`\\][a\nb][é*]\n{}\n1 hello 'there'\n\
         0x11e8 vfio-pci\n0x0010 vfio-pci\nN\n1\nwritable\nread-only\n",
        directory.path().display()
    );
    assert_eq!(stdout.trim_end_matches('\0'), expected);
    assert_eq!(stdout.len(), expected.len() + 1_000_000);
    assert!(!directory.path().join("a=b c.new").exists());
}

#[test]
fn a_timeout_is_status_124() {
    let output = rig(&["--timeout", "1"]).args(["sleep", "1000"]).output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(124), "{stderr}");
    assert!(stderr.contains("after 1s"), "{stderr}");
}

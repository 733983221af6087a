//! Every command and option still parses. Each line names a file or a socket that is missing, so it
//! gets past the parser, whose status is 2, and no further.

use crate::harness::Folder;

const REFUSED: i32 = 1;
const FAILED: i32 = 125;

const LIMITS_AND_TRACES: &[&str] = &[
    "--timeout 30 --until -text --no-seccomp",
    "--timeout 0.5s --trace",
    "--trace=errors,hypercalls,ipc,events,interrupts,exits,sched,all,cpu=0,pd=1,ec=1,cell=1",
    "--trace-json a --trace-perfetto b --trace-summary --trace-filter errors",
];

const HEDRON: &[&str] = &[
    "--cpus 128 --memory 512G",
    "--memory 32M --vcpu-exits exact --exitless auto",
    "--vcpu-exits native --exitless always",
    "--exitless off --iommu --device edu --device edu,addr=4",
    "--vfio 0000:03:00.0 --vfio 0000:03:00.1",
    "--gdb 1234 --control socket --symbols a --symbols b@0x1000",
    "--gdb localhost:1234 --strict --fail-alloc 1 --chaos 7",
    "--gdb ./socket --trace=delegate,sm_ctrl",
];

const CELLS: &[&str] = &[
    "--console a --serial b --hypercalls patch --x2apic",
    "--hypercalls step --gdb 1234 --symbols a --symbols b@0x1000",
];

#[track_caller]
fn check(command: &str, options: &[&[&str]], status: i32) {
    for options in options.concat() {
        Folder::with(&[]).run(&format!("{command} {options}"), status);
    }
}

#[test]
fn run_and_demo() {
    let own = ["", "--debugcon - --module 'a b' --module c -- one --two"];
    check("run missing", &[&own, HEDRON, LIMITS_AND_TRACES], FAILED);
    check("demo --debugcon missing/file", &[HEDRON, LIMITS_AND_TRACES], FAILED);
}

#[test]
fn dialects() {
    let folder = Folder::with(&[]);
    let list = folder.run("run --api list", 0);
    for api in "nre 2.0 4.3 5.6 6.0 7.0 8.4 13.2 nova-proposal hedron-proposal".split(' ') {
        assert!(list.lines().any(|line| line.split(' ').next() == Some(api)), "{api}");
        folder.run(&format!("run missing --api {api}"), FAILED);
    }
    folder.run("run missing --api 7", FAILED);
}

#[test]
fn cell() {
    let own = ["", "--system a --cmdline text --address 0x1000 --control socket", "--initrd a"];
    check("cell missing image", &[&own, CELLS, LIMITS_AND_TRACES], FAILED);
}

#[test]
fn jailhouse() {
    let own = ["", "--foreground --root image", "--socket other"];
    check("jailhouse enable missing", &[&own, CELLS, LIMITS_AND_TRACES], FAILED);
    let without_a_file = [
        "config check missing",
        "config check -a x86 missing a b",
        "config check --arch x86_64 missing",
        "script missing one two",
        "cell create missing",
        "cell load 1 missing",
        "cell load --name a missing -a 0x1000 -s text --address 0x2000 --string text",
        "cell linux missing kernel",
        "cell linux missing kernel -i a -c text -w b -k 4 -a x86 -d c",
        "cell linux missing kernel --initrd a --cmdline text --write-params b",
        "cell linux missing kernel --kernel-decomp-factor 4 --arch x86_64 --dtb c",
    ];
    check("jailhouse", &[&without_a_file], FAILED);
    check("jailhouse", &[&["disable", "--socket other disable"]], REFUSED);
    check("jailhouse console", &[&["", "-f", "--follow"]], REFUSED);
    for verb in ["start", "shutdown", "destroy", "stats"] {
        check(&format!("jailhouse cell {verb}"), &[&["1", "name", "--name 1"]], REFUSED);
    }
    check("jailhouse", &[&["cell list", "--version"]], 0);
}

#[test]
fn pef() {
    let own = [
        "--cmdline text --initrd a --secret x=b --secret y=c --key d",
        "--blob a --memory 2M --secure-memory 32G",
        "--blob-in-initrd --initrd a --key b --hypervisor c",
        "--misbehave read,tamper,replay,swap,refuse,tamper-image,tamper-shared,invalidate",
        "--misbehave refuse-start,refuse-done,refuse-share,refuse-evict,return-from-abort",
        "--unsupported UV_PAGE_OUT,UV_SHARE_PAGE --reflect 0x1000:2:1 --reflect 0x1004:0:0",
        "--seed 7 --dump-memory a --dump-registers b --peek 0x1000 --peek 0",
    ];
    check("pef missing", &[&own, LIMITS_AND_TRACES], FAILED);
    let others = [
        "--demo --hypervisor missing",
        "keygen missing/key",
        "seal missing --key a --key b -o c",
        "seal missing --key a --output b --cmdline text --initrd c --secret x=d",
    ];
    check("pef", &[&others], FAILED);
}

#[test]
fn conform() {
    let own = [
        "",
        "one 'two*' --filter three --skip four --list",
        "-j 1 --shard 2/4 --timeout 5 --junit a --traces b",
        "--jobs 1 --against 'command {} {options} {modules} {qemu} {cpus} {api} {iommu}'",
    ];
    check("conform ./missing", &[&own], FAILED);
}

#[test]
fn commands_that_only_print() {
    check("completions", &[&["bash", "elvish", "fish", "powershell", "zsh"]], 0);
    check("", &[&["man", "man .", "help", "help run", "-h", "--help", "-V", "--version"]], 0);
    // Its status depends on the host.
    let status = Folder::with(&[]).command("doctor").output().unwrap().status;
    assert!(matches!(status.code(), Some(0 | FAILED)), "{status}");
}

#[test]
fn defaults() {
    let defaults = [
        ("run", "--cpus", "1"),
        ("run", "--memory", "1G"),
        ("run", "--api", "7.0"),
        ("run", "--vcpu-exits", "exact"),
        ("cell", "--address", "0"),
        ("pef", "--memory", "64M"),
        ("pef", "--secure-memory", "256M"),
        ("conform", "--shard", "1/1"),
        ("conform", "--timeout", "60"),
    ];
    for (command, option, value) in defaults {
        let help = Folder::with(&[]).run(&format!("{command} -h"), 0);
        let (_, entry) = help.split_once(&format!("  {option} <")).unwrap();
        let (_, default) = entry.split_once("[default: ").unwrap();
        assert!(default.starts_with(&format!("{value}]")), "{command} {option}");
    }
}

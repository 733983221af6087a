//! `hedrun boot`, and files that are given to the wrong command.

use std::fs;
use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use hedrun_guests::{DRIVERS, HELLO};
use libtest_mimic::Trial;

use crate::harness::{Folder, Launch, assert_in_order, run};

pub fn trials() -> Vec<Trial> {
    crate::trials![
        a_grub_configuration_runs_from_its_medium,
        a_novaboot_script_sets_up_the_machine_and_executes_nothing,
        a_module_unpacks_to_no_more_than_the_machines_memory,
        a_missing_file_is_named_with_its_line,
        a_file_for_another_command_is_named_with_that_command,
        qemus_spelling_of_the_debug_console_gets_a_notice,
    ]
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn a_grub_configuration_runs_from_its_medium() {
    const MENU: &str = "\u{feff}set timeout=0\r\n\
        menuentry 'other' {\r\n\tmultiboot2 /hedron\r\n\tmodule2 /missing\r\n}\r\n\
        menuentry \"the one\" { # ours\r\n\
        \tmultiboot2 /hedron serial\r\n\
        \tmodule2 /boot/root.gz root modules\r\n\
        \tmodule2 /boot/data.gz 'a;b'\r\n\
        \tmodule2 --nounzip /boot/data.gz packed\r\n\
        \tplay 480 440 1\r\n}\r\n";
    let folder = Folder::new();
    fs::create_dir_all(folder.path("iso/boot/grub")).unwrap();
    folder.write("iso/boot/grub/grub.cfg", MENU.as_bytes());
    folder.write("iso/boot/root.gz", &gzip(DRIVERS));
    folder.write("iso/boot/data.gz", &gzip(b"payload"));
    let boot =
        |entry| folder.hedrun(&["boot", "iso/boot/grub/grub.cfg", "--entry", entry]).finish();
    for entry in ["1", "the one"] {
        let outcome = boot(entry).exits(0).says(&[
            "grub.cfg:7:",
            "left out the kernel",
            "grub.cfg:11:",
            "play",
        ]);
        let modules = ["[root modules]", "ELF\n[a;b] 7 payl\n[packed]", r"\x1f\x8b"];
        assert_in_order(&outcome.stdout, &modules);
    }
    boot("third").is_refused(&["third", "other", "the one"]);
}

fn a_novaboot_script_sets_up_the_machine_and_executes_nothing() {
    const SCRIPT: &str = "#!tools/novaboot\nQEMU_FLAGS=-m 64 -smp 3\nHYPERVISOR_PARAMS=serial\n\
        guest.elf modules\nnote <<EOF\nfour\nEOF\nmade < touch executed\n";
    let folder = Folder::with_guest(DRIVERS);
    folder.write("script", SCRIPT.as_bytes());
    let boot = |options: &[&str]| folder.hedrun(&[&["boot", "script"], options].concat()).finish();
    boot(&[]).is_refused(&["script:8:", "runs no command"]);
    folder.write("made", b"by the user");
    let outcome = boot(&[]).exits(0).says(&["script:3:", "script:8:"]);
    assert_in_order(
        &outcome.stdout,
        &["CPUs: 3", "guest.elf modules]", "note] 5 four", "made] 11"],
    );
    assert_in_order(&boot(&["--cpus", "1"]).exits(0).stdout, &["CPUs: 1"]);
    assert!(!folder.path("executed").exists());
}

fn a_module_unpacks_to_no_more_than_the_machines_memory() {
    let folder = Folder::with_guest(HELLO);
    folder.write("bomb.gz", &gzip(&[0; 1 << 20]).repeat(65));
    folder.write("grub.cfg", b"multiboot /hedron\nmodule /guest.elf\nmodule /bomb.gz\n");
    let outcome = folder.hedrun(&["boot", "grub.cfg", "--memory", "64M"]).finish();
    outcome.is_refused(&["grub.cfg:3:", "cannot unpack /bomb.gz", "the machine's memory"]);
}

fn a_missing_file_is_named_with_its_line() {
    let folder = Folder::with_guest(HELLO);
    let boot = |script: &[u8]| {
        folder.write("script", script);
        folder.hedrun(&["boot", "script"]).finish()
    };
    boot(b"guest.elf\nabsent.txt\n").is_refused(&["script:2:", "absent.txt"]);
    boot(b"bin/root\n").is_refused(&["script:1:", "bin/root", "--root"]);
    boot(b"QEMU_FLAGS=-smp 999\nguest.elf\n").is_refused(&["script:1:", "-smp", "128"]);
}

fn a_file_for_another_command_is_named_with_that_command() {
    let iso = [&[0; 0x8001][..], b"CD001"].concat();
    let header = [0x1bad_b002, 0, 0x1bad_b002u32.wrapping_neg()].map(u32::to_le_bytes);
    let kernel = [b"\x7fELF\x01\x01\x01\0", header.as_flattened()].concat();
    let cases: [(&[u8], &[&str]); 4] = [
        (&iso, &["an ISO image", "hedrun boot iso/boot/grub/grub.cfg"]),
        (&gzip(HELLO), &["gzip", "zcat < guest.elf"]),
        (&kernel, &["No kernel is needed", "hedrun run ROOTTASK"]),
        (b"root.elf\n", &["hedrun boot guest.elf"]),
    ];
    cases.into_iter().for_each(|(file, advice)| run(file, &[], &[]).is_refused(advice));
    let folder = Folder::with_guest(HELLO);
    folder.hedrun(&["boot", "guest.elf"]).finish().is_refused(&["hedrun run guest.elf"]);
}

fn qemus_spelling_of_the_debug_console_gets_a_notice() {
    for (theirs, ours) in [("stdio", "`--debugcon -`"), ("file:x", "`--debugcon x`")] {
        run(HELLO, &["--debugcon", theirs], &[]).exits(0).says(&["QEMU's spelling", ours]);
    }
}

//! What users get for files and options that cannot work.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;

use hedrun_guests::{ANTICS, HELLO};
use libtest_mimic::Trial;

use crate::harness::{Folder, HEDRUN, Launch, run};

pub fn trials() -> Vec<Trial> {
    crate::trials![
        a_missing_file_is_named,
        a_folder_is_no_roottask,
        each_kind_of_wrong_file_has_its_own_message,
        a_bss_segment_is_named_with_the_linker_script_fix,
        a_misaligned_segment_is_named_with_the_linker_script_fix,
        a_file_larger_than_memory_is_refused,
        an_endless_module_is_refused,
        more_modules_than_the_hip_can_list_are_refused,
        a_roottask_and_a_module_of_300_mb_load,
        paths_with_spaces_work,
        a_file_name_cannot_control_the_terminal,
        options_out_of_range_are_bad_usage,
    ]
}

const FIRST_PROGRAM_HEADER: usize = 64;

fn patched(offset: usize, bytes: &[u8]) -> Vec<u8> {
    let mut image = HELLO.to_vec();
    image[offset..][..bytes.len()].copy_from_slice(bytes);
    image
}

/// Makes a file longer without taking disk space.
fn grow(folder: &Folder, name: &str, size: u64) {
    let file = OpenOptions::new().write(true).create(true).truncate(false).open(folder.path(name));
    file.unwrap().write_all_at(b"Z", size - 1).unwrap();
}

fn a_missing_file_is_named() {
    Folder::new().guest(&[], &[]).finish().is_refused(&["guest.elf", "No such file"]);
    run(HELLO, &["--module", "gone.tar a b"], &[]).is_refused(&["gone.tar: No such file"]);
}

fn a_folder_is_no_roottask() {
    Folder::new().hedrun(&["run", "."]).finish().is_refused(&["Is a directory"]);
}

fn each_kind_of_wrong_file_has_its_own_message() {
    let files = [
        (Vec::new(), "empty"),
        (b"#!/bin/sh\n".to_vec(), "not an ELF file"),
        (patched(4, &[1]), "32-bit"),
        (patched(18, &[183]), "another architecture"),
        (patched(16, &[3]), "PIE"),
        (HELLO[..40].to_vec(), "truncated or damaged: its ELF header"),
        (HELLO[..70].to_vec(), "truncated or damaged: its program headers"),
        (HELLO[..4100].to_vec(), "truncated at 4100 bytes"),
    ];
    for (image, cause) in files {
        run(&image, &[], &[]).is_refused(&["guest.elf cannot be a roottask", cause]);
    }
    Folder::new().hedrun(&["run", HEDRUN]).finish().is_refused(&["PIE"]);
}

fn a_bss_segment_is_named_with_the_linker_script_fix() {
    let image = patched(FIRST_PROGRAM_HEADER + 40, &0x10_0000_u64.to_le_bytes());
    run(&image, &[], &[]).is_refused(&["segment 0 at 0x400000", "no .bss", "linker script"]);
}

fn a_misaligned_segment_is_named_with_the_linker_script_fix() {
    let image = patched(FIRST_PROGRAM_HEADER + 16, &0x40_0010_u64.to_le_bytes());
    run(&image, &[], &[]).is_refused(&["segment 0 at 0x400010 is misaligned", "ALIGN(4096)"]);
}

fn a_file_larger_than_memory_is_refused() {
    let folder = Folder::with_guest(HELLO);
    grow(&folder, "big", 64 << 20);
    let outcome = folder.guest(&["--memory", "64M", "--module", "big"], &[]).finish();
    outcome.is_refused(&["big (64 MiB) does not fit", "--memory"]);
    grow(&folder, "guest.elf", 1 << 40);
    folder.guest(&[], &[]).finish().is_refused(&["guest.elf (1 TiB) does not fit"]);
}

fn an_endless_module_is_refused() {
    run(HELLO, &["--memory", "32M", "--module", "/dev/zero"], &[]).is_refused(&["does not fit"]);
}

fn more_modules_than_the_hip_can_list_are_refused() {
    run(HELLO, &["--module", "guest.elf"].repeat(120), &[]).is_refused(&["more modules"]);
}

fn a_roottask_and_a_module_of_300_mb_load() {
    let folder = Folder::with_guest(ANTICS);
    grow(&folder, "guest.elf", 300_000_000);
    grow(&folder, "big", 300_000_000);
    let outcome = folder.guest(&["--module", "big"], &["modules"]).finish().exits(0);
    assert_eq!(outcome.stdout, "300000000 bytes, the last is Z\n".repeat(2));
}

fn paths_with_spaces_work() {
    let folder = Folder::new();
    fs::create_dir(folder.path("my files")).unwrap();
    folder.write("my files/root task.elf", &[ANTICS, b"A"].concat());
    folder.write("my files/a module", b"xyB");
    let module = "my files/a module with arguments";
    let args = ["run", "my files/root task.elf", "--module", module, "--", "modules"];
    let outcome = folder.hedrun(&args).finish().exits(0);
    assert!(outcome.stdout.ends_with("is A\n3 bytes, the last is B\n"), "{}", outcome.stdout);
}

fn a_file_name_cannot_control_the_terminal() {
    Folder::new().hedrun(&["run", "a\x1b[2J\nb"]).finish().is_refused(&[r"a\u{1b}[2J\nb"]);
}

fn options_out_of_range_are_bad_usage() {
    let options = [
        ["--cpus", "0"],
        ["--cpus", "129"],
        ["--memory", "1M"],
        ["--timeout", "0"],
        ["--api", "1"],
    ];
    for option in options {
        run(HELLO, &option, &[]).exits(2).says(&[option[0]]);
    }
}

//! Input beyond a stated limit is refused by a process that has little memory and time.

use std::fs::File;

use hedrun_guests::{ANTICS, HELLO};
use libtest_mimic::Trial;

use crate::harness::{Folder, HEDRUN, Launch, Outcome};

pub fn trials() -> Vec<Trial> {
    crate::trials![
        what_is_too_large_is_refused_before_it_is_read,
        memory_that_the_host_denies_is_named,
        a_limit_on_file_sizes_is_a_full_disk,
        a_limit_on_open_files_names_its_fix,
    ]
}

/// With 400 MB of addresses, 20 s of CPU time, and one more option of `ulimit`.
fn capped(folder: &Folder, cap: &str, line: &str) -> Outcome {
    let script = format!("ulimit -v 400000 && ulimit -t 20 && ulimit {cap} && exec \"$0\" {line}");
    folder.command("sh").args(["-c", &script, HEDRUN]).finish()
}

fn what_is_too_large_is_refused_before_it_is_read() {
    let folder = Folder::with_guest(HELLO);
    File::create(folder.path("big")).unwrap().set_len(100 << 30).unwrap();
    let cases = [
        ("run guest.elf --cpus 129", 2, "--cpus"),
        ("run guest.elf --memory 513G", 2, "512"),
        ("run guest.elf --memory 64M --module big", 125, "big (100 GiB) does not fit"),
        ("run guest.elf --memory 32M --module /dev/zero", 125, "does not fit"),
        ("run guest.elf --memory 32M --symbols big", 125, "not an ELF file"),
        ("cell big guest.elf", 125, "more than 1048576 bytes"),
        ("cell /dev/zero guest.elf", 125, "more than 1048576 bytes"),
        ("pef big --memory 32G", 125, "not an ELF file"),
        ("pef --demo --key /dev/zero", 125, "64 KiB, the limit for a key"),
        ("pef --demo --blob big", 125, "1 MiB, the limit for an ESM blob"),
    ];
    for (line, status, words) in cases {
        capped(&folder, "-c 0", line).exits(status).says(&[words]);
    }
}

fn memory_that_the_host_denies_is_named() {
    capped(&Folder::with_guest(HELLO), "-c 0", "run guest.elf")
        .is_refused(&["cannot reserve 1 GiB of RAM"]);
}

fn a_limit_on_file_sizes_is_a_full_disk() {
    let line = "run guest.elf --memory 32M --trace-json trace -- crash_forever";
    let outcome = capped(&Folder::with_guest(ANTICS), "-f 1", line).exits(125);
    outcome.says(&["cannot write the trace to trace: File too large"]);
}

fn a_limit_on_open_files_names_its_fix() {
    let folder = Folder::with_guest(HELLO);
    let refusals: Vec<_> = (6..10)
        .map(|limit| capped(&folder, &format!("-n {limit}"), "run guest.elf --memory 32M"))
        .map(|outcome| outcome.exits(125).says(&["Too many open files"]).stderr)
        .collect();
    assert!(refusals.iter().any(|text| text.contains("ulimit -n")), "{refusals:?}");
}

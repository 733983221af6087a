//! For each typical mistake, hedrun names the cause and the line.

use hedrun_guests::{ANTICS, BUGS, BUGS_SOURCE, HELLO};
use libtest_mimic::Trial;
use rustix::process::Signal;

use crate::harness::{Folder, Launch, run};

pub fn trials() -> Vec<Trial> {
    crate::trials![
        a_capability_of_the_wrong_type,
        a_missing_portal,
        a_deadlock,
        a_stack_overflow,
        a_delegation_that_does_nothing,
        a_refusal_names_the_caller_beyond_a_library_of_several_files,
        an_event_that_repeats_without_progress,
        a_protection_fault_has_a_cause,
        ctrl_c_names_the_thread_that_spins_first_and_folds_the_others,
        a_full_heap_names_who_holds_what,
        a_race_that_only_chaos_finds,
        strict_warns_once_for_each_call_site,
        an_allocation_fails_on_request,
        a_stripped_roottask_takes_its_symbols_from_another_file,
        the_symbols_of_another_program_at_the_same_address_are_not_used,
        a_symbols_name_cannot_control_the_terminal,
    ]
}

/// `bugs.rs:N` and a line break, for the line that has this comment.
fn line_of(comment: &str) -> String {
    let index = BUGS_SOURCE.lines().position(|line| line.contains(comment)).unwrap();
    format!("bugs.rs:{}\n", index + 1)
}

fn a_capability_of_the_wrong_type() {
    let cause = "BAD_CAP: selector 0x45 holds a semaphore, not a PD";
    run(BUGS, &[], &["wrong_type"]).exits(101).says(&[cause, &line_of("must be a PD")]);
}

fn a_missing_portal() {
    run(BUGS, &[], &["missing_portal"]).exits(123).says(&[
        "EC 1 (root, PD 1, CPU 0) was killed: page fault writing 0x40000000 (not mapped)",
        "no portal takes event 14: selector 0xe is empty",
        &line_of("Nothing is mapped"),
        "bugs::main",
        "instruction at",
        "mov",
        "mappings of PD 1",
        "nothing  <- the fault",
        "its last hypercalls",
        "rip 0000",
        "nothing can ever run again",
    ]);
}

fn a_deadlock() {
    run(BUGS, &[], &["deadlock"]).exits(123).says(&[
        "EC 1 -> EC 3 -> SM 2, last taken by EC 1, which closes a cycle",
        &line_of("still holds the lock"),
        "waits on semaphore SM 2",
        &line_of("needs the lock too"),
    ]);
}

fn a_stack_overflow() {
    let pieces = ["was killed", &line_of("has 16 KiB"), "the same call", "a stack overflow"];
    run(BUGS, &[], &["stack_overflow"]).exits(101).says(&pieces);
}

fn a_delegation_that_does_nothing() {
    run(BUGS, &[], &["no_op_delegation"]).exits(101).says(&[
        "selector 0x50 not delegated: PD 2 holds that selector already",
        &line_of("adds no right"),
        "without the `down` right",
    ]);
}

fn a_refusal_names_the_caller_beyond_a_library_of_several_files() {
    let pieces = ["by EC 1 in", "time.rs", "from", &line_of("through two files")];
    run(BUGS, &[], &["two_layers"]).exits(101).says(&pieces);
}

fn an_event_that_repeats_without_progress() {
    let folder = Folder::with_guest(BUGS);
    let mut running = folder.guest(&["--trace=events"], &["fault_loop"]).start();
    let event = "page fault writing 0x40000000 (not mapped)";
    // Its trace has to go somewhere, and tells how far it is.
    ["\n", event].repeat(20).into_iter().for_each(|text| running.await_stderr(text));
    running.signal(Signal::INT);
    running.finish().exits(130).says(&["EC 1", "no progress: event 14", event, "repeats", "times"]);
}

fn a_protection_fault_has_a_cause() {
    let causes = [
        ("misaligned_stack", "is not 16-byte aligned"),
        ("wild_pointer", "the address 0xdead000000000000, which is not canonical"),
    ];
    for (bug, cause) in causes {
        run(BUGS, &[], &[bug]).exits(123).says(&["general protection fault", cause]);
    }
}

fn ctrl_c_names_the_thread_that_spins_first_and_folds_the_others() {
    let folder = Folder::with_guest(BUGS);
    let mut running = folder.guest(&[], &["crowd"]).start();
    running.await_stdout("spinning\n");
    running.signal(Signal::INT);
    let outcome = running.finish().exits(130);
    assert!(!outcome.stderr.contains("0x77"), "{}", outcome.stderr);
    outcome.says(&[
        "interrupted:",
        "is running",
        "bugs::crowd",
        "waits on",
        "39 more ECs are in the same state",
    ]);
}

fn a_full_heap_names_who_holds_what() {
    for (options, size, counts) in
        [(&[][..], "256 MiB", 4600..4700), (&["--kernel-heap", "1G"], "1 GiB", 18_400..18_800)]
    {
        let outcome = run(BUGS, options, &["leak"]).exits(0);
        let count: u32 = outcome.stdout.trim().parse().unwrap();
        assert!(counts.contains(&count), "{count} in {size}");
        outcome.says(&[
            "EC 1 gets OOM from create_pd",
            "--kernel-heap",
            "PD 1 holds",
            &format!("(PDs: {}", count + 1),
        ]);
    }
}

fn a_race_that_only_chaos_finds() {
    run(BUGS, &[], &["race"]).exits(0);
    let options = ["--chaos", "1", "--trace=sm_ctrl_up,sched"];
    let outcome = run(BUGS, &options, &["race"]).exits(101);
    assert!(outcome.stdout.contains(line_of("race shows here").trim_end()), "{}", outcome.stdout);
    let site = line_of("may run here");
    let lines: Vec<_> = outcome.stderr.lines().collect();
    let switches_there =
        |pair: &[&str]| pair[0].contains(site.trim_end()) && pair[1].contains("gets the CPU");
    assert!(lines.windows(2).any(switches_there), "{}", outcome.stderr);
}

fn strict_warns_once_for_each_call_site() {
    run(BUGS, &[], &["unaligned_range"]).exits(0).says_nothing();
    let outcome = run(BUGS, &["--strict"], &["unaligned_range"]).exits(0);
    let site = line_of("must be aligned");
    assert_eq!(outcome.stderr.matches(site.trim_end()).count(), 1, "{}", outcome.stderr);
    outcome.says(&[site.trim_end(), "as the document requires"]);
    run(HELLO, &["--strict"], &[]).exits(0).says_nothing();
}

fn an_allocation_fails_on_request() {
    let demo = |nth: &str| Folder::new().hedrun(&["demo", "--fail-alloc", nth]).finish();
    demo("3").exits(101).says(&["create_pd", "OOM: allocation 3 fails on request"]);
    demo("1000").exits(0).says(&["--fail-alloc 1000 had no effect"]);
}

/// Hides the sections, and so the symbols and the debug information.
fn stripped(image: &[u8]) -> Vec<u8> {
    let mut image = image.to_vec();
    image[0x28..0x30].fill(0);
    image[0x3c..0x40].fill(0);
    image
}

fn a_stripped_roottask_takes_its_symbols_from_another_file() {
    let folder = Folder::with_guest(&stripped(BUGS));
    folder.write("full.elf", BUGS);
    let report = |options: &[&str]| folder.guest(options, &["missing_portal"]).finish().exits(123);
    report(&[]).says(&["was killed", "in 0x40"]);
    report(&["--symbols", "full.elf"]).says(&[&line_of("Nothing is mapped")]);
    folder.write("text", b"no ELF file");
    folder.guest(&["--symbols", "text"], &[]).finish().is_refused(&["text", "not an ELF file"]);
}

fn the_symbols_of_another_program_at_the_same_address_are_not_used() {
    let folder = Folder::with_guest(BUGS);
    folder.write("other.elf", ANTICS);
    let outcome = folder.guest(&["--symbols", "other.elf"], &["missing_portal"]).finish();
    assert!(!outcome.stderr.contains("antics"), "{}", outcome.stderr);
    outcome.says(&[&line_of("Nothing is mapped")]);
}

/// The bugs, with a function name of the same length that is full of special characters.
fn with_hostile_name() -> Vec<u8> {
    let (old, new) = (b"write_volatile", b"a\"\\\x1b[2J\n},{\tzz");
    let mut image = BUGS.to_vec();
    for start in 0..image.len() - old.len() {
        if image[start..].starts_with(old) {
            image[start..][..old.len()].copy_from_slice(new);
        }
    }
    image
}

fn a_symbols_name_cannot_control_the_terminal() {
    let outcome = run(&with_hostile_name(), &["--trace"], &["missing_portal"]).exits(123);
    assert!(!outcome.stderr.contains(['\x1b', '\t']), "{}", outcome.stderr);
    outcome.says(&[r"\u{1b}[2J\n},{\tzz"]);
}

//! The ways in which a run ends.

use hedrun_guests::ANTICS;
use libtest_mimic::Trial;
use rustix::process::Signal;

use crate::harness::{Folder, Launch, run};

pub fn trials() -> Vec<Trial> {
    crate::trials![
        the_exit_port_sets_the_status,
        until_stops_right_after_its_text,
        a_timeout_says_what_was_running,
        a_timeout_ends_a_guest_whose_output_no_one_reads,
        a_long_deadline_is_no_deadlock,
        sigterm_ends_a_busy_machine,
        a_guest_that_faults_in_a_loop_cannot_flood_standard_error,
    ]
}

fn the_exit_port_sets_the_status() {
    for status in [0, 7, 255] {
        run(ANTICS, &[], &["exit", &status.to_string()]).exits(status).says_nothing();
    }
}

fn until_stops_right_after_its_text() {
    assert_eq!(run(ANTICS, &["--until", "r\nchat"], &["chatter"]).exits(0).stdout, "chatter\nchat");
}

fn a_timeout_says_what_was_running() {
    let outcome = run(ANTICS, &["--timeout", "2"], &["spin"]).exits(124);
    outcome.says(&["timeout", "EC 1 (root, PD 1, CPU 0) is running", "antics::spin"]);
}

fn a_timeout_ends_a_guest_whose_output_no_one_reads() {
    let (_reader, writer) = std::io::pipe().unwrap();
    rustix::pipe::fcntl_setpipe_size(&writer, 4096).unwrap();
    let folder = Folder::with_guest(ANTICS);
    folder.guest(&["--timeout", "1"], &["chatter"]).stdout(writer).finish().exits(124);
}

fn a_long_deadline_is_no_deadlock() {
    run(ANTICS, &["--timeout", "1.5"], &["sleep"]).exits(124).says(&["with a deadline"]);
}

fn sigterm_ends_a_busy_machine() {
    let folder = Folder::with_guest(ANTICS);
    let mut running = folder.guest(&["--cpus", "4"], &["spin"]).start();
    running.await_stdout("spinning\n");
    running.signal(Signal::TERM);
    running.finish().exits(143);
}

fn a_guest_that_faults_in_a_loop_cannot_flood_standard_error() {
    let folder = Folder::with_guest(ANTICS);
    let mut running = folder.guest(&[], &["crash_forever"]).start();
    running.await_stderr("further killed ECs are not shown");
    std::thread::sleep(std::time::Duration::from_millis(200));
    running.signal(Signal::TERM);
    assert_eq!(running.finish().exits(143).stderr.matches("hedrun: EC ").count(), 16);
}

//! Standard input and output as the guest's serial line.

use std::fs::File;
use std::process::Stdio;

use hedrun_guests::{ANTICS, HELLO};
use libtest_mimic::Trial;
use rustix::process::Signal;
use rustix::termios::{LocalModes, tcgetattr};

use crate::harness::{Folder, Launch, new_terminal, run};

pub fn trials() -> Vec<Trial> {
    crate::trials![
        hello_prints_its_line_and_hedrun_adds_nothing,
        the_demo_needs_no_file,
        the_doctor_runs_a_guest,
        every_byte_passes_in_and_out_unchanged,
        input_that_comes_late_arrives,
        output_to_the_debug_port_alone_is_pointed_out,
        output_to_another_serial_port_is_pointed_out,
        the_debug_port_goes_to_a_file,
        a_full_disk_under_the_console_is_an_error,
        a_closed_console_ends_the_run,
        ctrl_c_restores_the_terminal,
    ]
}

fn hello_prints_its_line_and_hedrun_adds_nothing() {
    assert_eq!(run(HELLO, &[], &[]).exits(0).says_nothing().stdout, "hello: world\n");
    let largest = run(HELLO, &["--cpus", "128", "--memory", "64G"], &[]);
    assert_eq!(largest.exits(0).stdout, "hello: world\n");
}

fn the_demo_needs_no_file() {
    let outcome = Folder::new().hedrun(&["demo", "--trace=errors"]).finish().exits(0);
    assert!(outcome.stdout.contains("The reply says 42"), "{}", outcome.stdout);
    outcome.says(&["sm_ctrl_down", "BAD_CAP", "without the `down` right"]);
}

fn the_doctor_runs_a_guest() {
    let outcome = Folder::new().hedrun(&["doctor"]).finish().exits(0);
    assert!(outcome.stdout.contains("the demo roottask ran"), "{}", outcome.stdout);
}

fn every_byte_passes_in_and_out_unchanged() {
    let bytes: Vec<u8> = (0..=255).cycle().take(1000).collect();
    let folder = Folder::with_guest(ANTICS);
    folder.write("input", &bytes);
    let input = File::open(folder.path("input")).unwrap();
    assert_eq!(folder.guest(&[], &["echo", "1000"]).stdin(input).finish().exits(0).bytes, bytes);
}

fn input_that_comes_late_arrives() {
    let folder = Folder::with_guest(ANTICS);
    let mut running = folder.guest(&[], &["echo", "6"]).stdin(Stdio::piped()).start();
    for word in ["one", "two"] {
        running.send(word.as_bytes());
        running.await_stdout(word);
    }
    running.finish().exits(0);
}

fn output_to_the_debug_port_alone_is_pointed_out() {
    let outcome = run(ANTICS, &[], &["write", "233", "hidden"]).exits(0);
    outcome.says(&["6 bytes to port 0xe9", "--debugcon -"]);
}

fn output_to_another_serial_port_is_pointed_out() {
    run(ANTICS, &[], &["write", "760", "hidden"]).exits(0).says(&["6 bytes to COM2"]);
}

fn the_debug_port_goes_to_a_file() {
    let folder = Folder::with_guest(ANTICS);
    let outcome = folder.guest(&["--debugcon", "log"], &["write", "233", "shown"]).finish();
    assert_eq!(outcome.exits(0).says_nothing().stdout, "");
    assert_eq!(folder.read("log"), "shown");
}

fn a_full_disk_under_the_console_is_an_error() {
    let full = File::create("/dev/full").unwrap();
    let outcome = Folder::with_guest(HELLO).guest(&[], &[]).stdout(full).finish();
    outcome.is_refused(&["standard output", "No space left"]);
}

fn a_closed_console_ends_the_run() {
    let folder = Folder::with_guest(ANTICS);
    let mut running = folder.guest(&[], &["chatter"]).start();
    running.await_stdout("chatter\n");
    drop(running.child.stdout.take());
    running.finish().exits(125).says(&["standard output", "Broken pipe"]);
}

fn ctrl_c_restores_the_terminal() {
    let (_controller, terminal) = new_terminal();
    let modes = || tcgetattr(&terminal).unwrap().local_modes;
    let before = modes();
    assert!(before.contains(LocalModes::ECHO));

    let folder = Folder::with_guest(ANTICS);
    let mut running = folder.guest(&[], &["spin"]).stdin(terminal.try_clone().unwrap()).start();
    running.await_stdout("spinning\n");
    assert!(!modes().contains(LocalModes::ECHO));
    running.signal(Signal::INT);
    running.finish().exits(130);
    assert_eq!(modes(), before);
}

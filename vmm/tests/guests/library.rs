//! The `hedrun` library, and the files that are installed beside the binary.

use std::thread;

use hedrun::Roottask;
use hedrun_guests::{ANTICS, HELLO};
use libtest_mimic::Trial;

use crate::harness::{Folder, Launch, assert_in_order};

pub fn trials() -> Vec<Trial> {
    crate::trials![
        roottasks_run_side_by_side_in_one_process,
        a_bad_file_or_option_is_an_error,
        completions_and_man_pages_know_the_options,
    ]
}

fn roottasks_run_side_by_side_in_one_process() {
    let (hello, antics) = (Folder::with_guest(HELLO), Folder::with_guest(ANTICS));
    let antics = Roottask::new(antics.path("guest.elf"));
    let roottasks = [
        Roottask::new(hello.path("guest.elf")).options(["--cpus", "2"]),
        antics.clone().arg("exit").arg("7"),
        antics.options(["--timeout", "0.2"]).arg("spin"),
    ];
    let runs = roottasks.map(|roottask| thread::spawn(move || roottask.run().unwrap()));
    let [hello, exit, spin] = runs.map(|run| run.join().unwrap());
    assert_eq!((hello.status, hello.console.as_str()), (0, "hello: world\n"));
    assert_eq!((exit.status, spin.status), (7, 124));
}

fn a_bad_file_or_option_is_an_error() {
    let message = |roottask: Roottask| roottask.run().unwrap_err().to_string();
    assert_in_order(&message(Roottask::new("gone.elf")), &["cannot read", "gone.elf"]);
    assert_in_order(&message(Roottask::new("gone.elf").options(["--cpus", "0"])), &["--cpus"]);
}

fn completions_and_man_pages_know_the_options() {
    let folder = Folder::new();
    let script = folder.hedrun(&["completions", "bash"]).finish().exits(0).stdout;
    assert_in_order(&script, &["--junit", "complete -F"]);
    let page = folder.hedrun(&["man"]).finish().exits(0).stdout;
    assert_in_order(&page, &[".TH hedrun 1", "conform", "Exit status"]);
    folder.hedrun(&["man", "man1"]).finish().exits(0);
    assert_in_order(&folder.read("man1/hedrun-run.1"), &["\\-\\-cpus"]);
}

//! The seccomp filter is on. That it lets enough through, every other test shows.

use std::fs;

use hedrun_guests::ANTICS;
use libtest_mimic::Trial;

use crate::harness::{Folder, Launch, Running};

pub fn trials() -> Vec<Trial> {
    crate::trials![every_thread_of_a_roottasks_machine_is_confined]
}

/// Those that it has inherited from this process do not count.
pub fn assert_each_thread_has_filters(running: &Running, expected: u32) {
    let count = |status: &str| -> Option<u32> {
        status.lines().find_map(|line| line.strip_prefix("Seccomp_filters:\t"))?.parse().ok()
    };
    let inherited = count(&fs::read_to_string("/proc/self/status").unwrap()).unwrap();
    let threads = fs::read_dir(format!("/proc/{}/task", running.child.id())).unwrap();
    let statuses = threads.flat_map(|thread| fs::read_to_string(thread?.path().join("status")));
    let filters: Vec<_> = statuses.map(|status| count(&status).unwrap() - inherited).collect();
    assert!(filters.len() >= 2 && filters.iter().all(|own| *own == expected), "{filters:?}");
}

fn every_thread_of_a_roottasks_machine_is_confined() {
    let folder = Folder::with_guest(ANTICS);
    for (option, expected) in [("--control=socket", 2), ("--no-seccomp", 0)] {
        let mut running = folder.guest(&["--cpus", "2", option], &["spin"]).start();
        running.await_stdout("spinning\n");
        assert_each_thread_has_filters(&running, expected);
    }
}

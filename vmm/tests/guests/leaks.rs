//! What is created and destroyed, again and again, leaves nothing behind in hedrun.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::time::Duration;
use std::{fs, thread};

use hedrun_guests::HAVOC;
use hedrun_guests::cells::{cell, system};
use hedrun_guests::puppet::{self, Step, Width};
use hypercall_engine::jailhouse::config::Revision;
use libtest_mimic::Trial;
use serde_json::{Value, json};

use crate::harness::{Folder, Launch};

const MOST_ROUNDS: usize = 20;

pub fn trials() -> Vec<Trial> {
    crate::trials![
        revoked_objects_leave_nothing,
        revoked_vcpus_leave_no_vm,
        destroyed_cells_leave_nothing,
    ]
}

#[derive(Clone, Copy, Debug)]
enum Resource {
    Threads,
    Descriptors,
    Mappings,
    HeapKib,
    /// It holds page tables, UTCBs and kernel pages too.
    GuestMemoryKib,
}
use Resource::*;

impl Resource {
    fn held_by(self, process: u32) -> usize {
        let path = |name| format!("/proc/{process}/{name}");
        // Unlike those of `status`, these figures are exact.
        let kib = |name| {
            let text = fs::read_to_string(path("smaps_rollup")).unwrap();
            let line = text.lines().find_map(|line| line.strip_prefix(name)).unwrap();
            line.trim_end_matches("kB").trim().parse().unwrap()
        };
        match self {
            Threads => fs::read_dir(path("task")).unwrap().count(),
            Descriptors => fs::read_dir(path("fd")).unwrap().count(),
            Mappings => fs::read_to_string(path("maps")).unwrap().lines().count(),
            HeapKib => kib("Anonymous:"),
            GuestMemoryKib => kib("Pss_Shmem:"),
        }
    }
}

/// A leak grows in every round, and a cache or a peak does not. So each resource must stand still
/// for one round.
fn assert_levels_off(process: u32, resources: &[Resource], mut round: impl FnMut()) {
    let mut growing: Vec<_> = resources.iter().map(|resource| (resource, Vec::new())).collect();
    for _ in 0..MOST_ROUNDS {
        round();
        growing.retain_mut(|(resource, amounts)| {
            let (before, now) = (amounts.last().copied(), resource.held_by(process));
            amounts.push(now);
            before.is_none_or(|before| now > before)
        });
        if growing.is_empty() {
            return;
        }
    }
    panic!("these grew in every round: {growing:?}");
}

fn assert_cycles_level_off(options: &[&str], cycles: usize, spins: &str, resources: &[Resource]) {
    let folder = Folder::with_guest(HAVOC);
    // With little memory, the cache of page tables is full soon.
    let options = [options, &["--memory", "128M", "--timeout", "170"]].concat();
    let mut command = folder.guest(&options, &["rounds", &cycles.to_string(), spins]);
    let mut running = command.stdin(Stdio::piped()).stderr(Stdio::inherit()).start();
    let mut total = 0;
    assert_levels_off(running.child.id(), resources, || {
        total += cycles;
        running.send(b"+");
        running.await_stdout(&format!("cycles: {total}\n"));
    });
}

fn revoked_objects_leave_nothing() {
    let resources = [Threads, Descriptors, Mappings, HeapKib, GuestMemoryKib];
    assert_cycles_level_off(&[], 200, "0", &resources);
}

fn revoked_vcpus_leave_no_vm() {
    let resources = [Threads, Descriptors, Mappings];
    // All rounds together stay below the quota of VMs, at which a leak would level off too.
    assert_cycles_level_off(&["--vcpu-exits", "native"], 3, "20000", &resources);
}

fn destroyed_cells_leave_nothing() {
    let folder = Folder::new();
    folder.write("system.cell", &system().to_bytes(Revision::R14));
    folder.write("a.cell", &cell(1).to_bytes(Revision::R14));
    folder.write("a.bin", &puppet::image(Width::Bits64, &[(1, &[Step::Print])], &[]));
    let enable = ["jailhouse", "enable", "system.cell", "--socket", "socket", "--foreground"];
    let mut running = folder.hedrun(&[&enable[..], &["--timeout", "170"]].concat()).start();
    let socket = loop {
        match UnixStream::connect(folder.path("socket")) {
            Ok(socket) => break socket,
            Err(error) => assert!(running.child.try_wait().unwrap().is_none(), "{error}"),
        }
        thread::sleep(Duration::from_millis(5));
    };
    let mut serial = BufReader::new(running.child.stdout.take().unwrap()).lines();
    let mut socket = BufReader::new(socket);
    let mut request = |request: Value| {
        let mut answer = String::new();
        socket.get_mut().write_all(format!("{request}\n").as_bytes()).unwrap();
        socket.read_line(&mut answer).unwrap();
        assert_eq!(serde_json::from_str::<Value>(&answer).unwrap()["ok"]["errno"], 0, "{answer}");
    };
    let image = json!({"address": 0, "file": folder.path("a.bin")});
    let resources = [Threads, Descriptors, Mappings, HeapKib, GuestMemoryKib];
    assert_levels_off(running.child.id(), &resources, || {
        for _ in 0..4 {
            request(json!({"command": "cell_create", "config": folder.path("a.cell")}));
            request(json!({"command": "cell_load", "cell": 1, "items": [image]}));
            request(json!({"command": "cell_start", "cell": 1}));
            serial.next().expect("the cell prints a line").unwrap();
            request(json!({"command": "cell_destroy", "cell": 1}));
        }
    });
}

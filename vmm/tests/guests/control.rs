//! The control socket and `hedrun ctl`.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};

use hedrun_guests::{ANTICS, DEBUGGEE, HELLO};
use libtest_mimic::Trial;
use serde_json::{Value, json};

use crate::harness::{Folder, Launch, Outcome, Running, assert_in_order};

pub fn trials() -> Vec<Trial> {
    crate::trials![
        it_lists_objects_and_raises_an_interrupt,
        a_pause_stops_the_clock,
        it_wakes_a_suspended_machine,
        a_garbled_request_gets_an_error,
        only_a_stale_socket_is_replaced,
    ]
}

fn start(image: &[u8], scene: &str, first_line: &str) -> (Folder, Running) {
    let folder = Folder::with_guest(image);
    let mut hedrun = folder.guest(&["--control", "socket", "--cpus", "2"], &[scene]).start();
    hedrun.await_stdout(first_line);
    (folder, hedrun)
}

fn ctl(folder: &Folder, words: &[&str]) -> Outcome {
    folder.hedrun(&[&["ctl", "socket"], words].concat()).finish()
}

fn ask(folder: &Folder, words: &[&str]) -> Value {
    serde_json::from_str(&ctl(folder, &[words, &["--json"]].concat()).exits(0).stdout).unwrap()
}

fn it_lists_objects_and_raises_an_interrupt() {
    let (folder, hedrun) = start(DEBUGGEE, "interrupt", "waiting\n");
    assert_eq!(fs::metadata(folder.path("socket")).unwrap().permissions().mode() & 0o777, 0o600);
    while ask(&folder, &["semaphores"])[1]["waiters"] != json!([1]) {}
    assert_eq!(ask(&folder, &["capabilities", "1"])[0]["object"], "PD 1");
    assert_in_order(&ctl(&folder, &["ecs"]).stdout, &["STATE", "vector 5", "debuggee::interrupt"]);
    assert_in_order(&ctl(&folder, &["graph"]).stdout, &["digraph", r#""PD 1" -> "SM 2""#, "}"]);
    ctl(&folder, &["mappings", "9"]).is_refused(&["there is no PD 9"]);
    ctl(&folder, &["interrupt", "6"]).is_refused(&["has not configured vector 6"]);
    ctl(&folder, &["wake"]).is_refused(&["not suspended"]);
    ctl(&folder, &["interrupt", "5"]).exits(0);
    assert_eq!(hedrun.finish().exits(0).stdout, "waiting\ninterrupted\n");
    assert!(!folder.path("socket").exists());
}

fn a_pause_stops_the_clock() {
    let (folder, hedrun) = start(ANTICS, "spin", "spinning\n");
    ctl(&folder, &["pause"]).exits(0);
    let paused = ask(&folder, &["status"]);
    assert_eq!((&paused["state"], &paused), (&json!("paused"), &ask(&folder, &["status"])));
    ctl(&folder, &["resume"]).exits(0);
    assert!(ask(&folder, &["status"])["uptime_ns"].as_u64() > paused["uptime_ns"].as_u64());
    ctl(&folder, &["quit", "9"]).exits(0);
    hedrun.finish().exits(9).says_nothing();
}

fn it_wakes_a_suspended_machine() {
    let (folder, hedrun) = start(DEBUGGEE, "suspend", "suspending\n");
    while ask(&folder, &["status"])["state"] != "suspended" {}
    ctl(&folder, &["wake"]).exits(0);
    assert_eq!(hedrun.finish().exits(0).stdout, "suspending\nOk(0)\n");
}

fn a_garbled_request_gets_an_error() {
    let (folder, _hedrun) = start(ANTICS, "spin", "spinning\n");
    let _silent = UnixStream::connect(folder.path("socket")).unwrap();
    let mut client = BufReader::new(UnixStream::connect(folder.path("socket")).unwrap());
    let exchanges: [(&[u8], &str); 8] = [
        (b"\xff\x00{", "not JSON"),
        (b"[1]", "error"),
        (br#"{"command":"explode"}"#, "no command"),
        (br#"{"command":"pds","extra":1}"#, "unknown field `extra`"),
        (br#"{"command":"interrupt","vector":999}"#, "999"),
        (&[b'['; 10_000], "not JSON"),
        (b"\xef\xbb\xbf{\"command\":\"status\"}\r", r#"{"ok":{"state":"running""#),
        (&[b' '; 70_000], "at most 65536 bytes"),
    ];
    for (request, piece) in exchanges {
        client.get_mut().write_all(&[request, b"\n"].concat()).unwrap();
        let mut reply = String::new();
        client.read_line(&mut reply).unwrap();
        assert_in_order(&reply, &[piece]);
    }
    assert_eq!(ask(&folder, &["status"])["state"], "running");
}

fn only_a_stale_socket_is_replaced() {
    let folder = Folder::with_guest(HELLO);
    let run = |path| folder.guest(&["--control", path], &[]).finish();
    let listener = UnixListener::bind(folder.path("socket")).unwrap();
    run("socket").is_refused(&["another process listens there"]);
    drop(listener);
    run("socket").exits(0);
    run("guest.elf").is_refused(&["is not a socket"]);
    assert_eq!(fs::read(folder.path("guest.elf")).unwrap(), HELLO);
}

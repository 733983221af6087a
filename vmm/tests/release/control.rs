//! The control protocol: what a machine answers, and what hedrun's own clients send.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread;
use std::time::Duration;

use hedrun_guests::puppet::{self, Step, Width};
use hedrun_guests::{DEBUGGEE, cells};
use hypercall_engine::jailhouse::config::Revision;
use serde_json::{Value, json};

use crate::harness::{Folder, Running, assert_extends, extends};

struct Client(BufReader<UnixStream>);

impl Client {
    fn connect(folder: &Folder, machine: &mut Running) -> Self {
        loop {
            if let Ok(stream) = UnixStream::connect(folder.path("socket")) {
                return Self(BufReader::new(stream));
            }
            assert_eq!(machine.0.try_wait().unwrap(), None, "the machine has ended");
            thread::sleep(Duration::from_millis(5));
        }
    }

    fn ask(&mut self, request: Value) -> Value {
        writeln!(self.0.get_mut(), "{request}").unwrap();
        let mut answer = String::new();
        self.0.read_line(&mut answer).unwrap();
        serde_json::from_str(&answer).unwrap()
    }

    #[track_caller]
    fn gets(&mut self, request: Value, answer: Value) {
        assert_extends(&self.ask(request), &json!({"ok": answer}));
    }

    #[track_caller]
    fn is_refused(&mut self, request: Value, reason: &str) {
        let answer = self.ask(request);
        assert!(answer["error"].as_str().is_some_and(|text| text.contains(reason)), "{answer}");
    }

    /// What machines of both kinds answer.
    fn pause_and_resume(&mut self) {
        let status = |state| json!({"state": state, "uptime_ns": "NUMBER", "cpus": "NUMBER"});
        self.gets(json!({"command": "pause"}), json!(null));
        self.gets(json!({"command": "status"}), status("paused"));
        self.gets(json!({"command": "report"}), json!("TEXT"));
        self.gets(json!({"command": "resume"}), json!(null));
        self.gets(json!({"command": "status"}), status("running"));
    }
}

#[test]
fn a_hedron_machine_answers() {
    let folder = Folder::with(&[("guest", DEBUGGEE)]);
    let mut machine = folder.start("run guest --control socket --timeout 60 -- interrupt");
    let mut client = Client::connect(&folder, &mut machine);
    let waiting = json!({"ok": [
        {"sm": "NUMBER", "pd": 1, "selector": "TEXT", "count": 0, "waiters": [1]}
    ]});
    while !extends(&client.ask(json!({"command": "semaphores"})), &waiting) {}

    let capabilities = json!([{
        "pd": 1, "space": "TEXT", "base": "0x20", "count": 1, "object": "PD 1", "rights": "TEXT",
        "from_pd": "ANY", "from_base": "ANY",
    }]);
    let mappings = json!([{
        "pd": 1, "table": "TEXT", "start": "TEXT", "end": "TEXT", "rights": "TEXT",
        "physical": "TEXT",
    }]);
    for (command, rows) in [("capabilities", capabilities), ("mappings", mappings)] {
        client.gets(json!({"command": command}), rows.clone());
        client.gets(json!({"command": command, "pd": 1}), rows);
    }
    client.gets(
        json!({"command": "pds"}),
        json!([{"pd": 1, "passthrough": true, "capabilities": "NUMBER", "pages": "NUMBER"}]),
    );
    client.gets(
        json!({"command": "ecs"}),
        json!([{"ec": 1, "kind": "TEXT", "pd": 1, "cpu": 0, "state": "TEXT", "at": "TEXT"}]),
    );
    client.gets(json!({"command": "status"}), json!({"heap_bytes": "NUMBER"}));
    client.gets(json!({"command": "graph"}), json!("TEXT"));
    client.is_refused(json!({"command": "wake"}), "not suspended");
    client.pause_and_resume();

    client.gets(json!({"command": "pause"}), json!(null));
    client.gets(json!({"command": "interrupt", "vector": 5}), json!(null));
    client.gets(json!({"command": "interrupt", "vector": 5, "cpu": 0}), json!(null));
    client.gets(
        json!({"command": "queues"}),
        json!([{"cpu": 0, "sc": "NUMBER", "current": "ANY", "priority": "NUMBER", "ec": 1}]),
    );
    client.gets(json!({"command": "quit", "status": 9}), json!(null));
    assert_eq!(machine.status(), Some(9));
}

#[test]
fn a_jailhouse_machine_answers() {
    let folder = Folder::with(&[
        ("system", &cells::system().to_bytes(Revision::R14)),
        ("cell", &cells::cell(1).to_bytes(Revision::R14)),
        ("image", &puppet::image(Width::Bits32, &[(1, &[Step::Sleep])], &[])),
    ]);
    let mut machine = folder.start("jailhouse enable system --foreground --timeout 60");
    let mut client = Client::connect(&folder, &mut machine);
    let (config, image) = (folder.path("cell"), folder.path("image"));
    let done = || json!({"errno": 0, "warnings": []});

    client.gets(json!({"command": "cell_create", "config": config}), done());
    client.gets(
        json!({"command": "cell_list"}),
        json!([{"id": 1, "name": "TEXT", "state": "shut down", "cpus": [1], "failed_cpus": []}]),
    );
    let items = json!([{"file": image, "address": 0}, {"text": "text", "address": 0x8000}]);
    client.gets(json!({"command": "cell_load", "cell": 1, "items": items}), done());
    client.gets(json!({"command": "cell_start", "cell": 1}), done());
    client.gets(
        json!({"command": "cell_stats", "cell": 1}),
        json!({"name": "TEXT", "counters": {"vmexits_total": "NUMBER"}}),
    );
    client.gets(json!({"command": "cell_destroy", "cell": 1}), done());
    client.gets(
        json!({"command": "cell_start", "cell": "other"}),
        json!({"errno": 2, "call": "JAILHOUSE_CELL_START", "reason": "TEXT", "warnings": []}),
    );
    let linux = json!({
        "command": "cell_linux", "config": config, "kernel": folder.path("missing"),
        "initrd": image, "cmdline": "text", "decompression_factor": 4,
    });
    client.is_refused(linux, "missing");
    for request in [json!({"command": "console"}), json!({"command": "console", "from": 1})] {
        client.gets(request, json!({"text": "TEXT", "next": "NUMBER"}));
    }
    client.pause_and_resume();
    client.gets(json!({"command": "disable"}), done());
    assert_eq!(machine.status(), Some(0));
}

#[test]
fn ctl_sends_the_same_requests() {
    let plain =
        "status pds ecs capabilities mappings semaphores queues report graph pause resume wake";
    let plain = plain.split(' ').map(|command| (command, json!({"command": command})));
    let others = [
        ("caps 1", json!({"command": "capabilities", "pd": 1})),
        ("maps 1", json!({"command": "mappings", "pd": 1})),
        ("sms", json!({"command": "semaphores"})),
        ("interrupt 5", json!({"command": "interrupt", "vector": 5, "cpu": 0})),
        ("interrupt 5 --cpu 1", json!({"command": "interrupt", "vector": 5, "cpu": 1})),
        ("quit", json!({"command": "quit", "status": 0})),
        ("quit 9", json!({"command": "quit", "status": 9})),
    ];
    for (words, request) in plain.chain(others) {
        let folder = Folder::with(&[]);
        let listener = UnixListener::bind(folder.path("socket")).unwrap();
        let server = thread::spawn(move || {
            let (mut stream, mut line) =
                (BufReader::new(listener.accept().unwrap().0), String::new());
            stream.read_line(&mut line).unwrap();
            writeln!(stream.get_mut(), r#"{{"ok":[7]}}"#).unwrap();
            serde_json::from_str(&line).unwrap()
        });
        assert_eq!(folder.run(&format!("ctl socket {words} --json"), 0), "[7]\n");
        assert_extends(&server.join().unwrap(), &request);
    }
}

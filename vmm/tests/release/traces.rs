//! Version 1 of the JSON trace.

use std::fs;

use hedrun_guests::cells;
use hedrun_guests::puppet::{self, Step, Width};
use hypercall_engine::jailhouse::config::Revision;
use serde_json::{Value, json};

use crate::harness::{Folder, assert_extends};

const NUMBERS: &str = "time_ns cpu ec pd cell duration_ns line peer peer_pd lpid depth";
const TEXTS: &str =
    "kind hypercall status reason result remarks function file address text caller purpose";

/// The trace of the command has such events, and each field of any event has its type.
#[track_caller]
fn check(folder: &Folder, command: &str, events: &[Value]) {
    folder.run(&format!("{command} --trace-json trace"), 0);
    let text = fs::read_to_string(folder.path("trace")).unwrap();
    let lines: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_extends(&lines[0], &json!({"kind": "header", "format": "hedrun-trace", "version": 1}));
    for event in &lines[1..] {
        assert_extends(event, &json!({"kind": "TEXT", "time_ns": "NUMBER"}));
        let present = |names: &'static str| names.split(' ').filter_map(|name| event.get(name));
        let arguments = event.get("arguments").map(|it| it.as_object().unwrap().values());
        assert!(present(NUMBERS).all(Value::is_u64), "{event}");
        assert!(present(TEXTS).all(Value::is_string), "{event}");
        assert!(arguments.into_iter().flatten().all(|it| it.is_string() || it.is_boolean()));
    }
    let lines = Value::Array(lines);
    events.iter().for_each(|event| assert_extends(&lines, &json!([event])));
}

#[test]
fn of_a_roottask() {
    let message = |kind, ec, peer| {
        json!({
            "kind": kind, "cpu": 0, "ec": ec, "pd": ec, "peer": peer, "peer_pd": peer,
            "text": "TEXT",
        })
    };
    let events = [
        json!({
            "kind": "hypercall", "duration_ns": "NUMBER", "cpu": 0, "ec": 2, "pd": 2,
            "hypercall": "sm_ctrl_down", "arguments": {"sm": "0x10", "to_zero": false},
            "status": "BAD_CAP", "reason": "TEXT", "function": "demo::multiply",
            "file": "guest-tests/guests/demo.rs", "line": "NUMBER", "address": "TEXT",
        }),
        json!({"hypercall": "pd_ctrl_delegate", "status": "SUCCESS", "result": "TEXT"}),
        json!({"kind": "schedule", "cpu": 0, "text": "TEXT"}),
        message("call", 1, 2),
        message("reply", 2, 1),
    ];
    check(&Folder::with(&[]), "demo", &events);
}

#[test]
fn of_a_cell() {
    let script = [Step::Vmcall(cells::INFO, 4, 0), Step::Vmcall(cells::DESTROY, 1, 0)];
    let folder = Folder::with(&[
        ("cell", &cells::cell(1).to_bytes(Revision::R14)),
        ("image", &puppet::image(Width::Bits32, &[(1, &script)], &[])),
    ]);
    let events = [
        json!({"kind": "hypercall", "cell": 0, "hypercall": "cell_create", "status": "SUCCESS"}),
        json!({
            "kind": "hypercall", "duration_ns": "NUMBER", "cpu": 1, "cell": 1,
            "hypercall": "hypervisor_get_info", "arguments": {"type": "4"}, "status": "SUCCESS",
            "result": "2", "address": "TEXT",
        }),
        json!({"hypercall": "cell_destroy", "status": "-EPERM", "reason": "TEXT"}),
    ];
    check(&folder, "cell cell image", &events);
}

#[test]
fn of_a_secure_vm() {
    let events = [
        json!({
            "kind": "call", "lpid": 1, "depth": 1, "caller": "uv", "text": "H_SVM_PAGE_IN",
            "arguments": {"gpa": "0x200000", "flags": "0x1", "order": "16"}, "purpose": "TEXT",
        }),
        json!({
            "kind": "hypercall", "lpid": 1, "depth": 0, "caller": "svm",
            "hypercall": "UV_SHARE_PAGE", "arguments": {"gfn": "0x20", "count": "1"},
            "status": "U_SUCCESS", "duration_ns": "NUMBER", "address": "TEXT",
        }),
    ];
    check(&Folder::with(&[]), "pef --demo", &events);
}

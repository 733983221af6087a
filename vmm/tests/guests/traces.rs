//! The four forms of a trace.

use hedrun_guests::{ANTICS, BUGS, DEMO, HELLO};
use libtest_mimic::Trial;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Folder, Launch, run};

pub fn trials() -> Vec<Trial> {
    crate::trials![
        a_line_has_the_call_its_reason_and_its_site,
        filters_pick_lines,
        json_has_a_version_and_typed_fields,
        the_timeline_has_tracks_and_arrows,
        the_summary_counts_calls_and_errors,
        files_are_complete_after_a_timeout_and_after_ctrl_c,
        a_full_disk_under_a_trace_ends_the_run,
    ]
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn a_line_has_the_call_its_reason_and_its_site() {
    run(BUGS, &["--trace"], &["wrong_type"]).says(&[
        " cpu0 ec1 pd1 create_sm(new=0x46, owner=0x45, count=0) = BAD_CAP: selector 0x45 holds a \
         semaphore, not a PD [bugs::wrong_type at guest-tests/guests/bugs.rs:",
    ]);
}

fn filters_pick_lines() {
    let count = |filter: &str| run(DEMO, &[filter], &[]).exits(0).stderr.lines().count();
    assert_eq!(count("--trace=errors"), 1);
    assert_eq!(count("--trace=create_pd,create_sm"), 2);
    assert_eq!(count("--trace=hypercalls,pd=2"), 2);
    assert_eq!(count("--trace=ipc"), 2);
    assert_eq!(count("--trace=cpu=1"), 0);
    run(HELLO, &["--trace=delegat"], &[]).exits(2).says(&["`delegat`", "pd_ctrl_delegate"]);
}

fn json_has_a_version_and_typed_fields() {
    let folder = Folder::with_guest(DEMO);
    let options = ["--trace-json", "trace", "--trace-filter", "errors"];
    folder.guest(&options, &[]).finish().exits(0).says_nothing();
    let [header, refusal] = &json_lines(&folder.read("trace"))[..] else { panic!() };
    assert_eq!(*header, json!({"kind": "header", "format": "hedrun-trace", "version": 1}));
    let expected = json!({
        "kind": "hypercall", "cpu": 0, "ec": 2, "pd": 2, "hypercall": "sm_ctrl_down",
        "arguments": {"sm": "0x10", "to_zero": false}, "status": "BAD_CAP",
        "reason": "selector 0x10 holds a semaphore without the `down` right (it has `up`)",
        "function": "demo::multiply", "file": "guest-tests/guests/demo.rs",
    });
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(refusal[name], *value, "{name}");
    }
    assert!(["time_ns", "duration_ns", "line"].iter().all(|name| refusal[name].is_u64()));
}

fn the_timeline_has_tracks_and_arrows() {
    let folder = Folder::with_guest(DEMO);
    folder.guest(&["--trace-perfetto", "timeline"], &[]).finish().exits(0);
    let events: Vec<Value> = serde_json::from_str(&folder.read("timeline")).unwrap();
    let track = |name: &str| {
        let is_named = |e: &&Value| e["name"] == "thread_name" && e["args"]["name"] == name;
        &events.iter().find(is_named).unwrap()["tid"]
    };
    let pick = |field: &str, keep: &dyn Fn(&Value) -> bool| -> Vec<_> {
        events.iter().filter(|event| keep(event)).map(|event| &event[field]).collect()
    };
    let on_cpu = pick("name", &|event| event["ph"] == "X" && event["tid"] == *track("CPU 0"));
    assert_eq!(on_cpu, ["EC 1", "EC 2", "EC 1"]);
    assert_eq!(pick("tid", &|event| event["flow_out"] == true), [track("EC 1"), track("EC 2")]);
    assert_eq!(pick("tid", &|event| event["flow_in"] == true), [track("EC 2"), track("EC 1")]);
}

fn the_summary_counts_calls_and_errors() {
    let outcome = run(DEMO, &["--trace-summary"], &[]).exits(0);
    let row = |name: &str| -> Vec<_> {
        let line = outcome.stderr.lines().find(|line| line.ends_with(name)).unwrap();
        line.split_whitespace().skip(3).take(2).collect()
    };
    assert_eq!([row("pd_ctrl_delegate"), row("sm_ctrl_down")], [["5", "0"], ["1", "1"]]);
    assert_eq!(row("total"), ["12", "1"]);
}

fn files_are_complete_after_a_timeout_and_after_ctrl_c() {
    let folder = Folder::with_guest(ANTICS);
    let files = ["--trace-json", "trace", "--trace-perfetto", "timeline"];
    let check = || {
        assert!(json_lines(&folder.read("trace")).len() > 3);
        assert!(serde_json::from_str::<Vec<Value>>(&folder.read("timeline")).unwrap().len() > 3);
    };
    let options = [&files[..], &["--timeout", "3"]].concat();
    folder.guest(&options, &["crash_forever"]).finish().exits(124);
    check();
    let mut running = folder.guest(&files, &["spin"]).start();
    running.await_stdout("spinning\n");
    running.signal(Signal::INT);
    running.finish().exits(130);
    check();
}

fn a_full_disk_under_a_trace_ends_the_run() {
    for (guest, argument) in [(ANTICS, "crash_forever"), (HELLO, "")] {
        let outcome = run(guest, &["--trace-json", "/dev/full"], &[argument]).exits(125);
        outcome.says(&["cannot write the trace to /dev/full: No space left"]);
    }
}

/// Every case of the suite runs with this check on its trace.
pub fn assert_refusals_have_reasons(trace: &str) {
    for entry in json_lines(trace).iter().filter(|entry| entry["kind"] == "hypercall") {
        let reason = entry["reason"].as_str().unwrap_or_default();
        assert_eq!(entry["status"] != "SUCCESS", reason.contains(' '), "{entry}");
    }
}

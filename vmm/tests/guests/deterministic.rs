//! Runs that repeat exactly: `--deterministic`, `search`, `--record` and `replay`.

use std::fs;
use std::process::Stdio;

use hedrun_guests::{ANTICS, BUGS, DEBUGGEE};
use libtest_mimic::Trial;
use rustix::process::Signal;

use crate::harness::{Folder, HEDRUN, Launch, assert_in_order, in_rig, run};

pub fn trials() -> Vec<Trial> {
    let mut trials = crate::trials![
        time_and_random_numbers_come_from_the_count,
        the_timeout_is_real_time,
        what_cannot_repeat_is_refused,
        a_replay_has_the_input_at_the_same_ticks,
        a_replay_has_the_requests_of_the_control_socket,
        a_recording_is_complete_after_a_signal_and_replays_when_cut_off,
        a_replay_names_what_is_not_as_recorded,
    ];
    if in_rig() {
        eprintln!(
            "the rig leaves out the searches and the deterministic suite, which never use KVM"
        );
    } else {
        trials.extend(crate::trials![
            the_built_in_cases_pass_with_the_same_trace_each_time,
            the_search_finds_a_lost_update_and_its_command_repeats_it,
            conform_searches_a_directory,
        ]);
    }
    trials
}

fn time_and_random_numbers_come_from_the_count() {
    let [first, second] =
        [(); 2].map(|()| run(DEBUGGEE, &["--deterministic"], &["minute"]).exits(0).stdout);
    assert_eq!((first.lines().next(), &first), (Some("60 s, year 25, minute 1"), &second));
}

fn the_timeout_is_real_time() {
    run(ANTICS, &["--deterministic", "--timeout", "0.2"], &["spin"])
        .exits(124)
        .says(&["is running"]);
}

fn what_cannot_repeat_is_refused() {
    run(ANTICS, &["--deterministic", "--vfio", "0000:03:00.0"], &[])
        .exits(2)
        .says(&["a real device"]);
    run(ANTICS, &["--record", "run", "--write-disks"], &[]).exits(2).says(&["a replay needs"]);
    run(ANTICS, &["--record", "guest.elf"], &[]).exits(2).says(&["would overwrite guest.elf"]);
}

fn the_built_in_cases_pass_with_the_same_trace_each_time() {
    let folder = Folder::new();
    let filters = ["hedron/smp", "hedron/vcpu_", "hedron/irq_", "dialects/nre/", "cells/"];
    for traces in ["first", "second"] {
        folder
            .hedrun(&[&["conform", "--deterministic", "--traces", traces], &filters[..]].concat())
            .finish()
            .exits(0);
    }
    assert_eq!(
        folder.command("diff").args(["-rq", "first", "second"]).finish().exits(0).stdout,
        ""
    );
}

fn the_search_finds_a_lost_update_and_its_command_repeats_it() {
    let (folder, words) =
        (Folder::with_guest(BUGS), ["run", "guest.elf", "--cpus", "2", "--", "lost_update"]);
    folder.guest(&["--deterministic", "--cpus", "2"], &["lost_update"]).finish().exits(0);
    let found = folder.hedrun(&[&["search"], &words[..]].concat()).finish().exits(1);
    assert_in_order(&found.stdout, &["an update was lost"]);
    let command = found.stderr.rsplit_once("  hedrun ").expect("a command").1;
    for _ in 0..3 {
        let again =
            folder.command("sh").args(["-c", &format!("\"$0\" {command}"), HEDRUN]).finish();
        assert_eq!(again.exits(101).stdout, found.stdout);
    }
    folder.hedrun(&["search", "--seeds", "3", "demo"]).finish().exits(0).says(&["all 3 seeds"]);
    folder.hedrun(&["search", "run", "missing.elf"]).finish().is_refused(&["missing.elf"]);
}

fn conform_searches_a_directory() {
    let folder = Folder::with_guest(BUGS);
    folder.write("guest.expected", b"");
    folder.write("guest.args", b"--cpus 2 -- lost_update");
    let report = folder.hedrun(&["conform", ".", "--seeds", "1000"]).finish().exits(1).stdout;
    assert_in_order(
        &report,
        &["FAIL guest: with seed", "To repeat it", "--deterministic --chaos="],
    );
}

/// Returns the folder with the recording `run`, and the guest's output.
fn record_echo() -> (Folder, String) {
    let folder = Folder::with_guest(DEBUGGEE);
    let mut hedrun = folder.guest(&["--record", "run"], &["echo"]).stdin(Stdio::piped()).start();
    hedrun.await_stdout("reading\n");
    hedrun.send(b"a");
    hedrun.await_stdout(" a\n");
    hedrun.send(b"\xff.");
    let output = hedrun.finish().exits(0).stdout;
    (folder, output)
}

fn a_replay_has_the_input_at_the_same_ticks() {
    let (folder, output) = record_echo();
    assert_eq!(folder.hedrun(&["replay", "run"]).finish().exits(0).says_nothing().stdout, output);
    let elsewhere =
        Folder::new().hedrun(&["replay", folder.path("run").to_str().unwrap()]).finish();
    assert_eq!(elsewhere.exits(0).stdout, output);
}

fn a_replay_has_the_requests_of_the_control_socket() {
    let folder = Folder::with_guest(DEBUGGEE);
    let options = ["--record", "run", "--control", "socket", "--trace-json", "first"];
    let mut hedrun = folder.guest(&options, &["interrupt"]).start();
    hedrun.await_stdout("waiting\n");
    folder.hedrun(&["ctl", "socket", "interrupt", "6"]).finish().is_refused(&["not configured"]);
    folder.hedrun(&["ctl", "socket", "interrupt", "5"]).finish().exits(0);
    hedrun.finish().exits(0);
    let again = folder.hedrun(&["replay", "run", "--trace-json", "second"]).finish().exits(0);
    assert_eq!(
        (&*again.stdout, folder.read("first")),
        ("waiting\ninterrupted\n", folder.read("second"))
    );
}

fn a_recording_is_complete_after_a_signal_and_replays_when_cut_off() {
    let folder = Folder::with_guest(ANTICS);
    let mut hedrun = folder.guest(&["--record", "run"], &["spin"]).start();
    hedrun.await_stdout("spinning\n");
    hedrun.signal(Signal::TERM);
    hedrun.finish().exits(143);
    folder.hedrun(&["replay", "run"]).finish().exits(143).says(&["the recording ends here"]);

    let (folder, output) = record_echo();
    let text = folder.read("run");
    folder.write("run", &text.as_bytes()[..text.rfind("[255").unwrap()]);
    let cut = folder.hedrun(&["replay", "run"]).finish().exits(124).says(&["is cut off here"]);
    assert!(
        output.starts_with(&cut.stdout) && cut.stdout.starts_with("reading\n"),
        "{}",
        cut.stdout
    );
}

fn a_replay_names_what_is_not_as_recorded() {
    let (folder, _) = record_echo();
    let text = folder.read("run");
    let replay_with = |old: &str, new: &str| {
        assert!(text.contains(old), "{text}");
        folder.write("changed", text.replacen(old, new, 1).as_bytes());
        folder.hedrun(&["replay", "changed"]).finish().exits(125)
    };
    replay_with(r#""bytes":"a""#, r#""bytes":".""#).says(&["has departed from the recording"]);
    replay_with(r#""recording":1"#, r#""recording":2"#).says(&["version 2"]);
    replay_with(r#""cpus":1"#, r#""cpus":0"#).says(&["a CPU"]);
    replay_with(r#""kind":"input""#, r#""kind":"other""#).says(&["is damaged"]);
    // The software CPU never offers the state of MPX.
    replay_with(r#""cpuid":["#, r#""cpuid":[[13,0,255,0,0,0],"#)
        .says(&["processor lacks the same XSAVE area"]);
    folder.write("guest.elf", ANTICS);
    folder.hedrun(&["replay", "run"]).finish().is_refused(&["guest.elf has changed"]);
    fs::remove_file(folder.path("guest.elf")).unwrap();
    folder.hedrun(&["replay", "run"]).finish().is_refused(&["guest.elf is missing"]);
}

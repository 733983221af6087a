//! `hedrun conform`.

use hedrun_guests::{ANTICS, CASES, DIALECT_CASES, HELLO};
use libtest_mimic::Trial;
use rustix::process::Signal;

use crate::harness::{Folder, HEDRUN, Launch, Outcome, assert_in_order, in_rig};

pub fn trials() -> Vec<Trial> {
    crate::trials![
        the_built_in_suite_runs_each_kind_of_guest,
        the_shards_have_every_test_once,
        a_directory_gets_a_verdict_for_each_test,
        random_hypercalls_are_compared_and_a_difference_is_shrunk,
        a_run_of_nothing_fails,
        a_bad_file_is_named,
        another_command_runs_what_it_has_placeholders_for,
        a_command_that_hangs_or_floods_is_stopped,
        an_interrupted_run_leaves_its_results,
    ]
}

fn conform(folder: &Folder, args: &[&str]) -> Outcome {
    folder.hedrun(&[&["conform"], args].concat()).finish()
}

fn add(folder: &Folder, name: &str, image: &[u8], texts: &[(&str, &str)]) {
    folder.write(&format!("{name}.elf"), image);
    for (extension, text) in texts {
        folder.write(&format!("{name}.{extension}"), text.as_bytes());
    }
}

fn folder_with_hello() -> Folder {
    let folder = Folder::new();
    add(&folder, "hello", HELLO, &[("expected", "hello: world\n")]);
    folder
}

fn the_built_in_suite_runs_each_kind_of_guest() {
    let filters = ["hedron/boot", "hedron/kpage", "4.3/calls", "cells/identity", "pef/life"];
    let outcome = conform(&Folder::new(), &filters).exits(0).says_nothing();
    assert_in_order(&outcome.stdout, &["ok   dialects/4.3/calls\n", "5 passed, 0 failed, 0 skip"]);
}

fn the_shards_have_every_test_once() {
    let list = |shard| conform(&Folder::new(), &["--list", "--shard", shard]).exits(0).stdout;
    let (all, shares) = (list("1/1"), list("1/2") + &list("2/2"));
    let [mut all, mut shares] = [&all, &shares].map(|text| text.lines().collect::<Vec<_>>());
    all.sort_unstable();
    shares.sort_unstable();
    assert_eq!(all, shares);
    assert!(all.len() > CASES.len() + DIALECT_CASES.len());
    conform(&Folder::new(), &["--shard", "0/2"]).exits(2).says(&["I from 1 to N"]);
}

fn a_directory_gets_a_verdict_for_each_test() {
    let folder = Folder::new();
    let from_windows = [("expected", "\u{feff}hello: world"), ("args", "\u{feff}--cpus\r\n1\r\n")];
    add(&folder, "-a b", HELLO, &from_windows);
    add(&folder, "differs", HELLO, &[("expected", "hello: <\x1b&>\r\n")]);
    add(&folder, "exits", ANTICS, &[("expected", ""), ("args", "-- exit 7"), ("status", "7\r\n")]);
    add(&folder, "fails", ANTICS, &[("expected", ""), ("args", "-- exit 7")]);
    add(&folder, "spins", ANTICS, &[("expected", ""), ("args", "--timeout 0.2 -- spin")]);
    add(&folder, "vfio", HELLO, &[("expected", ""), ("args", "--vfio ffff:ff:1f.7")]);
    add(&folder, "without", HELLO, &[]);
    let outcome = conform(&folder, &[".", "--jobs", "1", "--junit", "out.xml"]).exits(1);
    let lines = [
        "ok   -a b\nFAIL differs: its output differs\n",
        "-hello: <\\u{1b}&>\n     +hello: world\n",
        "ok   exits\nFAIL fails: its exit status is 7, not 0\nFAIL spins: it timed out\n",
        "Standard error:",
        "skip vfio: it needs ffff:ff:1f.7",
        "2 passed, 3 failed, 1 skipped",
    ];
    assert_in_order(&outcome.stdout, &lines);
    outcome.says(&["without.elf is not run"]);
    let elements = [
        r#"<testsuites tests="6" failures="3""#,
        r#"<failure message="its output differs">"#,
        "-hello: &lt;\\u{1b}&amp;&gt;",
        "<system-out>hello: world\n</system-out>",
        "<skipped message=",
    ];
    assert_in_order(&folder.read("out.xml"), &elements);
}

/// hedrun stands in for the other kernel, and an allocation that fails for its bug.
fn random_hypercalls_are_compared_and_a_difference_is_shrunk() {
    let compare = |seeds: &str, bug: &str| {
        let other = format!("{HEDRUN} run {{}} --accel soft {bug} {{options}}");
        let options = [
            "conform",
            "--accel",
            "soft",
            "--steps",
            "500",
            "--random",
            seeds,
            "--against",
            &other,
        ];
        Folder::new().hedrun(&options).finish()
    };
    assert_in_order(
        &compare("2", "").exits(0).stdout,
        &["ok   seed", "ok   seed", "2 seeds agree"],
    );
    if in_rig() {
        return eprintln!("no difference is shrunk in the rig, where that takes minutes");
    }
    let report = compare("1", "--fail-alloc 1500").exits(1).stdout;
    let pieces = [
        "FAIL seed 1",
        "-- random 1 ",
        "keep=",
        "On hedrun:",
        "    step ",
        "On the other:",
        "    step ",
    ];
    assert_in_order(&report, &pieces);
}

fn a_run_of_nothing_fails() {
    let folder = Folder::new();
    conform(&folder, &["."]).exits(1).says(&["no test ran", "no NAME.expected"]);
    conform(&folder, &["ipc", "icp"]).exits(1).says(&["no test ran", "`icp`"]);
    conform(&folder, &["hedron/boot", "--shard", "2/2"]).exits(1).says(&["2/2 is empty"]);
    conform(&folder, &["--skip", "*"]).exits(1).says(&["all were skipped"]);
}

fn a_bad_file_is_named() {
    let folder = folder_with_hello();
    conform(&folder, &["./gone"]).is_refused(&["cannot list ./gone"]);
    conform(&folder, &[".", "--junit", "gone/out.xml"]).is_refused(&["cannot write gone/out.xml"]);
    let outcome = conform(&folder, &[".", "--traces", "hello.elf"]).exits(1);
    assert_in_order(&outcome.stdout, &["FAIL hello: cannot create hello.elf"]);
    for (args, problem) in [("--cpsu 2", "--cpsu"), ("-- 'a", "not closed")] {
        folder.write("hello.args", args.as_bytes());
        conform(&folder, &["."]).is_refused(&["hello.args", problem]);
    }
}

fn another_command_runs_what_it_has_placeholders_for() {
    let against = |rest: &str, filters: &[&str]| {
        let command = format!("echo firmware; '{HEDRUN}' run {rest}; exit 1");
        conform(&Folder::new(), &[&["-j1", "--against", &command], filters].concat())
    };
    let lines = [
        "skip hedron/boot: it needs arguments or modules, and the command has no {modules}",
        "skip hedron/last_port: hedrun differs on purpose: ",
        "ok   hedron/kpage",
    ];
    assert_in_order(&against("{}", &["hedron/boot", "last_port", "kpage"]).exits(0).stdout, &lines);
    against("{} {options}", &["hedron/boot"]).exits(0);
    against("{} {options} wrong", &["hedron/boot"]).exits(1);
    against("", &[]).exits(2).says(&["put {}"]);
}

fn a_command_that_hangs_or_floods_is_stopped() {
    let folder = folder_with_hello();
    for (command, timeout, reason) in [
        ("echo hello: world; sleep 999 # {}", "0.2", "it timed out"),
        ("cat /dev/zero {}", "100", "it printed more than 4 MiB"),
        ("./no-such-program {}", "100", "the command did not start"),
    ] {
        let outcome = conform(&folder, &[".", "--timeout", timeout, "--against", command]).exits(1);
        assert_in_order(&outcome.stdout, &[&format!("FAIL hello: {reason}\n")]);
    }
}

fn an_interrupted_run_leaves_its_results() {
    let folder = folder_with_hello();
    add(&folder, "spins", ANTICS, &[("expected", ""), ("args", "-- spin")]);
    let mut running = folder.hedrun(&["conform", ".", "-j1", "--junit", "out.xml"]).start();
    running.await_stdout("ok   hello\n");
    running.signal(Signal::TERM);
    running.finish().exits(143);
    assert_in_order(&folder.read("out.xml"), &["hello: world", "the run was interrupted"]);
}

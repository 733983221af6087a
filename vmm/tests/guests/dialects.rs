//! Each dialect does what its real kernel did, and `--api` helps to find the right one.

use hedrun_guests::{BUGS, Case, DIALECT_CASES, DIALECTS, HELLO};
use libtest_mimic::Trial;

use crate::coverage::assert_shows_its_rows;
use crate::harness::{Folder, Launch, run, trial};
use crate::traces::assert_refusals_have_reasons;

pub fn trials() -> Vec<Trial> {
    let cases =
        DIALECT_CASES.iter().map(|case| trial(module_path!(), case.name, || check(case, "off")));
    let others = crate::trials![
        xsave_pages_work_without_exits_too,
        the_list_has_the_dialects_that_are_tested,
        a_machine_that_the_kernel_could_not_use_is_refused,
        a_roottask_of_another_dialect_gets_a_hint,
        a_mere_bug_gets_no_hint,
    ];
    cases.chain(others).collect()
}

fn check(case: &Case, exitless: &str) {
    let folder = Folder::with_guest(DIALECTS);
    let options = [case.options, &["--exitless", exitless, "--trace-json", "trace"]].concat();
    let outcome = folder.guest(&options, case.args).finish();
    let seen: Vec<_> = outcome.stdout.lines().collect();
    let expected: Vec<_> = case.expected.lines().filter(|line| !line.starts_with('#')).collect();
    let differing: Vec<_> = seen.iter().zip(&expected).filter(|(a, b)| a != b).take(10).collect();
    assert!(seen == expected, "(seen, expected): {differing:#?}\n{}", outcome.stderr);
    outcome.exits(0);
    let trace = folder.read("trace");
    assert_refusals_have_reasons(&trace);
    assert_shows_its_rows(&format!("dialects/{}", case.name), &trace);
}

fn xsave_pages_work_without_exits_too() {
    for name in ["hedron-proposal/calls", "13.2/vcpu"] {
        check(DIALECT_CASES.iter().find(|case| case.name == name).unwrap(), "always");
    }
}

fn the_list_has_the_dialects_that_are_tested() {
    let list = Folder::new().hedrun(&["run", "--api", "list"]).finish().exits(0).says_nothing();
    let mut listed: Vec<_> =
        list.stdout.lines().filter_map(|line| line.split(' ').next()).collect();
    let mut tested: Vec<_> =
        DIALECT_CASES.iter().filter_map(|case| case.name.strip_suffix("/calls")).collect();
    listed.sort_unstable();
    tested.sort_unstable();
    assert_eq!(listed, tested);
}

fn a_machine_that_the_kernel_could_not_use_is_refused() {
    run(HELLO, &["--api", "6", "--cpus", "65"], &[]).exits(2).says(&["API 6.0 has at most 64"]);
    run(HELLO, &["--api", "13.2", "--iommu"], &[]).exits(2).says(&["API 13.2 has no IOMMU"]);
    run(HELLO, &["--api", "5.3"], &[]).exits(2).says(&["4.3, 5.6", "--api list"]);
    Folder::new().hedrun(&["run", "--api", "4.3"]).finish().exits(2).says(&["ROOTTASK"]);
}

fn a_roottask_of_another_dialect_gets_a_hint() {
    for api in ["4.3", "nre"] {
        let hint = format!("make no sense in API {api}. Try `--api 7.0`");
        run(HELLO, &["--api", api], &[]).exits(123).says(&["was killed", &hint]);
    }
}

fn a_mere_bug_gets_no_hint() {
    let outcome = run(BUGS, &[], &["wrong_type"]).exits(101);
    assert!(!outcome.stderr.contains("--api"), "{}", outcome.stderr);
}

//! Each case of the guest suite prints what it printed on the real kernel.

use hedrun_guests::{CASES, Case, SUITE};
use libtest_mimic::Trial;

use crate::coverage::assert_shows_its_rows;
use crate::harness::{Folder, Launch, Outcome, Running, on_pvm, on_soft, trial};
use crate::traces::assert_refusals_have_reasons;

pub fn trials() -> Vec<Trial> {
    let test = |case: &'static Case| {
        trial(module_path!(), case.name, || {
            let (folder, _) = run_case(case, &["--exitless", "off", "--trace-json", "trace"]);
            let trace = folder.read("trace");
            assert_refusals_have_reasons(&trace);
            assert_shows_its_rows(&format!("hedron/{}", case.name), &trace);
        })
    };
    CASES.iter().map(test).collect()
}

/// Checks the console and the exit status.
pub fn run_case(case: &Case, options: &[&str]) -> (Folder, Outcome) {
    run_case_by(case, options, Running::finish)
}

pub fn run_case_by(
    case: &Case,
    options: &[&str],
    finish: impl FnOnce(Running) -> Outcome,
) -> (Folder, Outcome) {
    let folder = Folder::with_guest(SUITE);
    let cpus = case.cpus.to_string();
    let mut options = [&["--cpus", &cpus], case.options, options].concat();
    for module in case.modules {
        folder.write(module.file_name(), module.bytes);
        options.extend(["--module", module.command_line]);
    }
    let outcome = finish(folder.guest(&options, case.args).start());
    let lines = |text| case.comparable_lines(text, on_pvm());
    let expected = case.expected_without_kvm.filter(|_| on_soft()).unwrap_or(case.expected);
    let (seen, expected) = (lines(&outcome.stdout), lines(expected));
    let differing: Vec<_> = seen.iter().zip(&expected).filter(|(a, b)| a != b).take(10).collect();
    assert!(seen == expected, "(seen, expected): {differing:#?}\n{}", outcome.stderr);
    (folder, outcome.exits(0))
}

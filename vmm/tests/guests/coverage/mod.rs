//! `docs/coverage.md` has a row for all that the interfaces define, and its cases show their rows.

mod interfaces;
mod page;
mod row;

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::{env, fs};

use hedrun_guests::CASES;
use interfaces::Interface;
use libtest_mimic::Trial;
use row::Row;
use serde_json::Value;

use crate::harness::{Folder, Launch};
use crate::traces::json_lines;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/coverage.md");
const WRITE: &str = "HEDRUN_WRITE_COVERAGE";
const REGENERATE: &str =
    "HEDRUN_WRITE_COVERAGE=1 cargo test --release -p hedrun --test guests coverage::the_page";
const CASES_IN_A_ROW: usize = 3;

pub fn trials() -> Vec<Trial> {
    crate::trials![
        the_page_has_every_row_and_none_is_empty,
        cells_and_secure_vms_show_their_rows,
        the_reference_has_each_hypercall_with_its_statuses
    ]
}

fn read_page() -> String {
    fs::read_to_string(PAGE).unwrap_or_else(|error| panic!("{PAGE}: {error}. Run: {REGENERATE}"))
}

fn names(filters: &[&str]) -> Vec<String> {
    let list = Folder::new().hedrun(&[&["conform", "--list"], filters].concat()).finish().exits(0);
    list.stdout.lines().map(Into::into).collect()
}

/// Runs cases of the built-in suite, which must pass. Returns the name and the trace of each.
fn traces(filters: &[&str]) -> Vec<(String, String)> {
    let folder = Folder::new();
    folder.hedrun(&[&["conform", "--traces", "."], filters].concat()).finish().exits(0);
    let with_trace = |name: String| {
        let trace = folder.read(&format!("{name}.jsonl"));
        (name, trace)
    };
    names(filters).into_iter().map(with_trace).collect()
}

/// Recordings of a real kernel first, then those that make the call in the most places. How often a
/// case makes it would depend on the host.
fn best_cases(row: &Row, traces: &[(&str, &[Value])]) -> Vec<String> {
    let mut ranked = Vec::new();
    for (name, trace) in traces {
        let showing = trace.iter().filter(|entry| row.is_shown_by(entry));
        let places: BTreeSet<_> =
            showing.map(|entry| (entry["file"].as_str(), entry["line"].as_u64())).collect();
        let differs =
            CASES.iter().any(|case| case.name == *name && case.deliberate_difference.is_some());
        if !places.is_empty() {
            ranked.push((differs, Reverse(places.len()), name.to_string()));
        }
    }
    ranked.sort();
    ranked.into_iter().take(CASES_IN_A_ROW).map(|(.., name)| name).collect()
}

fn generate(interfaces: &[Interface]) -> String {
    let groups: Vec<_> = interfaces.iter().map(|interface| interface.cases).collect();
    let all: Vec<_> =
        traces(&groups).into_iter().map(|(name, trace)| (name, json_lines(&trace))).collect();
    page::render(interfaces, |interface, row| {
        let own = all
            .iter()
            .filter_map(|(name, trace)| Some((name.strip_prefix(interface.cases)?, &trace[..])));
        best_cases(row, &own.collect::<Vec<_>>())
    })
}

fn the_page_has_every_row_and_none_is_empty() {
    let interfaces = interfaces::all();
    if env::var_os(WRITE).is_some() {
        fs::write(PAGE, generate(&interfaces)).unwrap();
    }
    let (text, existing) = (read_page(), names(&[]));
    let mut empty = Vec::new();
    let fresh = page::render(&interfaces, |interface, row| {
        let mut cases = page::cases(&text, interface, row);
        cases.retain(|case| existing.contains(&format!("{}{case}", interface.cases)));
        if cases.is_empty() {
            empty.push(format!("{}: {row}", interface.title));
        }
        cases
    });
    let difference = fresh.lines().zip(text.lines()).find(|(fresh, old)| fresh != old);
    assert!(fresh == text, "docs/coverage.md is stale: {difference:#?}\nRun: {REGENERATE}");
    assert!(empty.is_empty(), "no case shows {empty:#?}\nAdd one, and run: {REGENERATE}");
}

fn the_reference_has_each_hypercall_with_its_statuses() {
    const REFERENCE: &str = include_str!("../../../../docs/hypercalls.md");
    let [hedron, ..] = interfaces::all();
    let mut shown = BTreeSet::new();
    for row in hedron.rows.iter().filter(|row| row.call.is_some()) {
        shown.insert((row.call.unwrap(), row.status.as_str()));
    }
    // These stand for numbers and sub-operations that do not exist.
    shown.retain(|(call, _)| !["unknown", "ec_ctrl", "kp_ctrl", "machine_ctrl"].contains(call));
    let mut listed = BTreeSet::new();
    for section in REFERENCE.split("\n### `").skip(1) {
        let (call, text) = section.split_once('`').unwrap();
        let refusals =
            text.lines().filter_map(|line| line.get(1..)?.strip_prefix(". `")?.split('`').next());
        let success = if call == "reply" { row::NO_RETURN } else { "SUCCESS" };
        listed.extend(refusals.chain([success]).map(|status| (call, status)));
    }
    assert_eq!(listed, shown);
}

/// The roottasks are checked where they run anyway.
fn cells_and_secure_vms_show_their_rows() {
    for (name, trace) in traces(&["cells/", "pef/"]) {
        assert_shows_its_rows(&name, &trace);
    }
}

/// `name` is that of `hedrun conform`.
pub fn assert_shows_its_rows(name: &str, trace: &str) {
    let (text, trace) = (read_page(), json_lines(trace));
    for interface in interfaces::all() {
        let Some(case) = name.strip_prefix(interface.cases) else { continue };
        let is_shown = |row: &Row| trace.iter().any(|entry| row.is_shown_by(entry));
        for row in &interface.rows {
            let is_listed = page::cases(&text, &interface, row).iter().any(|it| it == case);
            assert!(
                !is_listed || is_shown(row),
                "docs/coverage.md is stale: {name} does not show {row}\nRun: {REGENERATE}"
            );
        }
        for (row, reason) in &interface.impossible {
            assert!(!is_shown(row), "{name} shows {row}, but docs/coverage.md says: {reason}");
        }
    }
}

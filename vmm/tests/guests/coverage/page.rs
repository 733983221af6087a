//! The text of `docs/coverage.md`.

use super::{CASES_IN_A_ROW, Interface, REGENERATE, Row};

fn heading(interface: &Interface) -> String {
    format!("\n## {}\n", interface.title)
}

fn row_start(row: &Row) -> String {
    format!("| {row} | ")
}

pub fn render(
    interfaces: &[Interface],
    mut cases: impl FnMut(&Interface, &Row) -> Vec<String>,
) -> String {
    let mut text = format!(
        "# Coverage

For every hypercall, sub-operation and status of the five interfaces, up to {CASES_IN_A_ROW} cases of
[`hedrun conform`](conformance.md) whose traces show it. To watch one:

    hedrun conform hedron/ipc --traces traces    # writes traces/hedron/ipc.jsonl

The guest tests fail if a row is missing or empty, or if a case does not show its row. This page is generated:

    {REGENERATE}

That runs the cases, and prefers those that make a call in the most places. The calls and statuses are the engines'.
Which call has which status is in `vmm/tests/guests/coverage/interfaces.rs`. A family's bare name, such as `ec_ctrl`,
stands for a sub-operation that does not exist.
"
    );
    for interface in interfaces {
        let Interface { about, cases: prefix, rows, impossible, .. } = interface;
        text += &heading(interface);
        text += &format!("\n{about}\n\n| Call | Status | Cases in `{prefix}` |\n|---|---|---|\n");
        for row in rows {
            text += &format!("{}{} |\n", row_start(row), cases(interface, row).join(", "));
        }
        if !impossible.is_empty() {
            text += "\n| Call | Status | Why it is never returned |\n|---|---|---|\n";
        }
        for (row, reason) in impossible {
            text += &format!("{}{reason} |\n", row_start(row));
        }
    }
    text
}

/// The cases that `text` names in a row.
pub fn cases(text: &str, interface: &Interface, row: &Row) -> Vec<String> {
    let section = text.split_once(&heading(interface)).map_or("", |(_, section)| section);
    let start = row_start(row);
    let cell = section.lines().find_map(|line| line.strip_prefix(&start)?.strip_suffix(" |"));
    cell.unwrap_or_default().split_terminator(", ").map(Into::into).collect()
}

//! What hedrun says when an EC is killed, and when a run ends badly.

mod fault;
mod guest;
mod waiting;

use hedrun_devices::OutputCounts;
use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::hedron::{Activity, Death, Ec, EcId, EcKind};
pub use waiting::doing;

use super::history::{PastCall, SYSCALL_SIZE};
use super::state_view::StateView;
use super::vcpu::GuestLinear;
use crate::debug::{Backtrace, StackTop};
use crate::ending::Ending;

/// How many ECs a report lists.
const MAX_LISTED: usize = 32;

/// A heading and its indented lines, or nothing if there are none.
fn section(heading: &str, lines: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut lines: Vec<_> = lines.into_iter().map(|line| format!("  {line}")).collect();
    if !lines.is_empty() {
        lines.insert(0, heading.into());
    }
    lines
}

pub fn killed(state: &StateView<'_>, id: EcId) -> String {
    let Some(ec @ Ec { activity: Activity::Dead(death), .. }) = state.kernel.ec(id) else {
        return format!("{id} was killed");
    };
    let details = [
        backtrace(state, ec),
        if ec.vcpu.is_some() { guest::hint(*death) } else { fault::explain(state, ec, *death) },
        last_hypercalls(state, id),
        failures(state),
        section("registers:", register_lines(&ec.user_registers())),
    ];
    format!("{} was killed: {death}\n  {}", name(id, ec), details.concat().join("\n  "))
}

pub fn role(id: EcId, ec: &Ec) -> &'static str {
    match ec.kind {
        _ if id == EcId::ROOT => "root",
        _ if ec.vcpu.is_some() => "vCPU",
        EcKind::Global => "global",
        EcKind::Local => "local",
    }
}

pub fn name(id: EcId, ec: &Ec) -> String {
    format!("{id} ({}, {}, {})", role(id, ec), ec.pd, ec.cpu)
}

pub fn stack_top(ec: &Ec) -> StackTop {
    let Registers { rip, rsp, rbp, .. } = ec.user_registers();
    let rip = if ec.hypercall().is_some() { rip.wrapping_sub(SYSCALL_SIZE) } else { rip };
    StackTop { rip, rsp, rbp }
}

fn backtrace(state: &StateView<'_>, ec: &Ec) -> Vec<String> {
    if let Some(guest) = GuestLinear::of(state.kernel, state.ram, ec) {
        return guest::place(guest);
    }
    Backtrace::take(stack_top(ec), state.symbols, &state.address_space(ec.pd)).0
}

fn describe(past: &PastCall) -> String {
    match past.times {
        1 => past.completion.to_string(),
        times => format!("{} ({times} times)", past.completion),
    }
}

fn last_hypercalls(state: &StateView<'_>, id: EcId) -> Vec<String> {
    section("its last hypercalls:", state.history.of(id).map(describe))
}

/// The cause of a failure is often another EC's mistake, a while ago.
fn failures(state: &StateView<'_>) -> Vec<String> {
    let lines = state.history.failures().flat_map(|failure| {
        let completion = &failure.past.completion;
        let site = failure.site(state.symbols, state.address_space(completion.pd));
        [describe(&failure.past), format!("  by {} in {site}", completion.ec)]
    });
    section("the last hypercalls that were refused or fell short:", lines)
}

fn register_lines(r: &Registers) -> impl Iterator<Item = String> {
    let rows = [
        [("rax", r.rax), ("rbx", r.rbx), ("rcx", r.rcx), ("rdx", r.rdx)],
        [("rsi", r.rsi), ("rdi", r.rdi), ("rbp", r.rbp), ("rsp", r.rsp)],
        [("r8", r.r8), ("r9", r.r9), ("r10", r.r10), ("r11", r.r11)],
        [("r12", r.r12), ("r13", r.r13), ("r14", r.r14), ("r15", r.r15)],
        [("rip", r.rip), ("rfl", r.rflags), ("fs", r.fs_base), ("gs", r.gs_base)],
    ];
    rows.into_iter()
        .map(|row| row.map(|(name, value)| format!("{name:<3} {value:016x}")).join("  "))
}

/// The messages for the end of a run, if any.
pub fn ending(
    state: &StateView<'_>,
    ending: Ending,
    output: OutputCounts,
    debugcon_is_shown: bool,
) -> Vec<String> {
    let report = match ending {
        Ending::Stuck => section("nothing can ever run again:", overview(state)),
        Ending::Timeout => section("the timeout ran out:", overview(state)),
        Ending::Exit(status @ 1..) => {
            section(&format!("the guest exited with status {status}:"), failures(state))
        }
        Ending::Exit(0) | Ending::Quit(_) | Ending::TextSeen | Ending::Signal(_) => Vec::new(),
    };
    let (planned, made) = (state.kernel.config().fail_allocation, state.kernel.allocations());
    let unused_failure = planned
        .filter(|nth| nth.get() > made)
        .map(|nth| format!("--fail-alloc {nth} had no effect: the guest made {made} allocations"));
    let has_failed = matches!(ending, Ending::Stuck | Ending::Timeout | Ending::Exit(1..));
    let other_api = has_failed.then(|| other_api(state)).flatten();
    let report = (!report.is_empty()).then(|| report.join("\n"));
    let unseen = unseen_output(output, debugcon_is_shown);
    report.into_iter().chain(unused_failure).chain(unseen).chain(other_api).collect()
}

fn other_api(state: &StateView<'_>) -> Option<String> {
    let names: Vec<_> = state.kernel.likelier_dialects().iter().map(|api| api.name()).collect();
    let (best, others) = names.split_first()?;
    let others =
        if others.is_empty() { String::new() } else { format!(" (or {})", others.join(", ")) };
    let own = state.kernel.config().api;
    Some(format!(
        "the roottask's first hypercalls make no sense in API {own}. Try `--api {best}`{others}"
    ))
}

/// What each EC is doing, but for handlers that merely wait for a call.
pub fn overview(state: &StateView<'_>) -> Vec<String> {
    let is_idle = |ec: &Ec| ec.kind == EcKind::Local && ec.activity == Activity::Receiving;
    let ecs = state.kernel.ecs().filter(|(_, ec)| ec.activity != Activity::Dead(Death::Ended));
    let (idle, listed): (Vec<_>, Vec<_>) = ecs.partition(|(_, ec)| is_idle(ec));
    let listed_ids = listed.iter().take(MAX_LISTED).map(|(id, _)| *id);
    let mut lines = section("who waits for whom:", waiting::chains(state.kernel, listed_ids));
    let mut any_alive = false;
    for &(id, ec) in listed.iter().take(MAX_LISTED) {
        lines.push(format!("{} {}", name(id, ec), doing(state.kernel, id, ec)));
        // A dead EC has had its report.
        if !matches!(ec.activity, Activity::Dead(_)) {
            any_alive = true;
            let details = [backtrace(state, ec), last_hypercalls(state, id)].concat();
            lines.extend(details.iter().map(|line| format!("  {line}")));
        }
    }
    if listed.len() > MAX_LISTED {
        lines.push(format!("{} more ECs are not listed", listed.len() - MAX_LISTED));
    }
    match idle.len() {
        0 if listed.is_empty() => lines.push("no EC is left".into()),
        0 => {}
        1 => lines.push("1 local EC waits for a call".into()),
        count => lines.push(format!("{count} local ECs wait for calls")),
    }
    if any_alive {
        lines.extend(failures(state));
    }
    lines
}

/// Explains an empty console.
fn unseen_output(counts: OutputCounts, debugcon_is_shown: bool) -> Vec<String> {
    if counts.console > 0 {
        return Vec::new();
    }
    let debugcon = (counts.debugcon > 0 && !debugcon_is_shown).then(|| {
        let bytes = counts.debugcon;
        format!(
            "the guest wrote {bytes} bytes to port 0xe9 and none to COM1. `--debugcon -` shows them"
        )
    });
    let serial = (2..).zip(counts.absent_serial).filter(|(_, bytes)| *bytes > 0).map(|(port, bytes)| {
        format!("the guest wrote {bytes} bytes to COM{port}, which is not shown. The console is COM1, at port 0x3f8")
    });
    debugcon.into_iter().chain(serial).collect()
}

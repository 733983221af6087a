//! What hedrun says when an EC is killed, and when a run ends badly.

mod fault;
mod guest;
mod heap;
mod overview;
mod protection;
mod waiting;

pub use guest::exit_details;
pub use heap::full_heap;
use hedrun_devices::OutputCounts;
use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::hedron::{Activity, Ec, EcId, EcKind, Event, PdId};
use hypercall_engine::x86::vmx::Reason;
pub use overview::overview;
pub use waiting::doing;

use super::history::{FailedCall, PastCall, PastEvent, SYSCALL_SIZE};
use super::state_view::StateView;
use super::vcpu::GuestLinear;
use crate::debug::{Backtrace, StackTop};
use crate::ending::Ending;
use crate::message::Printable;

const FAILURES_SHOWN: usize = 8;
/// A pager may need a few tries.
const FEWEST_REPEATS: u64 = 16;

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
        (ec.vcpu.as_ref())
            .map_or_else(|| fault::explain(state, ec, *death), |vcpu| guest::hint(*death, vcpu)),
        last_hypercalls(state, id),
        failures(state, &[id]),
        section("registers:", register_lines(&ec.user_registers())),
    ];
    format!("{} was killed: {death}\n  {}", name(state, id, ec), details.concat().join("\n  "))
}

pub fn role(id: EcId, ec: &Ec) -> &'static str {
    match ec.kind {
        _ if id == EcId::ROOT => "root",
        _ if ec.vcpu.is_some() => "vCPU",
        EcKind::Global => "global",
        EcKind::Local => "local",
    }
}

/// With its PD's program, unless that is the roottask.
pub fn name(state: &StateView<'_>, id: EcId, ec: &Ec) -> String {
    let [program, roottask] =
        [ec.pd, PdId::ROOT].map(|pd| state.symbols.program_in(&state.address_space(pd)));
    let program = program.filter(|_| program != roottask);
    let program = program
        .map(|it| format!(" {}", Printable(state.symbols.name(it).display())))
        .unwrap_or_default();
    format!("{id} ({}, {}{program}, {})", role(id, ec), ec.pd, ec.cpu)
}

pub fn stack_top(ec: &Ec) -> StackTop {
    let Registers { rip, rsp, rbp, .. } = ec.user_registers();
    let rip = if ec.hypercall().is_some() { rip.wrapping_sub(SYSCALL_SIZE) } else { rip };
    StackTop { rip, rsp, rbp }
}

fn backtrace(state: &StateView<'_>, ec: &Ec) -> Vec<String> {
    if let Some(guest) = GuestLinear::of(state.kernel, state.ram, ec) {
        return guest::place(state, guest);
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

/// A sentence about an event that the EC cannot get past.
fn repeated_event(state: &StateView<'_>, id: EcId, ec: &Ec) -> Option<String> {
    use Reason::{Hlt, InterruptWindow, Pause, Port, Recall, Timer};
    let PastEvent { event, registers, times } = *state.history.last_event(id)?;
    // A guest that polls or idles sends these again and again.
    let is_usual = match event {
        Event::VmExit(exit) => {
            matches!(exit.reason, Hlt | InterruptWindow | Pause | Port | Recall | Timer)
        }
        _ => event == Event::Recall,
    };
    (times >= FEWEST_REPEATS && !is_usual && registers.rip == ec.user_registers().rip).then(|| {
        let number = event.number();
        format!("it makes no progress: event {number}, {event}, repeats {times} times with the same registers")
    })
}

/// The cause of a failure is often another EC's mistake, a while ago. With suspects, this keeps to the
/// refusals in their PDs, and for those that have failed in the PDs that have made theirs.
fn failures(state: &StateView<'_>, suspects: &[EcId]) -> Vec<String> {
    let pds_of = |&id: &EcId| {
        let ec = state.kernel.ec(id)?;
        let has_failed =
            matches!(ec.activity, Activity::Dead(_)) || repeated_event(state, id, ec).is_some();
        Some([Some(ec.pd), state.kernel.creator(ec.pd).filter(|_| has_failed)])
    };
    let pds: Vec<_> = suspects.iter().filter_map(pds_of).flatten().flatten().collect();
    let is_related =
        |failure: &&FailedCall| pds.is_empty() || pds.contains(&failure.past.completion.pd);
    let mut shown: Vec<_> =
        state.history.failures().rev().filter(is_related).take(FAILURES_SHOWN).collect();
    shown.reverse();
    let lines = shown.into_iter().flat_map(|failure| {
        let completion = &failure.past.completion;
        let sites = failure.sites(state.symbols, state.address_space(completion.pd));
        let sites = sites.into_iter().enumerate().map(|(index, site)| match index {
            0 => format!("  by {} in {site}", completion.ec),
            _ => format!("  from {site}"),
        });
        [describe(&failure.past)].into_iter().chain(sites)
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

/// Where the guest's words have gone.
pub struct GuestOutput {
    pub counts: OutputCounts,
    pub shows_debugcon: bool,
    /// The lines of the text screen.
    pub screen: Vec<String>,
}

/// The messages for the end of a run, if any.
pub fn ending(
    state: &StateView<'_>,
    ending: Ending,
    output: GuestOutput,
    backtrace: bool,
) -> Vec<String> {
    let report = match ending {
        Ending::Stuck => section("nothing can ever run again:", overview(state)),
        Ending::Timeout => section("the timeout ran out:", overview(state)),
        Ending::Signal(libc::SIGINT) => section("interrupted:", overview(state)),
        Ending::Exit(status @ 1..) => {
            let lines = if backtrace { overview(state) } else { failures(state, &[]) };
            section(&format!("the guest exited with status {status}:"), lines)
        }
        Ending::Exit(0) | Ending::Quit(_) | Ending::TextSeen | Ending::Signal(_) => Vec::new(),
    };
    let is_explained = !report.is_empty() || matches!(ending, Ending::Exit(1..));
    let is_all_output = ending == Ending::Exit(0) && output.counts.console == 0;
    let screen = output.screen.iter().map(|line| format!("|{line}"));
    let screen = section("the screen shows:", screen.filter(|_| is_explained || is_all_output));
    let (planned, made) = (state.kernel.config().fail_allocation, state.kernel.allocations());
    let unused_failure = planned
        .filter(|nth| nth.get() > made)
        .map(|nth| format!("--fail-alloc {nth} had no effect: the guest made {made} allocations"));
    let has_failed = matches!(ending, Ending::Stuck | Ending::Timeout | Ending::Exit(1..));
    let other_api = has_failed.then(|| other_api(state)).flatten();
    let sections = [screen, report].into_iter().filter(|lines| !lines.is_empty());
    let unseen = unseen_output(output.counts, output.shows_debugcon);
    sections
        .map(|lines| lines.join("\n"))
        .chain(unused_failure)
        .chain(unseen)
        .chain(other_api)
        .collect()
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

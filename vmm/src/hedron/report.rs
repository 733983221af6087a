//! What hedrun says when an EC is killed, and when a run ends badly.

use hedrun_devices::OutputCounts;
use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::hedron::{Activity, Death, Ec, EcId, EcKind, Event, Kernel, Request, SmId};

use super::state::State;
use super::user_mode::read_user;
use crate::ending::Ending;
use crate::memory::Ram;

/// How many ECs a report lists.
const MAX_LISTED: usize = 64;

pub fn killed(state: &State, ram: &Ram, id: EcId) -> String {
    let Some(ec @ Ec { activity: Activity::Dead(death), .. }) = state.kernel.ec(id) else {
        return format!("{id} was killed");
    };
    let registers = ec.user_registers();
    let mut lines = vec![
        format!("{} was killed: {death}", name(id, ec)),
        format!("  at {}", state.symbols.describe(registers.rip)),
    ];
    lines.extend(port_hint(&state.kernel, ram, ec, *death));
    lines.extend(register_lines(&registers));
    lines.join("\n")
}

/// A #GP tells nothing of its cause, and a port that was never delegated is the usual one.
fn port_hint(kernel: &Kernel, ram: &Ram, ec: &Ec, death: Death) -> Option<String> {
    let Event::Exception { vector: Event::GENERAL_PROTECTION, .. } = death.event()? else {
        return None;
    };
    let registers = ec.user_registers();
    let mut code = [0; 4];
    let length = read_user(kernel, ram, ec.pd, registers.rip, &mut code);
    let prefixes = code[..length].iter().take_while(|byte| matches!(byte, 0x66 | 0xf3)).count();
    let port = match code[prefixes..length] {
        [0xe4..=0xe7, port, ..] => port.into(),
        [0xec..=0xef | 0x6c..=0x6f, ..] => registers.rdx as u16,
        _ => return None,
    };
    Some(format!(
        "  the instruction uses port {port:#x}: delegate every port it touches to {}",
        ec.pd
    ))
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
        .map(|row| row.map(|(name, value)| format!("  {name:<3} {value:016x}")).concat())
}

fn name(id: EcId, ec: &Ec) -> String {
    let role = match ec.kind {
        _ if id == EcId::ROOT => "root",
        EcKind::Global => "global",
        EcKind::Local => "local",
    };
    format!("{id} ({role}, {}, {})", ec.pd, ec.cpu)
}

/// The messages for the end of a run, if any.
pub fn ending(state: &State, ending: Ending, debugcon_is_shown: bool) -> Vec<String> {
    let headline = match ending {
        Ending::Stuck => Some("nothing can ever run again:"),
        Ending::Timeout => Some("the timeout ran out:"),
        Ending::Exit(_) | Ending::TextSeen | Ending::Signal(_) => None,
    };
    let overview = headline.map(|headline| format!("{headline}\n{}", overview(state).join("\n")));
    overview.into_iter().chain(unseen_output(state.pc.output_counts(), debugcon_is_shown)).collect()
}

/// A line for each EC, but for handlers that merely wait for a call.
fn overview(state: &State) -> Vec<String> {
    let is_idle = |ec: &Ec| ec.kind == EcKind::Local && ec.activity == Activity::Receiving;
    let (idle, listed): (Vec<_>, Vec<_>) = state.kernel.ecs().partition(|(_, ec)| is_idle(ec));
    let line = |&(id, ec): &(EcId, &Ec)| {
        let place = state.symbols.describe(ec.user_registers().rip);
        format!("  {} {}\n    at {place}", name(id, ec), doing(&state.kernel, id, ec))
    };
    let mut lines: Vec<_> = listed.iter().take(MAX_LISTED).map(line).collect();
    if listed.len() > MAX_LISTED {
        lines.push(format!("  {} more ECs are not listed", listed.len() - MAX_LISTED));
    }
    match idle.len() {
        0 if listed.is_empty() => lines.push("  no EC is left".into()),
        0 => {}
        1 => lines.push("  1 local EC waits for a call".into()),
        count => lines.push(format!("  {count} local ECs wait for calls")),
    }
    lines
}

fn doing(kernel: &Kernel, id: EcId, ec: &Ec) -> String {
    let message = |request| match request {
        Request::Call { portal, .. } => format!("its call through portal {portal}"),
        Request::Event(event) => format!("its event {}, {event}", event.number()),
    };
    let has_sc = || kernel.scs().any(|(_, sc)| sc.ec == Some(id));
    match ec.activity {
        Activity::Dead(death) => format!("is dead: {death}"),
        Activity::Ready if kernel.cpu(ec.cpu).running == Some(id) => "is running".into(),
        Activity::Ready | Activity::Sending(_) if ec.kind == EcKind::Global && !has_sc() => {
            "has no SC to run on".into()
        }
        Activity::Ready => "is ready to run".into(),
        Activity::Receiving => "has made a reply, which blocks a global EC for good".into(),
        Activity::Sending(request) => match kernel.awaited_handler(id) {
            Some(handler) => format!("waits for {handler} to take {}", message(request)),
            None => format!("is about to send {}", message(request)),
        },
        Activity::AwaitingReply { handler, request } => {
            format!("waits for {handler} to reply to {}", message(request))
        }
        Activity::Down { sm, deadline, .. } => {
            let limit = if deadline.is_some() { "with a deadline" } else { "without a deadline" };
            format!("waits on {} {limit}", semaphore(kernel, sm))
        }
    }
}

fn semaphore(kernel: &Kernel, id: SmId) -> String {
    let origin = kernel.sm(id).map(|sm| format!(" (selector {} of {})", sm.origin.1, sm.origin.0));
    let vector = kernel.vectors().find(|(_, sm)| *sm == id);
    let interrupt = vector.map(|(vector, _)| format!(" for an interrupt on {vector}"));
    format!("semaphore {id}{}{}", origin.unwrap_or_default(), interrupt.unwrap_or_default())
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

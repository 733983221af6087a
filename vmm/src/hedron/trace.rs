//! The kernel's records as `tracing` events.

use std::fmt;
use std::time::Duration;

use hypercall_engine::hedron::{Completion, CpuId, EcId, Event, Output, Record, Request};
use tracing::{Level, enabled, event};

use super::history::stack_top;
use super::state_view::StateView;
use crate::debug::call_site;
use crate::debug::trace::{Arguments, GUEST, kind};

fn is_on() -> bool {
    enabled!(target: GUEST, Level::INFO)
}

macro_rules! emit {
    ($uptime:expr, $kind:expr, $($fields:tt)*) => {
        event!(
            target: GUEST,
            Level::INFO,
            kind = $kind,
            time_ns = $uptime.as_nanos() as u64,
            $($fields)*
        )
    };
}

pub fn record(state: &StateView<'_>, record: &Record) {
    if !is_on() {
        return;
    }
    let about = |kind, ec, peer, text: fmt::Arguments<'_>| about(state, kind, ec, peer, text);
    match *record {
        Record::Hypercall(ref completion) => hypercall(state, completion),
        Record::Sent { sender, handler, request: Request::Call { portal, .. } } => {
            let text = format_args!("calls {handler} through portal {portal}");
            about(kind::CALL, sender, Some(handler), text);
        }
        Record::Sent { sender, handler, request: Request::Event(event) } => {
            let text = format_args!("sends {handler} event {}: {event}", event.number());
            let kind = if let Event::VmExit(_) = event { kind::VM_EXIT } else { kind::EVENT };
            about(kind, sender, Some(handler), text);
        }
        Record::Replied { handler, sender } => {
            about(kind::REPLY, handler, Some(sender), format_args!("replies to {sender}"));
        }
        Record::Blocked { ec, sm } => about(kind::BLOCK, ec, None, format_args!("waits on {sm}")),
        Record::Killed { ec, death } => {
            about(kind::KILL, ec, None, format_args!("is killed: {death}"));
        }
        Record::Scheduled { cpu, sc, priority } => match state.kernel.sc(sc).and_then(|sc| sc.ec) {
            Some(ec) => {
                let text = format_args!("gets the CPU on {sc}, priority {priority}");
                about(kind::SCHEDULE, ec, None, text);
            }
            None => emit!(state.pause.uptime(), kind::SCHEDULE, cpu = cpu.0, text = "goes idle"),
        },
        Record::Interrupt { vector, configured, signalled } => {
            let outcome = match signalled {
                Some(sm) => format!("signals {sm}"),
                None if configured => "finds its bit still set, and signals no one".into(),
                None => "is dropped: the vector is not configured".into(),
            };
            let text = format_args!("interrupt on vector {} {outcome}", vector.number);
            emit!(state.pause.uptime(), kind::INTERRUPT, cpu = vector.cpu.0, text = %text);
        }
        Record::Quirk { .. } => {}
    }
}

fn about(
    state: &StateView<'_>,
    kind: &str,
    id: EcId,
    peer: Option<EcId>,
    text: fmt::Arguments<'_>,
) {
    let Some(ec) = state.kernel.ec(id) else { return };
    emit!(
        state.pause.uptime(),
        kind,
        cpu = ec.cpu.0,
        ec = id.0,
        pd = ec.pd.0,
        peer = peer.map(|peer| peer.0),
        peer_pd = peer.and_then(|peer| state.kernel.ec(peer)).map(|peer| peer.pd.0),
        text = %text
    );
}

fn hypercall(state: &StateView<'_>, completion: &Completion) {
    let Completion { ec, pd, cpu, ticks, call, result, remarks, .. } = completion;
    // Finding the site may take a while, the first time.
    let uptime = state.pause.uptime();
    let site = call_site(stack_top(completion), state.symbols, &state.address_space(*pd));
    emit!(
        uptime,
        kind::HYPERCALL,
        duration_ns = state.pause.duration(*ticks).as_nanos() as u64,
        cpu = cpu.0,
        ec = ec.0,
        pd = pd.0,
        hypercall = call.name(),
        arguments = %Arguments(&call.arguments()),
        status = completion.status().name(),
        result = result.ok().filter(|output| *output != Output::Nothing).map(display),
        reason = result.err().map(display),
        remarks = (!remarks.is_empty()).then(|| completion.remarks_text()),
        function = site.function.as_deref(),
        file = site.source.as_ref().map(|(file, _)| &**file),
        line = site.source.as_ref().map(|(_, line)| *line),
        address = %format_args!("{:#x}", stack_top(completion).rip),
    );
}

/// A CPU turns to another EC, or goes idle.
pub fn run(state: &StateView<'_>, cpu: CpuId, ec: Option<EcId>) {
    emit!(state.pause.uptime(), kind::RUN, cpu = cpu.0, ec = ec.map(|ec| ec.0));
}

pub fn warning(uptime: Duration, text: fmt::Arguments<'_>) {
    emit!(uptime, kind::WARNING, text = %text);
}

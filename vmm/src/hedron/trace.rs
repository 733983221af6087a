//! The kernel's records as trace events.

use std::fmt;
use std::time::Duration;

use hypercall_engine::hedron::{
    self, Argument, Completion, CpuId, EcId, Output, PdId, Record, Request,
};

use super::history::stack_top;
use super::report::exit_details;
use super::state_view::StateView;
use crate::debug::trace::{
    AsValue, Event, Kind, Peer, Site, Subject, Value, displayed, emit, is_on,
};
use crate::debug::{call_site, call_sites};

impl AsValue for Argument {
    fn as_value(&self) -> Value<'_> {
        if let Self::Flag(flag) = *self { Value::Flag(flag) } else { Value::Text(self) }
    }
}

fn subject(cpu: CpuId, ec: Option<EcId>, pd: Option<PdId>) -> Subject {
    Subject { cpu: Some(cpu.0.into()), ec: ec.map(|ec| ec.0), pd: pd.map(|pd| pd.0), cell: None }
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
            about(Kind::Call, sender, Some(handler), text);
        }
        Record::Sent { sender, handler, request: Request::Event(event) } => {
            let details = exit_details(state, sender, event);
            let text = format_args!("sends {handler} event {}: {event}{details}", event.number());
            let kind =
                if let hedron::Event::VmExit(_) = event { Kind::VmExit } else { Kind::Event };
            about(kind, sender, Some(handler), text);
        }
        Record::Sent { sender, handler, request: Request::OutOfMemory(_) } => {
            let text = format_args!("calls {handler} for more quota");
            about(Kind::Call, sender, Some(handler), text);
        }
        Record::Replied { handler, sender } => {
            about(Kind::Reply, handler, Some(sender), format_args!("replies to {sender}"));
        }
        Record::Blocked { ec, sm } => about(Kind::Block, ec, None, format_args!("waits on {sm}")),
        Record::Killed { ec, death } => {
            about(Kind::Kill, ec, None, format_args!("is killed: {death}"));
        }
        Record::Scheduled { cpu, sc, priority } => match state.kernel.sc(sc).and_then(|sc| sc.ec) {
            Some(ec) => {
                let text = format_args!("gets the CPU on {sc}, priority {priority}");
                about(Kind::Schedule, ec, None, text);
            }
            None => about_cpu(state, Kind::Schedule, cpu, format_args!("goes idle")),
        },
        Record::Interrupt { vector, configured, signalled } => {
            let outcome = fmt::from_fn(|f| match signalled {
                Some(sm) => write!(f, "signals {sm}"),
                None if configured => f.write_str("finds its bit still set, and signals no one"),
                None => f.write_str("is dropped: the vector is not configured"),
            });
            let text = format_args!("interrupt on vector {} {outcome}", vector.number);
            about_cpu(state, Kind::Interrupt, vector.cpu, text);
        }
        Record::Quirk { .. } => {}
    }
}

fn about_cpu(state: &StateView<'_>, kind: Kind, cpu: CpuId, text: fmt::Arguments<'_>) {
    let (time, subject) = (state.pause.uptime(), subject(cpu, None, None));
    emit(&Event { kind, time, subject, text: Some(&text), ..Event::default() });
}

fn about(
    state: &StateView<'_>,
    kind: Kind,
    id: EcId,
    peer: Option<EcId>,
    text: fmt::Arguments<'_>,
) {
    let Some(ec) = state.kernel.ec(id) else { return };
    emit(&Event {
        kind,
        time: state.pause.uptime(),
        subject: subject(ec.cpu, Some(id), Some(ec.pd)),
        peer: peer.map(|id| Peer { ec: id.0, pd: state.kernel.ec(id).map(|peer| peer.pd.0) }),
        text: Some(&text),
        ..Event::default()
    });
}

fn hypercall(state: &StateView<'_>, completion: &Completion) {
    let Completion { ec, pd, cpu, ticks, call, result, remarks, .. } = completion;
    // Finding the caller may take a while, the first time.
    let time = state.pause.uptime();
    let top = stack_top(completion);
    let space = state.address_space(*pd);
    let caller = call_site(top, state.symbols, &space);
    let is_refused = result.is_err() || !remarks.is_empty();
    let callers = if is_refused { call_sites(top, state.symbols, &space) } else { Vec::new() };
    emit(&Event {
        kind: Kind::Hypercall,
        time,
        duration: Some(state.pause.duration(*ticks)),
        subject: subject(*cpu, Some(*ec), Some(*pd)),
        hypercall: Some(call.name()),
        arguments: Some(&call.arguments()),
        status: Some(completion.status().name()),
        result: displayed(&result.ok().filter(|output| *output != Output::Nothing)),
        reason: displayed(&result.err()),
        remarks: displayed(&(!remarks.is_empty()).then(|| completion.remarks_text())),
        site: Site::new(&caller, top.rip),
        callers: callers.get(1..).unwrap_or_default(),
        ..Event::default()
    });
}

/// A CPU turns to another EC, or goes idle.
pub fn run(state: &StateView<'_>, cpu: CpuId, ec: Option<EcId>) {
    if is_on() {
        let (time, subject) = (state.pause.uptime(), subject(cpu, ec, None));
        emit(&Event { kind: Kind::Run, time, subject, ..Event::default() });
    }
}

pub fn warning(time: Duration, text: fmt::Arguments<'_>) {
    emit(&Event { kind: Kind::Warning, time, text: Some(&text), ..Event::default() });
}

//! What cells do, as trace events.

use std::fmt;
use std::time::Duration;

use hypercall_engine::jailhouse::{CpuId, Hypercall, Refusal, Request};
use hypercall_engine::x86::CpuState;

use super::state_view::{StateView, stack_top};
use crate::debug::call_site;
use crate::debug::trace::{Event, Kind, Site, Subject, displayed, emit, is_on};

/// A hypercall's name and its arguments.
pub type Call = (&'static str, Vec<(&'static str, String)>);

fn subject(state: &StateView<'_>, cpu: CpuId) -> Subject {
    let cell = state.hypervisor.cell_of(cpu).id;
    Subject { cpu: Some(cpu.0.into()), cell: Some(cell.0.into()), ..Subject::default() }
}

fn status(result: Result<u32, Refusal>) -> &'static str {
    result.map_or_else(|refusal| refusal.errno().name(), |_| "SUCCESS")
}

/// `registers` are those at the instruction.
pub fn hypercall(
    state: &StateView<'_>,
    cpu: CpuId,
    registers: CpuState,
    began: Duration,
    result: Result<u32, Refusal>,
) {
    if !is_on() {
        return;
    }
    let call = Hypercall::decode(&registers);
    let caller = call_site(stack_top(&registers), state.symbols, &state.linear(cpu, registers));
    let time = state.board.pause.uptime();
    emit(&Event {
        kind: Kind::Hypercall,
        time,
        duration: Some(time.saturating_sub(began)),
        subject: subject(state, cpu),
        hypercall: Some(call.name()),
        arguments: Some(&call.arguments()),
        status: Some(status(result)),
        result: displayed(&result.ok().filter(|_| call.has_value())),
        reason: displayed(&result.err()),
        site: Site::new(&caller, registers.linear_rip()),
        ..Event::default()
    });
}

pub fn describe(request: &Request) -> Call {
    let call = match *request {
        Request::Create(ref config) => return ("cell_create", vec![("id", config.id.to_string())]),
        Request::CreateAt(address) => Hypercall::CellCreate { address },
        Request::Change(change, id) => Hypercall::Cell { change, id },
    };
    (call.name(), call.arguments())
}

/// A hypercall that hedrun has made in the root cell's place.
pub fn request(
    state: &StateView<'_>,
    (name, arguments): Call,
    began: Duration,
    result: Result<(), Refusal>,
) {
    let time = state.board.pause.uptime();
    emit(&Event {
        kind: Kind::Hypercall,
        time,
        duration: Some(time.saturating_sub(began)),
        subject: Subject { cell: Some(0), ..Subject::default() },
        hypercall: Some(name),
        arguments: Some(&arguments),
        status: Some(status(result.map(|()| 0))),
        reason: displayed(&result.err()),
        ..Event::default()
    });
}

fn emit_text(state: &StateView<'_>, kind: Kind, cpu: Option<CpuId>, text: fmt::Arguments<'_>) {
    if is_on() {
        let subject = cpu.map(|cpu| subject(state, cpu)).unwrap_or_default();
        let time = state.board.pause.uptime();
        emit(&Event { kind, time, subject, text: Some(&text), ..Event::default() });
    }
}

pub fn about(state: &StateView<'_>, kind: Kind, cpu: CpuId, text: fmt::Arguments<'_>) {
    emit_text(state, kind, Some(cpu), text);
}

pub fn site(state: &StateView<'_>, address: u64, is_call: bool) {
    let text = match is_call {
        true => format_args!("a trap takes the place of the hypercall instruction at {address:#x}"),
        false => format_args!("the bytes at {address:#x} only look like a hypercall instruction"),
    };
    emit_text(state, Kind::Note, None, text);
}

pub fn warning(state: &StateView<'_>, text: fmt::Arguments<'_>) {
    emit_text(state, Kind::Warning, None, text);
}

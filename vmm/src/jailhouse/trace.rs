//! What cells do, as `tracing` events.

use std::fmt;
use std::time::Duration;

use hypercall_engine::jailhouse::{CpuId, Hypercall, Refusal, Request};
use hypercall_engine::x86::CpuState;
use tracing::{Level, enabled, event};

use super::state_view::{StateView, stack_top};
use crate::debug::call_site;
use crate::debug::trace::{Arguments, GUEST, kind};

/// A hypercall's name and its arguments.
pub type Call = (&'static str, Vec<(&'static str, String)>);

macro_rules! emit {
    ($state:expr, $kind:expr, $($fields:tt)*) => {
        event!(
            target: GUEST,
            Level::INFO,
            kind = $kind,
            time_ns = $state.board.pause.uptime().as_nanos() as u64,
            $($fields)*
        )
    };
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
    if !enabled!(target: GUEST, Level::INFO) {
        return;
    }
    let call = Hypercall::decode(&registers);
    let site = call_site(stack_top(&registers), state.symbols, &state.linear(cpu, registers));
    emit!(
        state,
        kind::HYPERCALL,
        duration_ns = state.board.pause.uptime().saturating_sub(began).as_nanos() as u64,
        cpu = cpu.0,
        cell = state.hypervisor.cell_of(cpu).id.0,
        hypercall = call.name(),
        arguments = %Arguments(&call.arguments()),
        status = status(result),
        result = result.ok().filter(|_| call.has_value()).map(display),
        reason = result.err().map(display),
        function = site.function.as_deref(),
        file = site.source.as_ref().map(|(file, _)| &**file),
        line = site.source.as_ref().map(|(_, line)| *line),
        address = %format_args!("{:#x}", registers.linear_rip()),
    );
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
    emit!(
        state,
        kind::HYPERCALL,
        duration_ns = state.board.pause.uptime().saturating_sub(began).as_nanos() as u64,
        cell = 0u8,
        hypercall = name,
        arguments = %Arguments(&arguments),
        status = status(result.map(|()| 0)),
        reason = result.err().map(display),
    );
}

pub fn about(state: &StateView<'_>, kind: &str, cpu: CpuId, text: fmt::Arguments<'_>) {
    emit!(state, kind, cpu = cpu.0, cell = state.hypervisor.cell_of(cpu).id.0, text = %text);
}

pub fn site(state: &StateView<'_>, address: u64, is_call: bool) {
    let text = match is_call {
        true => format_args!("a trap takes the place of the hypercall instruction at {address:#x}"),
        false => format_args!("the bytes at {address:#x} only look like a hypercall instruction"),
    };
    emit!(state, kind::NOTE, text = %text);
}

pub fn warning(state: &StateView<'_>, text: fmt::Arguments<'_>) {
    emit!(state, kind::WARNING, text = %text);
}

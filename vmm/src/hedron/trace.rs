//! The kernel's records as `tracing` events.

use hypercall_engine::hedron::{Completion, EcId, Kernel, Output, Record, Request};
use tracing::{Level, enabled, event};

use crate::debug::Symbols;
use crate::debug::trace::GUEST;
use crate::tsc::Tsc;

/// The length of a `syscall` instruction.
pub const SYSCALL_SIZE: u64 = 2;

pub fn emit(record: &Record, kernel: &Kernel, symbols: &Symbols, tsc: Tsc) {
    if !enabled!(target: GUEST, Level::INFO) {
        return;
    }
    let time_ns = tsc.uptime().as_nanos() as u64;
    let about = |id: EcId, text: std::fmt::Arguments<'_>| {
        if let Some(ec) = kernel.ec(id) {
            let cpu = u64::from(ec.cpu.0);
            event!(target: GUEST, Level::INFO, time_ns, cpu, ec = id.0, pd = ec.pd.0, text = %text);
        }
    };
    match record {
        Record::Hypercall(completion) => hypercall(completion, symbols, time_ns),
        Record::Sent { sender, handler, request: Request::Call { portal, .. } } => {
            about(*sender, format_args!("calls {handler} through portal {portal}"));
        }
        Record::Sent { sender, handler, request: Request::Event(event) } => {
            about(*sender, format_args!("sends {handler} event {}: {event}", event.number()));
        }
        Record::Blocked { ec, sm } => about(*ec, format_args!("waits on {sm}")),
        Record::Killed { ec, death } => about(*ec, format_args!("is killed: {death}")),
        Record::Replied { .. }
        | Record::Scheduled { .. }
        | Record::Interrupt { .. }
        | Record::Quirk { .. } => {}
    }
}

fn hypercall(completion: &Completion, symbols: &Symbols, time_ns: u64) {
    let Completion { ec, pd, cpu, rip, call, result, remarks, .. } = completion;
    let remarks: Vec<_> = remarks.iter().map(ToString::to_string).collect();
    event!(
        target: GUEST,
        Level::INFO,
        time_ns,
        cpu = u64::from(cpu.0),
        ec = ec.0,
        pd = pd.0,
        hypercall = %call,
        status = completion.status().name(),
        result = result.ok().filter(|output| *output != Output::Nothing).map(display),
        reason = result.err().map(display),
        remarks = (!remarks.is_empty()).then(|| remarks.join("; ")),
        site = symbols.describe(rip.wrapping_sub(SYSCALL_SIZE)),
    );
}

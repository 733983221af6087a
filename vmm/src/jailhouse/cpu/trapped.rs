//! The accesses that go to the hypervisor, from KVM and from the software CPU alike.

use std::fmt;

use hypercall_engine::jailhouse::{
    APIC_PAGE, Access, Counter, CpuId, MsrOutcome, PAGE_SIZE, Violation,
};
use hypercall_engine::x86::CpuState;
use iced_x86::Mnemonic;

use crate::debug::trace::Kind;
use crate::jailhouse::state::State;
use crate::jailhouse::trace;

pub fn port(state: &mut State, cpu: CpuId, access: Access) -> Result<u64, Violation> {
    let what = format_args!("{}s port {:#x}", access.verb(), access.address);
    traced(state, cpu, what, |state| state.hypervisor.access_port(cpu, access, &mut state.board))
}

/// For a read, `registers` must have RIP at the instruction.
pub fn memory(
    state: &mut State,
    cpu: CpuId,
    access: Access,
    registers: &CpuState,
) -> Result<u64, Violation> {
    let what = format_args!("{}s {:#x}", access.verb(), access.address);
    let value = traced(state, cpu, what, |state| {
        state.hypervisor.access_memory(cpu, access, &mut state.board)
    })?;
    if access.written.is_none()
        && access.address & !(PAGE_SIZE - 1) != APIC_PAGE
        && state.hypervisor.traps_memory(cpu, access.address)
        && let Some(instruction) = state.linear(cpu, *registers).instruction()
        && !matches!(instruction.mnemonic(), Mnemonic::Mov | Mnemonic::Movzx)
    {
        return Err(Violation::Instruction(access));
    }
    Ok(value)
}

pub fn msr(
    state: &mut State,
    cpu: CpuId,
    index: u32,
    written: Option<u64>,
) -> Result<MsrOutcome, Violation> {
    let access =
        |state: &mut State| state.hypervisor.access_msr(cpu, index, written, &mut state.board);
    match written {
        None => traced(state, cpu, format_args!("reads MSR {index:#x}"), access),
        Some(new) => traced(state, cpu, format_args!("writes {new:#x} to MSR {index:#x}"), access),
    }
}

/// Only what would be an exit on real Jailhouse shows in the trace.
fn traced<T>(
    state: &mut State,
    cpu: CpuId,
    what: fmt::Arguments<'_>,
    access: impl FnOnce(&mut State) -> T,
) -> T {
    let exits = |state: &State| state.hypervisor.cpus()[&cpu].statistics.0[Counter::Total as usize];
    let before = exits(state);
    let result = access(state);
    if exits(state) != before {
        trace::about(&state.view(), Kind::VmExit, cpu, what);
    }
    result
}

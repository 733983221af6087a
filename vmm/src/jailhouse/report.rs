//! What hedrun says when a CPU is parked, and when a run ends.

use hypercall_engine::jailhouse::communication::Message;
use hypercall_engine::jailhouse::{Activity, CpuId, Violation};
use hypercall_engine::x86::sreg::CS;
use hypercall_engine::x86::vmx::{EventChain, EventKind};
use hypercall_engine::x86::{CpuState, vector};
use iced_x86::Mnemonic;

use super::memory::Linear;
use super::state::State;
use super::state_view::stack_top;
use crate::debug::Backtrace;
use crate::ending::Ending;
use hedrun_x86::disassemble;

const MOST_CPUS_LISTED: usize = 32;

/// What the hypervisor's console gets before a CPU is parked.
pub fn fatal(violation: Violation, cpu: &CpuState) -> String {
    let [rax, rcx, rdx, rbx, rsp, _, rsi, rdi, ..] = cpu.gpr;
    let CpuState { rip, rflags, cr0, cr3, cr4, efer, .. } = *cpu;
    let (cs, long) = (cpu.segments[CS], u8::from(cpu.is_long_mode()));
    let before = match violation {
        Violation::Fetch { .. } | Violation::Instruction(_) => "FATAL: unsupported instruction\n",
        _ => "",
    };
    format!(
        "{before}FATAL: {violation}\n\
         RIP: {rip:#018x} RSP: {rsp:#018x} FLAGS: {rflags:x}\n\
         RAX: {rax:#018x} RBX: {rbx:#018x} RCX: {rcx:#018x}\n\
         RDX: {rdx:#018x} RSI: {rsi:#018x} RDI: {rdi:#018x}\n\
         CS: {:x} BASE: {:#018x} AR-BYTES: {:x} EFER.LMA {long}\n\
         CR0: {cr0:#018x} CR3: {cr3:#018x} CR4: {cr4:#018x}\n\
         EFER: {efer:#018x}\n",
        cs.selector, cs.base, cs.attributes
    )
}

/// `registers` are None where the host has lost them.
pub fn parked(
    state: &State,
    cpu: CpuId,
    violation: Violation,
    registers: Option<CpuState>,
    chain: &EventChain,
) -> String {
    let cell = state.hypervisor.cell_of(cpu);
    let mut lines = vec![format!("{cpu} of {cell} was parked: {violation}")];
    lines.extend(registers.iter().flat_map(|registers| place(state, cpu, *registers)));
    lines.push(state.hypervisor.advice(cpu, violation));
    if let (Violation::TripleFault { .. }, Some(registers)) = (violation, registers) {
        lines.extend(cause_of_triple_fault(&state.linear(cpu, registers), chain));
    }
    let instruction = registers.and_then(|registers| state.linear(cpu, registers).instruction());
    let is_hypercall =
        instruction.is_some_and(|i| matches!(i.mnemonic(), Mnemonic::Vmcall | Mnemonic::Vmmcall));
    if is_hypercall && state.spaces.uses_kvm() {
        lines.push(
            "hedrun did not find this hypercall in a loaded image: use --hypercalls step".into(),
        );
    }
    lines.join("\n  ")
}

fn cause_of_triple_fault(memory: &Linear<'_>, chain: &EventChain) -> Vec<String> {
    const WRITE: u32 = 1 << 1;
    const FETCH: u32 = 1 << 4;
    let page_fault = chain
        .events()
        .position(|it| it.kind() == EventKind::Exception && it.vector() == vector::PF);
    let walk = page_fault.zip(chain.fault_address).map(|(index, address)| {
        let code = chain.events().nth(index).and_then(|it| it.pushed_error_code()).unwrap_or(0);
        let access = match code {
            _ if code & WRITE != 0 => "a write to",
            _ if code & FETCH != 0 || address == memory.cpu.linear_rip() => "a fetch from",
            _ => "a read of",
        };
        let opening = if index == 0 { "It began with" } else { "Delivery met" };
        format!(
            "{opening} a page fault on {access} {address:#x}, {}",
            memory.describe_walk(address)
        )
    });
    walk.into_iter()
        .chain(chain.events().next().map(|_| format!("The chain was {chain}")))
        .collect()
}

fn place(state: &State, cpu: CpuId, registers: CpuState) -> Vec<String> {
    let (memory, top) = (state.linear(cpu, registers), stack_top(&registers));
    let instruction = memory.instruction().map(|found| format!(": {}", disassemble(&found)));
    let (bits, instruction) = (registers.code_bits(), instruction.unwrap_or_default());
    let mut lines = vec![format!("at {:#x} in {bits}-bit code{instruction}", top.rip)];
    if bits == 64 && state.observer.symbols.locate(top.rip, &memory).is_some() {
        lines.extend(Backtrace::take(top, &state.observer.symbols, &memory).0);
    }
    lines
}

pub fn doing(state: &State, cpu: CpuId) -> &'static str {
    let thread = &state.cpus[cpu];
    let interrupts_enabled = thread.has_interrupts_enabled();
    match state.hypervisor.cpus()[&cpu].activity {
        Activity::WaitingForSipi => "waits to be started",
        Activity::Failed => "has failed",
        Activity::Disabling => "has called Disable, and waits for all other CPUs to do so",
        Activity::Running if thread.is_halted && interrupts_enabled => "waits for an interrupt",
        Activity::Running if thread.is_halted => "has halted with interrupts off",
        Activity::Running if !state.hypervisor.may_run(cpu) => "waits for a management call to end",
        Activity::Running | Activity::Starting(_) => "runs",
    }
}

/// Each cell that has run, with its CPUs.
pub fn overview(state: &mut State) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some((cell, message)) = state.hypervisor.awaited() {
        let what = match message {
            Message::ShutdownRequest => "a shutdown request",
            Message::ReconfigurationDone => "the notice of a reconfiguration",
        };
        lines.push(format!("the hypervisor waits for {cell} to reply to {what}"));
    }
    let claims: Vec<_> =
        state.hypervisor.cells().iter().map(|c| c.state(&mut state.board)).collect();
    for (cell, claim) in state.hypervisor.cells().iter().zip(claims) {
        if cell.is_root() && !state.spaces.has_run(cell.id) {
            continue;
        }
        lines.push(format!("{cell}: {claim}"));
        for &cpu in cell.cpus.iter().take(MOST_CPUS_LISTED) {
            lines.push(format!("  {cpu} {}", doing(state, cpu)));
            let is_placed = matches!(state.hypervisor.cpus()[&cpu].activity, Activity::Running);
            let registers = state.cpus[cpu].registers.filter(|_| is_placed);
            let place = registers.into_iter().flat_map(|registers| place(state, cpu, registers));
            lines.extend(place.map(|line| format!("    {line}")));
        }
    }
    lines
}

pub fn ending(state: &mut State, ending: Ending) -> Option<String> {
    let heading = match ending {
        Ending::Stuck => Some("nothing can ever run again:"),
        Ending::Timeout => Some("the time is up:"),
        _ => None,
    };
    heading.map(|heading| [vec![heading.into()], overview(state)].concat().join("\n  "))
}

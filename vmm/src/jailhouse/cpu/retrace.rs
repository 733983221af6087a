//! KVM does not say what has led to a triple fault, so the software CPU runs into it again.

use hedrun_memory::Ram;
use hedrun_x86::{Stop, Writers};
use hypercall_engine::x86::gpr::{RAX, RCX};
use hypercall_engine::x86::vmx::{EventChain, Interruption, Reason};
use hypercall_engine::x86::{CpuState, efer, msr};
use iced_x86::{Instruction, Mnemonic};

use super::Cpu;
use super::bus::RamBus;
use super::software::{BATCH, Software};
use crate::error::{Context, Error};
use crate::jailhouse::cell_memory::CellMemory;
use crate::jailhouse::state::State;

/// Where AMD's KVM leaves a CPU after a triple fault.
const RESET_VECTOR: u64 = 0xffff_fff0;
const MOST_BATCHES: usize = 256;

fn is_served(instruction: &Instruction) -> bool {
    use Mnemonic::{In, Out, Rdmsr, Wrmsr};
    matches!(instruction.mnemonic(), In | Out | Rdmsr | Wrmsr)
}

impl Cpu<'_> {
    /// Returns the registers at the fault, if they are known, and leaves its chain in the software CPU.
    /// Where KVM has reset the CPU, the run starts at its last entry. It changes only a copy of memory.
    pub(super) fn retrace_triple_fault(
        &mut self,
        state: &mut State,
    ) -> Result<Option<CpuState>, Error> {
        self.leave_kvm(state)?;
        let found = self.software.vmcs.cpu;
        self.software.vmcs.event_chain = EventChain::EMPTY;
        let known = Some(found).filter(|cpu| cpu.linear_rip() != RESET_VECTOR);
        let (entered, injection) = self.kvm.as_ref().expect("the cell has run in KVM").last_entry;
        let start = known.unwrap_or(CpuState {
            msrs: found.msrs,
            xcr0: found.xcr0,
            debug: found.debug,
            ..entered
        });
        let areas = state.space_of(self.id)?.memory.areas.clone();
        let copies = areas.iter().map(|area| state.board.memory.map_privately(&area.mapping).ok());
        let Some(ram) = copies.collect::<Option<Vec<_>>>().and_then(Ram::of) else {
            return Ok(known);
        };
        let memory = CellMemory { ram, areas, writers: Writers::Untracked };

        let injection = if known.is_some() { Interruption::NONE } else { injection };
        self.software.load(state.linear(self.id, start).cpu, injection);
        let Software { vmcs, fpu, cpu, memory: cached, .. } = &mut *self.software;
        cpu.reset(memory.ram.clone(), memory.writers).cannot("give a software CPU its memory")?;
        *cached = None;
        let (budget, batches) = if known.is_some() { (1, 1) } else { (BATCH, MOST_BATCHES) };
        // KVM finishes the access that it has left for only when it is next entered.
        if let Some(served) =
            state.linear(self.id, start).instruction().filter(|it| known.is_none() && is_served(it))
        {
            vmcs.cpu.rip = served.next_ip();
            if served.mnemonic() == Mnemonic::Wrmsr && start.gpr[RCX] as u32 == msr::EFER {
                vmcs.cpu.efer =
                    start.gpr[RAX] & efer::DEFINED & !efer::LMA | start.efer & efer::LMA;
            }
        }
        // `vmmcall` is of no interest any more.
        let exits = std::mem::take(&mut vmcs.controls.exceptions);
        let stop =
            (0..batches).find_map(|_| cpu.run(vmcs, fpu, &mut RamBus(&memory), budget).err());
        vmcs.controls.exceptions = exits;
        let has_faulted =
            matches!(stop, Some(Stop::Exit(exit)) if exit.reason == Reason::TripleFault);
        Ok(has_faulted.then_some(vmcs.cpu).or(known))
    }
}

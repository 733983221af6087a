//! The machine as traces read it.

use hypercall_engine::jailhouse::{CpuId, Hypervisor};
use hypercall_engine::x86::{CpuState, gpr};

use super::board::Board;
use super::memory::Linear;
use crate::debug::{StackTop, Symbols};

pub struct StateView<'a> {
    pub hypervisor: &'a Hypervisor,
    pub board: &'a Board,
    pub symbols: &'a Symbols,
}

impl<'a> StateView<'a> {
    pub fn linear(&self, cpu: CpuId, registers: CpuState) -> Linear<'a> {
        Linear::new(&self.board.memory, self.hypervisor.cell_of(cpu), registers)
    }
}

pub fn stack_top(cpu: &CpuState) -> StackTop {
    StackTop { rip: cpu.linear_rip(), rsp: cpu.gpr[gpr::RSP], rbp: cpu.gpr[gpr::RBP] }
}

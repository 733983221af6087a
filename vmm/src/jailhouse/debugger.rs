//! What gdb has asked of the CPUs.
//!
//! While gdb has breakpoints or watchpoints, the CPUs are interpreted. That works on every host, and
//! changes no cell's memory.

use hedrun_x86::Addressing;
use hypercall_engine::jailhouse::CpuId;
use hypercall_engine::x86::CpuState;
use iced_x86::Instruction;

use crate::debug::gdb::{Cause, Points, Watchpoint};

#[derive(Default)]
pub struct Debugger {
    pub points: Points,
    /// Stops again after one instruction.
    pub step: Option<CpuId>,
    /// Of two stops at once, gdb hears the first.
    pub stop: Option<(CpuId, Cause)>,
}

impl Debugger {
    pub fn steps(&self, cpu: CpuId) -> bool {
        self.step == Some(cpu) || self.points != Points::default()
    }

    /// The watchpoint that an instruction is about to touch.
    pub fn watched(&self, instruction: &Instruction, cpu: &CpuState) -> Option<Cause> {
        Watchpoint::first_hit(&self.points.watchpoints, &cpu.touches(instruction))
    }
}

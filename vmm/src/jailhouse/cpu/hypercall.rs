//! From a trap or an exit to the hypervisor, and back.

use hypercall_engine::jailhouse::{CpuId, Served};
use hypercall_engine::x86::{CpuState, gpr, vector};

use super::{Cpu, Locked};
use crate::debug::Memory;
use crate::error::Error;
use crate::jailhouse::cpu_threads::ThreadState;
use crate::jailhouse::manage::{self, Caller};
use crate::jailhouse::state::State;
use crate::jailhouse::{hypercall_scan, trace};

const LENGTH: u64 = hypercall_scan::LENGTH as u64;

fn bytes_at(
    state: &State,
    cpu: CpuId,
    registers: CpuState,
    back: u64,
) -> [u8; hypercall_scan::LENGTH] {
    let mut bytes = [0; hypercall_scan::LENGTH];
    state.linear(cpu, registers).read(registers.linear_rip().wrapping_sub(back), &mut bytes);
    bytes
}

/// A trap is known by its bytes, so a cell may move its code. RIP is at it or after it.
pub fn is_at_trap(state: &State, cpu: CpuId, registers: CpuState, port: u16) -> bool {
    let is_trap = |bytes: [u8; 3]| hypercall_scan::is_trap(bytes) && u16::from(bytes[2]) == port;
    [hypercall_scan::VMCALL, hypercall_scan::VMMCALL].map(u16::from).contains(&port)
        && [LENGTH, 0].into_iter().any(|back| is_trap(bytes_at(state, cpu, registers, back)))
}

impl Cpu<'_> {
    pub(super) fn serve_trap(&mut self, state: &mut Locked<'_>, kind: u8) -> Result<(), Error> {
        self.vcpu().finish_access()?;
        let mut registers = self.vcpu().state();
        registers.rip = registers.rip.wrapping_sub(LENGTH);
        self.hypercall(state, registers, kind)
    }

    /// `registers` are those at the instruction, and `kind` is its last byte.
    pub(super) fn hypercall(
        &mut self,
        state: &mut Locked<'_>,
        registers: CpuState,
        kind: u8,
    ) -> Result<(), Error> {
        if !state.hypervisor.is_enabled() {
            self.set_registers(&registers)?;
            self.leave_kvm(state)?;
            self.software.raise(vector::UD, None);
            return Ok(());
        }
        self.note_foreign_instruction(state, kind);
        let began = state.board.pause.uptime();
        let State { hypervisor, board, .. } = &mut **state;
        let result = match hypervisor.hypercall(self.id, &registers, board) {
            Served::Done(result) => result,
            Served::Manage(request) => {
                let thread = &mut state.cpus[self.id];
                (thread.registers, thread.state) = (Some(registers), ThreadState::Managing);
                self.machine.runtime.changed.notify_all();
                let result = manage::call(self.machine, state, Caller::Guest(self.id), request)?;
                state.cpus[self.id].state = ThreadState::Awake;
                let Some(result) = result else { return Ok(()) };
                result.map(|()| 0)
            }
        };
        trace::hypercall(&state.view(), self.id, registers, began, result);
        let mut after = CpuState { rip: registers.rip.wrapping_add(LENGTH), ..registers };
        after.gpr[gpr::RAX] =
            result.map_or_else(|refusal| -(refusal.errno() as i64), i64::from) as u64;
        self.set_registers(&after)?;
        self.apply_pending(state)
    }

    fn note_foreign_instruction(&self, state: &mut State, kind: u8) {
        let (used, vendor, own) = match (kind, state.hypervisor.platform().is_amd) {
            (hypercall_scan::VMCALL, true) => ("vmcall", "AMD", "vmmcall"),
            (hypercall_scan::VMMCALL, false) => ("vmmcall", "Intel", "vmcall"),
            _ => return,
        };
        if state.observer.is_first_foreign_call() {
            let cell = state.hypervisor.cell_of(self.id).to_string();
            state.warn(format_args!(
                "{cell} calls with {used}. hedrun serves that, but on this {vendor} processor real \
                 Jailhouse takes only {own}"
            ));
        }
    }
}

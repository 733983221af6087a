//! The state in which a CPU begins.

use hypercall_engine::jailhouse::{Activity, CpuId, Start};
use hypercall_engine::x86::sreg::CS;
use hypercall_engine::x86::vmx::Interruption;
use hypercall_engine::x86::{CpuState, DescriptorTable, Segment, cr0, msr, rflags};

use super::kvm::KvmCpu;
use super::{Cpu, Locked};
use crate::error::Error;
use crate::jailhouse::cpu_threads::ThreadState;
use crate::jailhouse::state::State;

const CR0_AT_START: u64 = cr0::CD | cr0::NW | cr0::ET;

pub fn is_due(state: &State, id: CpuId) -> bool {
    matches!(state.hypervisor.cpus()[&id].activity, Activity::Starting(_))
}

fn real_mode(start: Start) -> CpuState {
    let (base, rip) = start.entry();
    let segment = |attributes| Segment { selector: 0, attributes, limit: 0xffff, base: 0 };
    let mut segments = [segment(0x93); 6];
    segments[CS] = Segment { selector: (base >> 4) as u16, base, ..segment(0x9b) };
    let table = DescriptorTable { base: 0, limit: 0xffff };
    CpuState {
        rip,
        rflags: rflags::ALWAYS_SET,
        segments,
        ldtr: segment(0x82),
        tr: segment(0x8b),
        gdtr: table,
        idtr: table,
        cr0: CR0_AT_START,
        ..CpuState::default()
    }
}

impl Cpu<'_> {
    pub(super) fn start(&mut self, state: &mut Locked<'_>) -> Result<(), Error> {
        if self.finish_access(state)? {
            return Ok(());
        }
        let Some(start) = state.hypervisor.take_start(self.id) else { return Ok(()) };
        let space = state.space_of(self.id)?;
        let (number, vm) = (space.number, space.vm().cloned());
        // Nothing of one cell may be left for the next.
        let is_new_here = self.space.replace(number) != Some(number);
        match vm {
            Some(vm) => {
                if let Some(kvm) = self.kvm.as_ref().filter(|kvm| !kvm.has_state) {
                    kvm.vcpu.set_fpu(&self.software.fpu)?;
                }
                self.kvm = Some(KvmCpu::in_vm(self.kvm.take(), &vm, state, self.id)?);
                self.vcpu().load_now(&real_mode(start))?;
                if let Start::Cell { .. } = start {
                    self.vcpu().set_msrs(&[(msr::PAT, msr::PAT_AT_RESET)])?;
                }
            }
            None => {
                if is_new_here {
                    self.software.reset_fpu_and_msrs();
                }
                let CpuState { msrs, xcr0, .. } = self.software.vmcs.cpu;
                self.software.load(CpuState { msrs, xcr0, ..real_mode(start) }, Interruption::NONE);
            }
        }
        state.board.apic(self.id).silence();
        let thread = &mut state.cpus[self.id];
        (thread.is_halted, thread.is_edited, thread.state) = (false, false, ThreadState::Awake);
        self.machine.runtime.changed.notify_all();
        Ok(())
    }
}

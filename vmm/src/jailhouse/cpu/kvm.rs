//! Running a cell in KVM, and moving its state between KVM and the software CPU.

use std::sync::{Arc, Once};

use hedrun_kvm::{Identity, Vcpu, Vm, reports_tsc_deadline};
use hypercall_engine::jailhouse::{CellId, CpuId};
use hypercall_engine::x86::vmx::{EventKind, Interruption};
use hypercall_engine::x86::{CpuState, blocking};
use parking_lot::MutexGuard;

use super::identity::HYPERVISOR_LEAVES;
use super::{Cpu, Locked};
use crate::error::Error;
use crate::jailhouse::cpu_threads::ThreadState;
use crate::jailhouse::space::Space;
use crate::jailhouse::state::State;
use crate::message::say;

pub struct KvmCpu {
    pub vcpu: Vcpu,
    /// KVM cannot remove a vCPU, so the one in the root's VM waits here for the CPU to return.
    in_root: Option<Vcpu>,
    /// If not, the software CPU has taken over, and KVM holds only the MSRs and CPUID.
    pub has_state: bool,
    /// The registers that it last ran from, and the interrupt that it was given then.
    pub last_entry: (CpuState, Interruption),
}

impl KvmCpu {
    /// The CPU that was `old`, with a vCPU in `vm`, which is that of its cell.
    pub fn in_vm(old: Option<Self>, vm: &Arc<Vm>, state: &State, id: CpuId) -> Result<Self, Error> {
        let root = state.spaces.get(CellId::ROOT).and_then(Space::vm);
        let mut vcpus: Vec<_> =
            old.into_iter().flat_map(|old| [Some(old.vcpu), old.in_root]).flatten().collect();
        let mut take = |vm| vcpus.extract_if(.., |vcpu| vcpu.belongs_to(vm)).next();
        let vcpu = match take(vm) {
            Some(vcpu) => vcpu,
            None => {
                let hypervisor_bit = !state.hypervisor.cell_of(id).is_root();
                let identity = Identity { hypervisor_leaves: &HYPERVISOR_LEAVES, hypervisor_bit };
                let mut vcpu = Vcpu::new(vm, id.0.into())?;
                vcpu.set_up_bare_metal(&identity)?;
                vcpu
            }
        };
        Ok(Self {
            vcpu,
            in_root: root.and_then(take),
            has_state: true,
            last_entry: (CpuState::default(), Interruption::NONE),
        })
    }

    /// For the software CPU, whose state follows a write. None if the processor would refuse.
    pub fn access_msr(&self, cpu: &mut CpuState, index: u32, written: Option<u64>) -> Option<u64> {
        let value = self.vcpu.access_msr(index, written)?;
        if written.is_some() {
            self.vcpu.save_msrs(cpu);
        }
        Some(value)
    }
}

/// Between KVM and the software CPU every interrupt shadow counts as that of `mov ss`, which unlike
/// that of `sti` is valid whatever IF is. A cell gets no NMI, so nothing blocks one.
fn with_mov_ss_shadow(cpu: CpuState) -> CpuState {
    let blocking = if cpu.blocking & blocking::SHADOW == 0 { 0 } else { blocking::MOV_SS };
    CpuState { blocking, ..cpu }
}

impl Cpu<'_> {
    /// None while the state is the software CPU's.
    pub(super) fn in_kvm(&mut self) -> Option<&mut Vcpu> {
        self.kvm.as_mut().filter(|kvm| kvm.has_state).map(|kvm| &mut kvm.vcpu)
    }

    /// For a caller that runs the cell in KVM, or serves an exit of it.
    pub(super) fn vcpu(&mut self) -> &mut Vcpu {
        self.in_kvm().expect("the cell runs in KVM")
    }

    /// Not if KVM lacks its memory, or would drop the writes that set the timer.
    pub(super) fn suits_kvm(&self, state: &mut State) -> Result<bool, Error> {
        static NOTICE: Once = Once::new();
        let Some(kvm) = &self.kvm else { return Ok(false) };
        if !state.space_of(self.id)?.suits_kvm() {
            return Ok(false);
        }
        if !state.board.apic(self.id).is_in_deadline_mode()
            || reports_tsc_deadline(kvm.vcpu.host())?
        {
            return Ok(true);
        }
        NOTICE.call_once(|| {
            say!(
                "this host's KVM drops writes to the TSC deadline, so a CPU runs on the software CPU \
                 while its timer is in that mode"
            )
        });
        Ok(false)
    }

    /// Runs up to one exit.
    pub(super) fn run_in_kvm(&mut self, state: &mut Locked<'_>) -> Result<(), Error> {
        if let Some(kvm) = self.kvm.as_mut().filter(|kvm| !kvm.has_state) {
            kvm.vcpu.set_fpu(&self.software.fpu)?;
            // A cell can reach states that KVM does not take.
            if kvm.vcpu.load_now(&with_mov_ss_shadow(self.software.vmcs.cpu)).is_err() {
                return self.run_batches(state);
            }
            kvm.has_state = true;
        }
        let mut entry = (self.vcpu().state(), Interruption::NONE);
        if self.vcpu().can_take_interrupt()
            && let Some(vector) = self.acknowledge(state)
        {
            self.vcpu().interrupt(vector)?;
            entry.1 = Interruption::new(EventKind::Interrupt, vector, None);
        }
        self.kvm.iter_mut().for_each(|kvm| kvm.last_entry = entry);
        let (id, kicker, vcpu) = (self.id, self.kicker, self.vcpu());
        vcpu.request_interrupt_window(state.board.apic(id).pending().is_some());
        let class = state.board.apic(id).task_priority_class();
        *vcpu.cr8() = class.into();
        state.cpus[id].state = ThreadState::InCell(kicker);
        let exit = MutexGuard::unlocked(state, || vcpu.run())?;
        if *vcpu.cr8() != u64::from(class) {
            state.board.apic(id).set_task_priority_class(*vcpu.cr8() as u8);
        }
        self.serve(state, exit)
    }

    /// Returns whether there was an access to finish. If so, the state may have changed meanwhile.
    pub(super) fn finish_access(&mut self, state: &mut Locked<'_>) -> Result<bool, Error> {
        let mut had_access = false;
        while let Some(exit) = self.in_kvm().map_or(Ok(None), Vcpu::continue_access)? {
            had_access = true;
            self.serve(state, exit)?;
        }
        Ok(had_access)
    }

    /// Takes the state out of KVM, if it is there. Not in the middle of an access.
    pub(super) fn leave_kvm(&mut self, state: &State) -> Result<(), Error> {
        let Some(kvm) = self.kvm.as_mut().filter(|kvm| kvm.has_state) else { return Ok(()) };
        let mut cpu = CpuState::default();
        let injection = kvm.vcpu.save(&mut cpu)?;
        kvm.vcpu.save_msrs(&mut cpu);
        self.software.load(state.linear(self.id, with_mov_ss_shadow(cpu)).cpu, injection);
        (self.software.fpu, kvm.has_state) = (kvm.vcpu.fpu()?, false);
        Ok(())
    }

    /// Carries out the instruction that KVM could not.
    pub(super) fn take_over(&mut self, state: &mut Locked<'_>) -> Result<(), Error> {
        self.leave_kvm(state)?;
        let injection = &mut self.software.vmcs.injection;
        if injection.kind() == EventKind::Exception {
            // It is KVM's way of giving up.
            *injection = Interruption::NONE;
        }
        self.interpret(state)
    }
}

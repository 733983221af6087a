//! Serving the exits of the software CPU. Each comes before its instruction has had any effect.

use hypercall_engine::jailhouse::{MsrOutcome, Violation};
use hypercall_engine::x86::gpr::{RAX, RBX, RCX, RDX};
use hypercall_engine::x86::msr::EFER;
use hypercall_engine::x86::vmx::{Reason, VmExit};
use hypercall_engine::x86::{CpuState, blocking, cpuid, cr0, cr4, dr6, efer, rflags, vector};
use iced_x86::Mnemonic;

use super::{Cpu, Locked, identity, trapped};
use crate::error::Error;
use crate::jailhouse::hypercall_scan::{VMCALL, VMMCALL};
use crate::jailhouse::state::State;

impl Cpu<'_> {
    pub(super) fn serve_in_software(
        &mut self,
        state: &mut Locked<'_>,
        exit: VmExit,
    ) -> Result<Result<(), Violation>, Error> {
        let mut cpu = self.software.vmcs.cpu;
        let [eax, ecx] = [RAX, RCX].map(|register| cpu.gpr[register] as u32);
        let edx_eax = cpu.gpr[RDX] << 32 | u64::from(eax);
        let mut is_done = true;
        match exit.reason {
            Reason::InterruptWindow => return Ok(Ok(())),
            Reason::Vmcall => return self.hypercall_in_software(state, VMCALL).map(Ok),
            // Only a trap exits.
            Reason::Port => {
                return self.hypercall_in_software(state, (exit.qualification >> 16) as u8).map(Ok);
            }
            // Only #UD exits.
            Reason::Exception => {
                let instruction = state.linear(self.id, cpu).instruction();
                if instruction.is_some_and(|it| it.mnemonic() == Mnemonic::Vmmcall) {
                    return self.hypercall_in_software(state, VMMCALL).map(Ok);
                }
                self.software.raise(vector::UD, None);
                return Ok(Ok(()));
            }
            Reason::Cpuid => {
                let values = self.cpuid(state, eax, ecx).map(u64::from);
                [cpu.gpr[RAX], cpu.gpr[RBX], cpu.gpr[RCX], cpu.gpr[RDX]] = values;
            }
            Reason::Rdmsr | Reason::Wrmsr => {
                let written = (exit.reason == Reason::Wrmsr).then_some(edx_eax);
                match self.access_msr_in_software(state, &mut cpu, ecx, written) {
                    Err(violation) => return Ok(Err(violation)),
                    Ok(None) => is_done = false,
                    Ok(Some(_)) if written.is_some() => {}
                    Ok(Some(value)) => {
                        (cpu.gpr[RDX], cpu.gpr[RAX]) = (value >> 32, value & 0xffff_ffff)
                    }
                }
            }
            Reason::Xsetbv => {
                is_done = ecx == 0
                    && match &self.kvm {
                        Some(kvm) => kvm.vcpu.set_xcr0(edx_eax).is_ok(),
                        None => self.software.vmcs.features.allows_xcr0(edx_eax),
                    };
                cpu.xcr0 = edx_eax;
            }
            // Only CR8 exits.
            Reason::ControlRegister => {
                let apic = state.board.apic(self.id);
                let register = &mut cpu.gpr[exit.qualification as usize >> 8 & 15];
                match exit.qualification >> 4 & 3 {
                    0 if *register > 15 => is_done = false,
                    0 => apic.set_task_priority_class(*register as u8),
                    _ => *register = apic.task_priority_class().into(),
                }
            }
            Reason::Hlt | Reason::Invd => {}
            // Under the lock, only a fetch exits.
            Reason::EptViolation => {
                let unsupported = Err(Violation::Unsupported(exit.reason.name()));
                return Ok(state.hypervisor.check_fetch(self.id, exit.address).and(unsupported));
            }
            Reason::TripleFault => {
                let is_amd = state.hypervisor.platform().is_amd;
                return Ok(Err(Violation::TripleFault { is_amd }));
            }
            other => return Ok(Err(Violation::Unsupported(other.name()))),
        }
        if !is_done {
            self.software.raise(vector::GP, Some(0));
            return Ok(Ok(()));
        }
        let rip = cpu.rip.wrapping_add(exit.length.into());
        cpu.rip = if cpu.is_64_bit() { rip } else { rip & 0xffff_ffff };
        cpu.blocking &= !blocking::SHADOW;
        self.software.vmcs.cpu = cpu;
        if exit.reason == Reason::Hlt {
            let thread = &mut state.cpus[self.id];
            (thread.is_halted, thread.registers) = (true, Some(cpu));
        } else if cpu.rflags & rflags::TF != 0 {
            self.software.vmcs.pending_debug |= dr6::BS;
        }
        Ok(Ok(()))
    }

    fn hypercall_in_software(&mut self, state: &mut Locked<'_>, kind: u8) -> Result<(), Error> {
        let cpu = &mut self.software.vmcs.cpu;
        cpu.rflags &= !rflags::RF;
        cpu.blocking &= !blocking::SHADOW;
        let registers = *cpu;
        self.hypercall(state, registers, kind)
    }

    fn cpuid(&self, state: &State, leaf: u32, subleaf: u32) -> [u32; 4] {
        let cpu = &self.software.vmcs.cpu;
        let Some(kvm) = &self.kvm else {
            let is_root = state.hypervisor.cell_of(self.id).is_root();
            return identity::cpuid(leaf, subleaf, self.id, cpu, is_root);
        };
        let mut values = kvm.vcpu.cpuid(leaf, subleaf);
        if leaf == cpuid::leaf::FEATURES && cpu.cr4 & cr4::OSXSAVE != 0 {
            values[2] |= cpuid::features_ecx::OSXSAVE;
        }
        values
    }

    /// None raises #GP.
    fn access_msr_in_software(
        &mut self,
        state: &mut State,
        cpu: &mut CpuState,
        index: u32,
        written: Option<u64>,
    ) -> Result<Option<u64>, Violation> {
        let forced = match trapped::msr(state, self.id, index, written)? {
            MsrOutcome::Done(value) => return Ok(Some(value)),
            MsrOutcome::Processor { forced } => forced,
            // The processor has not been asked yet.
            MsrOutcome::GeneralProtection
                if state.hypervisor.reaches_processor(index, written.is_some()) =>
            {
                0
            }
            MsrOutcome::GeneralProtection => return Ok(None),
        };
        let written = written.map(|value| value & !forced);
        let switches_mode =
            |value: u64| (value ^ cpu.efer) & efer::LME != 0 && cpu.cr0 & cr0::PG != 0;
        if index == EFER && written.is_some_and(switches_mode) {
            return Ok(None);
        }
        let value = match &self.kvm {
            Some(kvm) => kvm.access_msr(cpu, index, written),
            None => self.software.msrs.access(
                cpu,
                (state.hypervisor.platform().is_amd, self.machine.tsc),
                index,
                written,
            ),
        };
        Ok(value.map(|value| match (index, written) {
            (EFER, None) => cpu.efer | forced,
            (EFER, Some(new)) => {
                cpu.efer = new & !efer::LMA | cpu.efer & efer::LMA;
                cpu.efer
            }
            _ => value | forced,
        }))
    }
}

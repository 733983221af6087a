//! Running a cell in hedrun's interpreter, an instruction at a time and under the lock.

use hypercall_engine::jailhouse::{Activity, MsrOutcome, Violation};
use hypercall_engine::x86::gpr::{RAX, RBX, RCX, RDX};
use hypercall_engine::x86::msr::EFER;
use hypercall_engine::x86::vmx::{
    EventKind, Interruption, Primary, Reason, Secondary, VmExit, Vmcs,
};
use hypercall_engine::x86::{CpuState, blocking, cpuid, cr0, cr4, efer, rflags, vector};
use parking_lot::MutexGuard;

use super::bus::CellBus;
use super::hypercall::bytes_at;
use super::{Cpu, Locked};
use crate::debug::gdb::{Cause, Signal};
use crate::error::{Context, Error};
use crate::jailhouse::access::access;
use crate::jailhouse::cpu_threads::ThreadState;
use crate::jailhouse::hypercall_scan;
use crate::jailhouse::options::Trapping;
use crate::jailhouse::state::State;
use hedrun_x86::{Stop, Writers, host_features};

pub struct Software {
    vmcs: Vmcs,
}

impl Software {
    /// Whether KVM cannot be relied on to go on from here: kvm_pvm has paging only in long mode.
    pub fn must_go_on(&self, host_has_legacy_paging: bool) -> bool {
        let Vmcs { cpu, injection, pending_debug, .. } = &self.vmcs;
        let has_legacy_paging = cpu.cr0 & cr0::PG != 0 && !cpu.is_long_mode();
        injection.is_valid() || *pending_debug != 0 || has_legacy_paging && !host_has_legacy_paging
    }
}

/// Between KVM and the interpreter every interrupt shadow counts as that of `mov ss`, which unlike
/// that of `sti` is valid whatever IF is. A cell gets no NMI, so nothing blocks one.
fn with_mov_ss_shadow(cpu: CpuState) -> CpuState {
    let blocking = if cpu.blocking & blocking::SHADOW == 0 { 0 } else { blocking::MOV_SS };
    CpuState { blocking, ..cpu }
}

impl Cpu<'_> {
    pub(super) fn registers(&mut self) -> CpuState {
        self.software.as_ref().map_or_else(|| self.processor.state(), |software| software.vmcs.cpu)
    }

    /// Sets the general registers, RIP and RFLAGS.
    pub(super) fn set_registers(&mut self, new: &CpuState) -> Result<(), Error> {
        let Some(software) = &mut self.software else {
            return Ok(self.processor.load_registers_now(new)?);
        };
        let cpu = &mut software.vmcs.cpu;
        (cpu.gpr, cpu.rip, cpu.rflags) = (new.gpr, new.rip, new.rflags);
        Ok(())
    }

    /// Takes the state out of KVM, if it is there. Not in the middle of an access.
    fn vmcs(&mut self, state: &State) -> Result<&mut Vmcs, Error> {
        let software = match self.software.take() {
            Some(software) => software,
            None => {
                let mut vmcs = Vmcs::new(host_features());
                let mut cpu = CpuState::default();
                let injection = self.processor.save(&mut cpu)?;
                self.processor.save_msrs(&mut cpu);
                let cpu = with_mov_ss_shadow(cpu);
                (vmcs.cpu, vmcs.injection, vmcs.timer) =
                    (state.linear(self.id, cpu).cpu, injection, u64::MAX);
                vmcs.controls.primary = Primary::HLT
                    | Primary::CR8_LOAD
                    | Primary::CR8_STORE
                    | Primary::IO_BITMAP
                    | Primary::MSR_BITMAP
                    | Primary::SECONDARY;
                vmcs.controls.secondary = Secondary::ENABLE_RDTSCP | Secondary::ENABLE_INVPCID;
                Box::new(Software { vmcs })
            }
        };
        Ok(&mut self.software.insert(software).vmcs)
    }

    pub(super) fn leave_software(&mut self) -> Result<(), Error> {
        self.software.take().map_or(Ok(()), |software| {
            Ok(self.processor.load_now(&with_mov_ss_shadow(software.vmcs.cpu))?)
        })
    }

    pub(super) fn raise(
        &mut self,
        state: &State,
        vector: u8,
        code: Option<u32>,
    ) -> Result<(), Error> {
        let vmcs = self.vmcs(state)?;
        let code = code.filter(|_| !vmcs.cpu.is_real_mode());
        vmcs.injection = Interruption::new(EventKind::Exception, vector, code);
        Ok(())
    }

    /// Carries out the instruction that KVM could not.
    pub(super) fn take_over(
        &mut self,
        state: &mut Locked<'_>,
        is_for_paging: bool,
    ) -> Result<(), Error> {
        self.host_has_legacy_paging &= !is_for_paging;
        let vmcs = self.vmcs(state)?;
        if vmcs.injection.kind() == EventKind::Exception {
            // It is KVM's way of giving up.
            vmcs.injection = Interruption::NONE;
        }
        self.interpret(state)
    }

    /// Takes an interrupt or runs an instruction, and tells gdb what it wants to hear of that.
    pub(super) fn step(&mut self, state: &mut Locked<'_>, was_halted: bool) -> Result<(), Error> {
        state.cpus[self.id].state = ThreadState::Awake;
        let is_stepped = state.debugger.as_ref().is_some_and(|gdb| gdb.step == Some(self.id));
        let Vmcs { cpu, injection, .. } = *self.vmcs(state)?;
        let interrupts_enabled =
            cpu.rflags & rflags::IF != 0 && cpu.blocking & blocking::SHADOW == 0;
        // gdb's step is about the next instruction, not about a handler.
        if interrupts_enabled
            && !injection.is_valid()
            && (was_halted || !is_stepped)
            && let Some(vector) = self.acknowledge(state)
        {
            self.vmcs(state)?.injection = Interruption::new(EventKind::Interrupt, vector, None);
        }

        let mut cause = is_stepped.then_some(Cause::Signal(Signal::SIGTRAP));
        let runs_instruction = !self.vmcs(state)?.injection.is_valid();
        if let Some(debugger) = state.debugger.as_ref().filter(|_| runs_instruction) {
            if let Some(&kind) =
                debugger.points.breakpoints.get(&cpu.linear_rip()).filter(|_| !is_stepped)
            {
                return state.stop_for_debugger(
                    &self.machine.runtime,
                    self.id,
                    Cause::Breakpoint(kind),
                );
            }
            if !debugger.points.watchpoints.is_empty() {
                let instruction = state.linear(self.id, cpu).instruction();
                cause = instruction.and_then(|next| debugger.watched(&next, &cpu)).or(cause);
            }
        }
        let looks = runs_instruction && self.machine.trapping == Trapping::Step;
        match looks.then(|| hypercall_scan::original(bytes_at(state, self.id, cpu, 0))).flatten() {
            Some(kind) => self.hypercall(state, cpu, kind)?,
            None => self.interpret(state)?,
        }
        cause.map_or(Ok(()), |cause| {
            state.stop_for_debugger(&self.machine.runtime, self.id, cause)
        })?;
        MutexGuard::bump(state);
        Ok(())
    }

    /// Delivers the pending event, or else runs one instruction.
    fn interpret(&mut self, state: &mut Locked<'_>) -> Result<(), Error> {
        let Some(Software { vmcs }) = self.software.as_deref_mut() else { return Ok(()) };
        let (before, budget) = (vmcs.cpu, u32::from(!vmcs.injection.is_valid()));
        let ram =
            state.spaces.ram(state.hypervisor.cell_of(self.id).id).cloned().unwrap_or_default();
        if !ram.is_same(self.soft.ram()) {
            self.soft.reset(ram, Writers::Untracked).cannot("give a software CPU its memory")?;
        }
        let mut bus = CellBus { state, cpu: self.id, before, violation: None };
        let old_fpu = self.processor.fpu()?;
        let mut fpu = old_fpu.clone();
        vmcs.flush_tlb = true;
        let ran = self.soft.run(vmcs, &mut fpu, &mut bus, budget);
        if fpu != old_fpu {
            self.processor.set_fpu(&fpu)?;
        }
        let served = match (bus.violation, ran) {
            (Some(violation), _) => Err(violation),
            (None, Err(Stop::Exit(exit))) => self.serve_in_software(state, exit)?,
            (None, Err(Stop::Unsupported(what))) => Err(Violation::Unsupported(what)),
            (None, Ok(()) | Err(Stop::Asleep)) => Ok(()),
        };
        // A hypercall may have taken long enough for the CPU to be stopped.
        if let (Err(violation), Activity::Running) =
            (served, state.hypervisor.cpus()[&self.id].activity)
        {
            self.park(state, violation, Some(before))?;
        }
        self.apply_pending(state)
    }

    fn serve_in_software(
        &mut self,
        state: &mut Locked<'_>,
        exit: VmExit,
    ) -> Result<Result<(), Violation>, Error> {
        let mut cpu = self.registers();
        let [leaf, index] = [RAX, RCX].map(|register| cpu.gpr[register] as u32);
        let edx_eax = cpu.gpr[RDX] << 32 | u64::from(leaf);
        let mut is_done = true;
        match exit.reason {
            Reason::Vmcall => return self.hypercall(state, cpu, hypercall_scan::VMCALL).map(Ok),
            Reason::Port => {
                return self.hypercall(state, cpu, (exit.qualification >> 16) as u8).map(Ok);
            }
            Reason::Cpuid => {
                let mut values = self.processor.cpuid(leaf, index);
                if leaf == cpuid::leaf::FEATURES && cpu.cr4 & cr4::OSXSAVE != 0 {
                    values[2] |= cpuid::features_ecx::OSXSAVE;
                }
                [cpu.gpr[RAX], cpu.gpr[RBX], cpu.gpr[RCX], cpu.gpr[RDX]] = values.map(u64::from);
            }
            Reason::Rdmsr | Reason::Wrmsr => {
                let written = (exit.reason == Reason::Wrmsr).then_some(edx_eax);
                match self.access_msr_in_software(state, &mut cpu, index, written) {
                    Err(violation) => return Ok(Err(violation)),
                    Ok(None) => is_done = false,
                    Ok(Some(_)) if written.is_some() => {}
                    Ok(Some(value)) => {
                        (cpu.gpr[RDX], cpu.gpr[RAX]) = (value >> 32, value & 0xffff_ffff)
                    }
                }
            }
            Reason::Xsetbv => {
                is_done = index == 0 && self.processor.set_xcr0(edx_eax).is_ok();
                cpu.xcr0 = edx_eax;
            }
            // Only CR8 exits.
            Reason::ControlRegister => {
                let (apic, register) = (
                    state.board.apic(self.id),
                    &mut cpu.gpr[exit.qualification as usize >> 8 & 15],
                );
                match exit.qualification >> 4 & 3 {
                    0 => apic.set_task_priority_class(*register as u8),
                    _ => *register = apic.task_priority_class().into(),
                }
            }
            Reason::Hlt | Reason::Invd => {}
            Reason::EptViolation if exit.qualification & 2 != 0 => {
                let State { hypervisor, board, .. } = &mut **state;
                let write =
                    hypervisor.access_memory(self.id, access(exit.address, &[0], true), board);
                return Ok(write.and(Err(Violation::Unsupported(exit.reason.name()))));
            }
            Reason::EptViolation => {
                let unsupported = Err(Violation::Unsupported(exit.reason.name()));
                return Ok(state.hypervisor.check_fetch(self.id, exit.address).and(unsupported));
            }
            Reason::TripleFault => {
                return Ok(Err(Violation::TripleFault {
                    is_amd: state.hypervisor.platform().is_amd,
                }));
            }
            other => return Ok(Err(Violation::Unsupported(other.name()))),
        }
        if !is_done {
            return self.raise(state, vector::GP, Some(0)).map(Ok);
        }
        cpu.rip = cpu.rip.wrapping_add(exit.length.into());
        cpu.blocking &= !blocking::SHADOW;
        self.vmcs(state)?.cpu = cpu;
        if exit.reason == Reason::Hlt {
            let thread = &mut state.cpus[self.id];
            (thread.is_halted, thread.registers) = (true, Some(cpu));
        }
        Ok(Ok(()))
    }

    /// None raises #GP.
    fn access_msr_in_software(
        &mut self,
        state: &mut State,
        cpu: &mut CpuState,
        index: u32,
        written: Option<u64>,
    ) -> Result<Option<u64>, Violation> {
        let forced = match state.hypervisor.access_msr(self.id, index, written, &mut state.board)? {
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
        let Some(value) = self.processor.access_msr(index, written) else { return Ok(None) };
        match (index, written) {
            (EFER, None) => return Ok(Some(cpu.efer | forced)),
            (EFER, Some(new)) => cpu.efer = new & !efer::LMA | cpu.efer & efer::LMA,
            (_, Some(_)) => self.processor.save_msrs(cpu),
            (_, None) => {}
        }
        Ok(Some(value | forced))
    }
}

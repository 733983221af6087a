//! Moving a [`CpuState`] into KVM and out of it.
//!
//! Registers and segments come out through the vCPU's shared page. They go in the same way, and
//! then take effect only when the next run starts, unless a method's name ends in `_now`. Those use
//! ioctls, for a caller whose own ioctls before the next run must find the new state: an injected
//! interrupt would otherwise be dropped with the old events.

use hedrun_x86::FpuState;
use hypercall_engine::x86::vmx::Interruption;
use hypercall_engine::x86::{CpuState, DebugRegisters, msr};
use kvm_bindings::{KVM_SYNC_X86_EVENTS, kvm_debugregs};
use kvm_ioctls::SyncReg;

use super::convert;
use super::error::{KvmError, cannot};
use super::vcpu::Vcpu;

impl Vcpu {
    /// For a guest whose state goes in with [`Self::load`] alone, and whose MSR accesses all exit.
    /// Its events then travel through the shared page too. Only before the first run.
    pub fn set_up_deferred_transfer(&mut self) -> Result<(), KvmError> {
        self.fd.sync_regs_mut().sregs =
            self.fd.get_sregs().map_err(cannot("read system registers"))?;
        self.receive_registers_at_exits();
        self.fd.set_sync_valid_reg(SyncReg::VcpuEvents);
        Ok(())
    }

    /// Sets only the general registers, RIP and RFLAGS.
    pub fn load_registers(&mut self, cpu: &CpuState) {
        self.fd.sync_regs_mut().regs = convert::to_regs(cpu);
        self.fd.set_sync_dirty_reg(SyncReg::Register);
    }

    /// Like [`Self::load_registers`], at once.
    pub fn load_registers_now(&mut self, cpu: &CpuState) -> Result<(), KvmError> {
        let regs = convert::to_regs(cpu);
        self.fd.sync_regs_mut().regs = regs;
        self.fd.set_regs(&regs).map_err(cannot("set registers"))
    }

    /// Sets the registers and segments, and drops any event that KVM has yet to deliver. KVM takes
    /// the PDPTEs from memory.
    pub fn load_mode(&mut self, cpu: &CpuState) {
        self.load_registers(cpu);
        let shared = self.fd.sync_regs_mut();
        shared.events = convert::to_events(cpu);
        let sregs = convert::to_sregs(cpu, &shared.sregs, self.vm.host.is_intel());
        if sregs != shared.sregs || cpu.uses_pdptes() {
            shared.sregs = sregs;
            self.fd.set_sync_dirty_reg(SyncReg::SystemRegister);
        }
        self.fd.set_sync_dirty_reg(SyncReg::VcpuEvents);
    }

    /// Sets all that the next run starts with, but for the FPU and SPEC_CTRL. What takes an ioctl
    /// is written only when it has changed.
    pub fn load(&mut self, cpu: &CpuState) -> Result<(), KvmError> {
        self.load_mode(cpu);
        if self.loaded.msrs != Some(cpu.msrs) {
            let msrs = &cpu.msrs;
            self.loaded.msrs = None;
            self.set_msrs(&[
                (msr::SYSENTER_CS, msrs.sysenter_cs),
                (msr::SYSENTER_ESP, msrs.sysenter_esp),
                (msr::SYSENTER_EIP, msrs.sysenter_eip),
                (msr::PAT, msrs.pat),
                (msr::STAR, msrs.star),
                (msr::LSTAR, msrs.lstar),
                (msr::FMASK, msrs.fmask & 0xffff_ffff),
                (msr::KERNEL_GS_BASE, msrs.kernel_gs_base),
            ])?;
            if self.vm.host.virtualizes_tsc_aux() {
                self.set_msrs(&[(msr::TSC_AUX, msrs.tsc_aux)])?;
            }
            self.loaded.msrs = Some(*msrs);
        }
        if self.loaded.xcr0 != cpu.xcr0 {
            self.set_xcr0(cpu.xcr0)?;
            self.loaded.xcr0 = cpu.xcr0;
        }
        if self.loaded.debug != cpu.debug {
            self.load_debug_registers(cpu.debug)?;
        }
        Ok(())
    }

    /// Sets the registers, segments and debug registers at once, and drops any pending event. XCR0
    /// and the MSRs stay as KVM has them, but for the one that `swapgs` changes.
    pub fn load_now(&mut self, cpu: &CpuState) -> Result<(), KvmError> {
        self.set_msrs(&[(msr::KERNEL_GS_BASE, cpu.msrs.kernel_gs_base)])?;
        let held = self.fd.get_sregs().map_err(cannot("read system registers"))?;
        let sregs = convert::to_sregs(cpu, &held, self.vm.host.is_intel());
        (self.fd.set_sregs(&sregs))
            .and_then(|()| self.fd.set_vcpu_events(&convert::to_events(cpu)))
            .map_err(cannot("set the state of a vCPU"))?;
        self.load_debug_registers(cpu.debug)?;
        self.fd.sync_regs_mut().sregs = sregs;
        self.fd.get_kvm_run().ready_for_interrupt_injection = 0;
        self.load_registers_now(cpu)
    }

    fn load_debug_registers(&mut self, debug: DebugRegisters) -> Result<(), KvmError> {
        let DebugRegisters { addresses: db, dr6, dr7 } = debug;
        let registers = kvm_debugregs { db, dr6, dr7, ..Default::default() };
        self.fd.set_debug_regs(&registers).map_err(cannot("set debug registers"))?;
        self.loaded.debug = debug;
        Ok(())
    }

    /// Reads the general registers, RIP and RFLAGS of the last exit.
    pub fn save_registers(&mut self, cpu: &mut CpuState) {
        convert::from_regs(&self.fd.sync_regs_mut().regs, cpu);
    }

    /// Reads the registers and segments of the last exit, which takes no ioctl.
    pub fn save_mode(&mut self, cpu: &mut CpuState) {
        self.save_registers(cpu);
        convert::from_sregs(&self.fd.sync_regs_mut().sregs, cpu);
    }

    /// What [`Self::save_mode`] reads, and defaults for the rest.
    pub fn state(&mut self) -> CpuState {
        let mut cpu = CpuState::default();
        self.save_mode(&mut cpu);
        cpu
    }

    /// Reads what a guest can change without `wrmsr`, but for the FPU and the PDPTEs. Returns the
    /// event that KVM was about to deliver.
    pub fn save(&mut self, cpu: &mut CpuState) -> Result<Interruption, KvmError> {
        self.save_mode(cpu);
        cpu.msrs.kernel_gs_base = self.access_msr(msr::KERNEL_GS_BASE, None).unwrap_or(0);
        if let Some(msrs) = &mut self.loaded.msrs {
            msrs.kernel_gs_base = cpu.msrs.kernel_gs_base;
        }
        cpu.xcr0 = self.fd.get_xcrs().map_err(cannot("read XCR0"))?.xcrs[0].value;
        let debug = self.fd.get_debug_regs().map_err(cannot("read debug registers"))?;
        cpu.debug = DebugRegisters { addresses: debug.db, dr6: debug.dr6, dr7: debug.dr7 };
        (self.loaded.xcr0, self.loaded.debug) = (cpu.xcr0, cpu.debug);

        let events = match self.fd.get_kvm_run().kvm_valid_regs & u64::from(KVM_SYNC_X86_EVENTS) {
            0 => self.fd.get_vcpu_events().map_err(cannot("read pending events"))?,
            _ => self.fd.sync_regs_mut().events,
        };
        Ok(convert::from_events(&events, cpu))
    }

    /// Reads the MSRs that only `wrmsr` changes, and that other instructions depend on. One that
    /// the host lacks reads as 0.
    pub fn save_msrs(&self, cpu: &mut CpuState) {
        let msrs = &mut cpu.msrs;
        for (index, value) in [
            (msr::SYSENTER_CS, &mut msrs.sysenter_cs),
            (msr::SYSENTER_ESP, &mut msrs.sysenter_esp),
            (msr::SYSENTER_EIP, &mut msrs.sysenter_eip),
            (msr::STAR, &mut msrs.star),
            (msr::LSTAR, &mut msrs.lstar),
            (msr::FMASK, &mut msrs.fmask),
            (msr::TSC_AUX, &mut msrs.tsc_aux),
        ] {
            *value = self.access_msr(index, None).unwrap_or(0);
        }
    }

    /// Like [`Self::set_fpu`], but free if this is what [`Self::save_fpu`] has just returned. The
    /// vCPU must not have run in between.
    pub fn load_fpu(&mut self, state: &FpuState) -> Result<(), KvmError> {
        if self.loaded.fpu.take().as_ref() == Some(state) { Ok(()) } else { self.set_fpu(state) }
    }

    /// Like [`Self::fpu`], and remembers the state for [`Self::load_fpu`].
    pub fn save_fpu(&mut self) -> Result<FpuState, KvmError> {
        let state = self.fpu()?;
        Ok(self.loaded.fpu.insert(state).clone())
    }
}

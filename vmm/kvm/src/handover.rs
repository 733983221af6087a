//! Taking the whole state of a [`NativeCpu`] out of KVM, and putting it back.

use hypercall_engine::x86::vmx::{EventKind, Interruption};
use hypercall_engine::x86::{CpuState, DebugRegisters, blocking};
use kvm_bindings::{
    KVM_VCPUEVENT_VALID_SHADOW, KVM_X86_SHADOW_INT_MOV_SS, kvm_debugregs, kvm_vcpu_events,
};

use super::error::{KvmError, cannot};
use super::{NativeCpu, guest_state};

const KERNEL_GS_BASE: u32 = 0xc000_0102;

impl NativeCpu {
    /// Not amid an access. Returns the event that KVM was about to deliver as well. The FPU stays
    /// in KVM, and the PDPTEs are not told.
    pub fn take_state(&mut self) -> Result<(CpuState, Interruption), KvmError> {
        let mut cpu = self.state();
        cpu.msrs.kernel_gs_base = self.access_msr(KERNEL_GS_BASE, None).unwrap_or(0);
        self.refresh_msrs(&mut cpu);
        let fd = &self.vcpu.fd;
        cpu.xcr0 = fd.get_xcrs().map_err(cannot("read XCR0"))?.xcrs[0].value;
        let debug = fd.get_debug_regs().map_err(cannot("read debug registers"))?;
        cpu.debug = DebugRegisters { addresses: debug.db, dr6: debug.dr6, dr7: debug.dr7 };
        let kvm_vcpu_events { exception, interrupt, .. } =
            fd.get_vcpu_events().map_err(cannot("read pending events"))?;
        cpu.blocking = if interrupt.shadow == 0 { 0 } else { blocking::MOV_SS };
        let error_code = (exception.has_error_code != 0).then_some(exception.error_code);
        let event = match (exception.injected | exception.pending, interrupt.injected) {
            (0, 0) => Interruption::NONE,
            (0, _) => Interruption::new(EventKind::Interrupt, interrupt.nr, None),
            _ => Interruption::new(EventKind::Exception, exception.nr, error_code),
        };
        Ok((cpu, event))
    }

    /// Reads the MSRs that only `wrmsr` changes, and that other instructions depend on.
    pub fn refresh_msrs(&self, cpu: &mut CpuState) {
        let msrs = &mut cpu.msrs;
        for (index, value) in [
            (0x174, &mut msrs.sysenter_cs),
            (0x175, &mut msrs.sysenter_esp),
            (0x176, &mut msrs.sysenter_eip),
            (0xc000_0081, &mut msrs.star),
            (0xc000_0082, &mut msrs.lstar),
            (0xc000_0084, &mut msrs.fmask),
            (0xc000_0103, &mut msrs.tsc_aux),
        ] {
            *value = self.access_msr(index, None).unwrap_or(0);
        }
    }

    /// Sets the registers, segments and debug registers, and drops any pending event.
    pub fn put_state(&mut self, cpu: &CpuState) -> Result<(), KvmError> {
        self.vcpu.set_msrs(&[(KERNEL_GS_BASE, cpu.msrs.kernel_gs_base)])?;
        let is_intel = self.vcpu.vm.host.is_intel();
        let fd = &mut self.vcpu.fd;
        let held = fd.get_sregs().map_err(cannot("read system registers"))?;
        let sregs = guest_state::to_sregs(cpu, &held, is_intel);
        let mut events =
            kvm_vcpu_events { flags: KVM_VCPUEVENT_VALID_SHADOW, ..Default::default() };
        if cpu.blocking & blocking::SHADOW != 0 {
            events.interrupt.shadow = KVM_X86_SHADOW_INT_MOV_SS as u8;
        }
        let DebugRegisters { addresses: db, dr6, dr7 } = cpu.debug;
        (fd.set_sregs(&sregs))
            .and_then(|()| fd.set_vcpu_events(&events))
            .and_then(|()| fd.set_debug_regs(&kvm_debugregs { db, dr6, dr7, ..Default::default() }))
            .map_err(cannot("set the state of a vCPU"))?;
        fd.sync_regs_mut().sregs = sregs;
        fd.get_kvm_run().ready_for_interrupt_injection = 0;
        self.set_registers(cpu)
    }
}

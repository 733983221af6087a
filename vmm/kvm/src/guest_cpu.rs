//! A vCPU whose guest runs in any mode, and whose whole state hedrun can read and write.
//!
//! Registers, segments and events travel through the vCPU's shared page. The rest takes ioctls, so
//! it is written only when it has changed.

use std::io;

use hypercall_engine::x86::vmx::{EventKind, Interruption};
use hypercall_engine::x86::{CpuState, DebugRegisters, Msrs, blocking, cr0, rflags};
use kvm_bindings::{
    CpuId, KVM_CPUID_FLAG_SIGNIFCANT_INDEX, KVM_VCPUEVENT_VALID_NMI_PENDING,
    KVM_VCPUEVENT_VALID_SHADOW, KVM_X86_SHADOW_INT_MOV_SS, KVM_X86_SHADOW_INT_STI,
    kvm_cpuid_entry2, kvm_debugregs, kvm_msr_entry, kvm_vcpu_events,
};
use kvm_ioctls::{SyncReg, VcpuExit};

use super::error::{KvmError, cannot};
use super::{FpuState, Vcpu, guest_state, kick};

const MSR_KERNEL_GS_BASE: u32 = 0xc000_0102;
const MSR_TSC_AUX: u32 = 0xc000_0103;

/// Why a guest stopped. KVM finishes an access at the start of the next run, unless it has been
/// [finished](GuestCpu::finish_access) before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GuestExit {
    /// RIP is at the instruction.
    PortRead,
    /// RIP is at the instruction or after it, by the host and the instruction.
    PortWrite { port: u16, size: usize, value: u64 },
    /// RIP is at the instruction.
    MmioRead { address: u64 },
    /// The instruction is over but for this write, of the low `size` bytes of `value`.
    MmioWrite { address: u64, size: usize, value: u64 },
    /// RIP is at the `rdmsr` or `wrmsr`.
    Msr,
    /// RIP is after the instruction.
    Halt,
    /// A kick, an open interrupt window, a single step or a lower CR8.
    BetweenInstructions,
    /// On AMD hosts KVM has reset the vCPU.
    TripleFault,
    /// The next instruction or event needs host memory that is protected.
    MemoryFault,
    /// KVM cannot carry out the next instruction or event.
    EmulationFailed,
    /// The processor does not take the state, which the guest may have reached by running.
    FailedEntry,
    /// KVM does not take the state. The guest has not run.
    Refused,
}

/// What CPUID returns in EAX, EBX, ECX and EDX.
#[derive(Clone, Copy, Debug)]
pub struct CpuidLeaf {
    pub leaf: u32,
    /// None if ECX makes no difference.
    pub subleaf: Option<u32>,
    pub registers: [u32; 4],
}

pub struct GuestCpu {
    pub vcpu: Vcpu,
    /// KVM refused the state in which it was to [finish](Self::finish_access) one.
    pub has_unfinished_access: bool,
    /// What KVM is known to hold.
    msrs: Option<Msrs>,
    xcr0: u64,
    debug: DebugRegisters,
    fpu: Option<FpuState>,
}

impl GuestCpu {
    pub fn new(mut vcpu: Vcpu) -> Result<Self, KvmError> {
        vcpu.fd.sync_regs_mut().sregs =
            vcpu.fd.get_sregs().map_err(cannot("read system registers"))?;
        for part in [SyncReg::Register, SyncReg::SystemRegister, SyncReg::VcpuEvents] {
            vcpu.fd.set_sync_valid_reg(part);
        }
        Ok(Self {
            vcpu,
            has_unfinished_access: false,
            msrs: None,
            xcr0: 1,
            debug: DebugRegisters::default(),
            fpu: None,
        })
    }

    /// Only before the first run.
    pub fn set_cpuid(&self, leaves: &[CpuidLeaf]) -> Result<(), KvmError> {
        let entry =
            |&CpuidLeaf { leaf, subleaf, registers: [eax, ebx, ecx, edx] }| kvm_cpuid_entry2 {
                function: leaf,
                index: subleaf.unwrap_or(0),
                flags: subleaf.map_or(0, |_| KVM_CPUID_FLAG_SIGNIFCANT_INDEX),
                eax,
                ebx,
                ecx,
                edx,
                padding: [0; 3],
            };
        let table = CpuId::from_entries(&leaves.iter().map(entry).collect::<Vec<_>>());
        let set = table
            .map_err(io::Error::other)
            .and_then(|table| Ok(self.vcpu.fd.set_cpuid2(&table)?));
        set.map_err(cannot("take the VMM's answers to CPUID"))
    }

    /// Drops the guest's linear translations, also those from page tables that KVM has not seen
    /// change. The state must be loaded afterwards.
    pub fn flush_tlb(&mut self) -> Result<(), KvmError> {
        let vm = &self.vcpu.vm;
        if !vm.host.has_nested_paging() {
            return vm.drop_translations_with_slot_at(vm.host.vacant_address());
        }
        // KVM starts afresh whenever a paging bit changes.
        let mut sregs = self.vcpu.fd.get_sregs().map_err(cannot("read system registers"))?;
        for _ in 0..2 {
            sregs.cr0 ^= cr0::WP;
            self.vcpu.fd.set_sregs(&sregs).map_err(cannot("flush the TLB"))?;
        }
        Ok(())
    }

    /// Sets only the general registers, RIP and RFLAGS.
    pub fn load_registers(&mut self, cpu: &CpuState) {
        self.vcpu.fd.sync_regs_mut().regs = guest_state::to_regs(cpu);
        self.vcpu.fd.set_sync_dirty_reg(SyncReg::Register);
    }

    /// Sets the registers and segments, and drops any event that KVM has yet to deliver. KVM takes
    /// the PDPTEs from memory.
    pub fn load_mode(&mut self, cpu: &CpuState) {
        self.load_registers(cpu);
        let is_intel = self.vcpu.vm.host.is_intel();
        let shared = self.vcpu.fd.sync_regs_mut();
        let mut events = kvm_vcpu_events {
            flags: KVM_VCPUEVENT_VALID_SHADOW | KVM_VCPUEVENT_VALID_NMI_PENDING,
            ..Default::default()
        };
        events.nmi.masked = (cpu.blocking & blocking::NMI != 0).into();
        events.interrupt.shadow = match cpu.blocking & blocking::SHADOW {
            0 => 0,
            blocking::STI => KVM_X86_SHADOW_INT_STI as u8,
            _ => KVM_X86_SHADOW_INT_MOV_SS as u8,
        };
        shared.events = events;
        let sregs = guest_state::to_sregs(cpu, &shared.sregs, is_intel);
        if sregs != shared.sregs || cpu.uses_pdptes() {
            shared.sregs = sregs;
            self.vcpu.fd.set_sync_dirty_reg(SyncReg::SystemRegister);
        }
        self.vcpu.fd.set_sync_dirty_reg(SyncReg::VcpuEvents);
    }

    /// Sets all that the next run starts with, but for the FPU and SPEC_CTRL.
    pub fn load(&mut self, cpu: &CpuState) -> Result<(), KvmError> {
        self.load_mode(cpu);
        if self.msrs != Some(cpu.msrs) {
            let msrs = &cpu.msrs;
            self.msrs = None;
            self.vcpu.set_msrs(&[
                (0x174, msrs.sysenter_cs),
                (0x175, msrs.sysenter_esp),
                (0x176, msrs.sysenter_eip),
                (0x277, msrs.pat),
                (0xc000_0081, msrs.star),
                (0xc000_0082, msrs.lstar),
                (0xc000_0084, msrs.fmask & 0xffff_ffff),
                (MSR_KERNEL_GS_BASE, msrs.kernel_gs_base),
            ])?;
            if self.vcpu.vm.host.virtualizes_tsc_aux() {
                self.vcpu.set_msrs(&[(MSR_TSC_AUX, msrs.tsc_aux)])?;
            }
            self.msrs = Some(*msrs);
        }
        if self.xcr0 != cpu.xcr0 {
            self.vcpu.set_xcr0(cpu.xcr0)?;
            self.xcr0 = cpu.xcr0;
        }
        if self.debug != cpu.debug {
            let DebugRegisters { addresses: db, dr6, dr7 } = cpu.debug;
            let registers = kvm_debugregs { db, dr6, dr7, ..Default::default() };
            self.vcpu.fd.set_debug_regs(&registers).map_err(cannot("set debug registers"))?;
            self.debug = cpu.debug;
        }
        Ok(())
    }

    /// Reads the general registers, RIP and RFLAGS of the last exit.
    pub fn save_registers(&mut self, cpu: &mut CpuState) {
        guest_state::from_regs(&self.vcpu.fd.sync_regs_mut().regs, cpu);
    }

    /// Reads what comes with each exit for free.
    pub fn save_mode(&mut self, cpu: &mut CpuState) {
        self.save_registers(cpu);
        guest_state::from_sregs(&self.vcpu.fd.sync_regs_mut().sregs, cpu);
    }

    /// Reads what a guest can change while all its MSR accesses exit, but for the FPU and the
    /// PDPTEs. Returns the event that KVM was about to deliver.
    pub fn save(&mut self, cpu: &mut CpuState) -> Result<Interruption, KvmError> {
        self.save_mode(cpu);
        let shared = self.vcpu.fd.sync_regs_mut();
        let kvm_vcpu_events { exception, interrupt, nmi, .. } = shared.events;
        cpu.blocking = match u32::from(interrupt.shadow) {
            0 => 0,
            KVM_X86_SHADOW_INT_MOV_SS => blocking::MOV_SS,
            // AMD does not tell the two apart.
            _ if cpu.rflags & rflags::IF == 0 => blocking::MOV_SS,
            _ => blocking::STI,
        } | if nmi.masked != 0 { blocking::NMI } else { 0 };

        let entry = kvm_msr_entry { index: MSR_KERNEL_GS_BASE, ..Default::default() };
        let mut list = kvm_bindings::Msrs::from_entries(&[entry]).expect("one entry fits");
        self.vcpu.fd.get_msrs(&mut list).map_err(cannot("read MSRs"))?;
        cpu.msrs.kernel_gs_base = list.as_slice()[0].data;
        if let Some(msrs) = &mut self.msrs {
            msrs.kernel_gs_base = cpu.msrs.kernel_gs_base;
        }
        self.xcr0 = self.vcpu.fd.get_xcrs().map_err(cannot("read XCR0"))?.xcrs[0].value;
        let debug = self.vcpu.fd.get_debug_regs().map_err(cannot("read debug registers"))?;
        self.debug = DebugRegisters { addresses: debug.db, dr6: debug.dr6, dr7: debug.dr7 };
        (cpu.xcr0, cpu.debug) = (self.xcr0, self.debug);

        let error_code = (exception.has_error_code != 0).then_some(exception.error_code);
        Ok(match exception.injected | exception.pending {
            0 => Interruption::NONE,
            _ => Interruption::new(EventKind::Exception, exception.nr, error_code),
        })
    }

    /// The vector of the exception that KVM last had to deliver, whatever became of it.
    pub fn last_exception(&mut self) -> u8 {
        self.vcpu.fd.sync_regs_mut().events.exception.nr
    }

    pub fn load_fpu(&mut self, state: &FpuState) -> Result<(), KvmError> {
        if self.fpu.take().as_ref() == Some(state) { Ok(()) } else { self.vcpu.set_fpu(state) }
    }

    pub fn save_fpu(&mut self) -> Result<FpuState, KvmError> {
        Ok(self.fpu.insert(self.vcpu.fpu()?).clone())
    }

    /// The task priority class, which KVM keeps for a guest without an APIC.
    pub fn cr8(&mut self) -> &mut u64 {
        &mut self.vcpu.fd.get_kvm_run().cr8
    }

    /// Whether runs end as soon as the guest can take an interrupt.
    pub fn request_interrupt_window(&mut self, wanted: bool) {
        self.vcpu.fd.get_kvm_run().request_interrupt_window = wanted.into();
    }

    /// Runs until the next exit. A pending [kick](super::take_kick) ends it at once.
    pub fn run(&mut self) -> Result<GuestExit, KvmError> {
        let immediate_exit = &raw mut self.vcpu.fd.get_kvm_run().immediate_exit;
        // SAFETY: the flag lies in the vCPU's mapping, which lives as long as `self`.
        unsafe { kick::kickable(immediate_exit, || self.enter()) }
    }

    /// For a guest that is sure to exit soon. Kicks stay pending.
    pub fn run_through_kicks(&mut self) -> Result<GuestExit, KvmError> {
        self.vcpu.fd.set_kvm_immediate_exit(0);
        loop {
            match self.enter()? {
                GuestExit::BetweenInstructions => {}
                exit => return Ok(exit),
            }
        }
    }

    /// Lets KVM end the instruction behind the last exit, with whatever data is there, and start no
    /// other.
    pub fn finish_access(&mut self) -> Result<(), KvmError> {
        use GuestExit::*;
        self.vcpu.fd.set_kvm_immediate_exit(1);
        // KVM takes a wide or repeated access in pieces, at most 1024 before it gives way.
        loop {
            match self.enter()? {
                PortRead | PortWrite { .. } | MmioRead { .. } | MmioWrite { .. } => {}
                exit => {
                    self.has_unfinished_access = exit == Refused;
                    return Ok(());
                }
            }
        }
    }

    fn enter(&mut self) -> Result<GuestExit, KvmError> {
        let value = |data: &[u8]| data.iter().rfold(0, |value, byte| value << 8 | u64::from(*byte));
        let exit = match self.vcpu.fd.run() {
            Ok(VcpuExit::IoIn(..)) => GuestExit::PortRead,
            Ok(VcpuExit::IoOut(port, data)) => {
                GuestExit::PortWrite { port, size: data.len(), value: value(data) }
            }
            Ok(VcpuExit::MmioRead(address, _)) => GuestExit::MmioRead { address },
            Ok(VcpuExit::MmioWrite(address, data)) => {
                GuestExit::MmioWrite { address, size: data.len(), value: value(data) }
            }
            Ok(VcpuExit::X86Rdmsr(_) | VcpuExit::X86Wrmsr(_)) => GuestExit::Msr,
            Ok(VcpuExit::Hlt) => GuestExit::Halt,
            Ok(
                VcpuExit::IrqWindowOpen | VcpuExit::SetTpr | VcpuExit::Debug(_) | VcpuExit::Intr,
            ) => GuestExit::BetweenInstructions,
            Ok(VcpuExit::Shutdown) => GuestExit::TripleFault,
            Ok(VcpuExit::MemoryFault { .. }) => GuestExit::MemoryFault,
            Ok(VcpuExit::InternalError | VcpuExit::Exception) => GuestExit::EmulationFailed,
            Ok(VcpuExit::FailEntry(..)) => GuestExit::FailedEntry,
            Ok(other) => return Err(KvmError::UnexpectedExit(format!("{other:?}"))),
            Err(error) => match error.errno() {
                libc::EINTR => GuestExit::BetweenInstructions,
                libc::EFAULT => GuestExit::MemoryFault,
                libc::EINVAL => GuestExit::Refused,
                _ => return Err(cannot("run a vCPU")(error)),
            },
        };
        Ok(exit)
    }
}

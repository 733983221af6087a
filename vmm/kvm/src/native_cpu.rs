//! A vCPU whose guest owns the processor, from real mode on. Its local APIC is not KVM's.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::{io, slice};

use hypercall_engine::x86::CpuState;
use kvm_bindings::{
    CpuId, KVM_CPUID_FLAG_SIGNIFCANT_INDEX, KVM_EXIT_IO, KVM_MAX_CPUID_ENTRIES, KVMIO, Msrs,
    kvm_cpuid_entry2, kvm_interrupt, kvm_msr_entry, kvm_run,
};
use kvm_ioctls::{MsrFilterDefaultAction, MsrFilterRange, MsrFilterRangeFlags, SyncReg, VcpuExit};
use vmm_sys_util::ioctl::ioctl_with_ref;

use super::error::{KvmError, cannot};
use super::{Vcpu, Vm, guest_state, kick};

vmm_sys_util::ioctl_iow_nr!(KVM_INTERRUPT, KVMIO, 0x86, kvm_interrupt);

const HYPERVISOR_LEAVES: RangeInclusive<u32> = 0x4000_0000..=0x4fff_ffff;

/// An access is over only after the next run, which takes its [data](NativeCpu::data) or its
/// [answer](NativeCpu::answer_msr).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NativeExit {
    /// A string instruction makes several accesses of `size` bytes at once.
    Port {
        port: u16,
        size: usize,
        is_write: bool,
    },
    /// For a write, RIP is after the instruction.
    Memory {
        address: u64,
        is_write: bool,
    },
    Msr {
        index: u32,
        written: Option<u64>,
    },
    Halt,
    /// A kick, an open interrupt window or a lower CR8.
    Interrupted,
    /// On AMD hosts KVM has reset the vCPU.
    TripleFault,
    /// KVM cannot carry out the next instruction, or does not take the state.
    Unsupported,
}

/// What a guest learns from CPUID beyond the host's features.
pub struct Identity {
    /// EAX to EDX of the leaves from 0x40000000 on.
    pub hypervisor_leaves: &'static [[u32; 4]],
    pub hypervisor_bit: bool,
}

impl Vm {
    /// Only accesses within `covered` that KVM accepts and that `trapped` does not name stay in
    /// KVM. The flag of a trapped range says whether reads exit too.
    pub fn trap_msrs(
        &self,
        covered: &[RangeInclusive<u32>],
        trapped: &[(RangeInclusive<u32>, bool)],
    ) -> Result<(), KvmError> {
        self.report_msr_accesses()?;
        let mut bitmaps = Vec::new();
        for (range, is_write) in covered.iter().flat_map(|range| [(range, false), (range, true)]) {
            let mut allowed = vec![0xff; range.clone().count().div_ceil(64) * 8];
            let wanted = trapped.iter().filter(|(_, reads_too)| is_write || *reads_too);
            for index in wanted.flat_map(|(msrs, _)| msrs.clone()).filter(|n| range.contains(n)) {
                let bit = index - range.start();
                allowed[bit as usize / 8] &= !(1 << (bit % 8));
            }
            bitmaps.push((range, is_write, allowed));
        }
        let ranges = bitmaps.iter().map(|(range, is_write, bitmap)| MsrFilterRange {
            flags: if *is_write { MsrFilterRangeFlags::WRITE } else { MsrFilterRangeFlags::READ },
            base: *range.start(),
            msr_count: range.end() - range.start() + 1,
            bitmap,
        });
        (self.fd.set_msr_filter(MsrFilterDefaultAction::DENY, &ranges.collect::<Vec<_>>()))
            .map_err(cannot("filter MSR accesses"))
    }
}

pub struct NativeCpu {
    pub vcpu: Vcpu,
    is_amid_access: bool,
    cpuid: CpuId,
}

impl NativeCpu {
    pub fn new(vm: &Arc<Vm>, apic_id: u8, identity: &Identity) -> Result<Self, KvmError> {
        let mut vcpu = vm.create_vcpu(apic_id.into())?;
        let mut entries = vm.host.cpuid_of(apic_id.into()).as_slice().to_vec();
        entries.retain(|entry| !HYPERVISOR_LEAVES.contains(&entry.function));
        for entry in &mut entries {
            match entry.function {
                // Without VMX, and with x2APIC and the TSC deadline.
                1 => {
                    entry.ecx = entry.ecx & !(1 << 5 | 1 << 31) | 1 << 21 | 1 << 24;
                    entry.ecx |= u32::from(identity.hypervisor_bit) << 31;
                }
                // The interrupt of the performance counters would need KVM's APIC.
                0xa => (entry.eax, entry.ebx, entry.ecx, entry.edx) = (0, 0, 0, 0),
                // Without SVM and the APIC's extended registers.
                0x8000_0001 => entry.ecx &= !(1 << 2 | 1 << 3),
                0x8000_001e => entry.eax = apic_id.into(),
                _ => {}
            }
        }
        entries.extend(HYPERVISOR_LEAVES.zip(identity.hypervisor_leaves).map(
            |(function, leaf)| {
                let [eax, ebx, ecx, edx] = *leaf;
                kvm_cpuid_entry2 { function, eax, ebx, ecx, edx, ..Default::default() }
            },
        ));
        let cpuid = CpuId::from_entries(&entries).map_err(io::Error::other);
        (cpuid.and_then(|cpuid| Ok(vcpu.fd.set_cpuid2(&cpuid)?)))
            .map_err(cannot("set CPU features"))?;
        // KVM has the last word on some bits.
        let cpuid =
            vcpu.fd.get_cpuid2(KVM_MAX_CPUID_ENTRIES).map_err(cannot("read CPU features"))?;
        vcpu.set_tsc_offset(0)?;
        // As an operating system leaves it. QEMU 7.2 hides a guest's own `xsetbv` from KVM.
        vcpu.set_xcr0(vm.host.xcr0())?;
        vcpu.fd.set_sync_valid_reg(SyncReg::Register);
        vcpu.fd.set_sync_valid_reg(SyncReg::SystemRegister);
        Ok(Self { vcpu, is_amid_access: false, cpuid })
    }

    pub fn belongs_to(&self, vm: &Arc<Vm>) -> bool {
        Arc::ptr_eq(&self.vcpu.vm, vm)
    }

    /// EAX to EDX, but for what follows the state of the CPU.
    pub fn cpuid(&self, leaf: u32, sub_leaf: u32) -> [u32; 4] {
        let fits = |entry: &&kvm_cpuid_entry2| {
            let has_sub_leaves = entry.flags & KVM_CPUID_FLAG_SIGNIFCANT_INDEX != 0;
            entry.function == leaf && (!has_sub_leaves || entry.index == sub_leaf)
        };
        self.cpuid.as_slice().iter().find(fits).map_or([0; 4], |e| [e.eax, e.ebx, e.ecx, e.edx])
    }

    /// The registers and segments at the last exit.
    pub fn state(&mut self) -> CpuState {
        let (mut cpu, shared) = (CpuState::default(), self.vcpu.fd.sync_regs_mut());
        guest_state::from_regs(&shared.regs, &mut cpu);
        guest_state::from_sregs(&shared.sregs, &mut cpu);
        cpu
    }

    /// Sets the general registers, RIP and RFLAGS.
    pub fn set_registers(&mut self, cpu: &CpuState) -> Result<(), KvmError> {
        let regs = guest_state::to_regs(cpu);
        self.vcpu.fd.sync_regs_mut().regs = regs;
        self.vcpu.fd.set_regs(&regs).map_err(cannot("set registers"))
    }

    /// None if the processor would refuse.
    pub fn access_msr(&self, index: u32, written: Option<u64>) -> Option<u64> {
        let entry = kvm_msr_entry { index, data: written.unwrap_or(0), reserved: 0 };
        let mut list = Msrs::from_entries(&[entry]).ok()?;
        let done = match written {
            Some(_) => self.vcpu.fd.set_msrs(&list),
            None => self.vcpu.fd.get_msrs(&mut list),
        };
        (done == Ok(1)).then(|| list.as_slice()[0].data)
    }

    /// None raises #GP.
    pub fn answer_msr(&mut self, value: Option<u64>) {
        let exit = &mut self.vcpu.fd.get_kvm_run().__bindgen_anon_1;
        (exit.msr.error, exit.msr.data) = (value.is_none().into(), value.unwrap_or(0));
    }

    /// The bytes of the last exit's access to a port or to memory.
    pub fn data(&mut self) -> &mut [u8] {
        let shared: *mut kvm_run = self.vcpu.fd.get_kvm_run();
        // SAFETY: the union's fields are plain bytes. For a port, KVM puts the data at that offset
        // within the vCPU's mapping, which lives as long as `self`.
        unsafe {
            let exit = &mut (*shared).__bindgen_anon_1;
            if (*shared).exit_reason == KVM_EXIT_IO {
                let size = exit.io.count as usize * usize::from(exit.io.size);
                slice::from_raw_parts_mut(
                    shared.cast::<u8>().add(exit.io.data_offset as usize),
                    size,
                )
            } else {
                &mut exit.mmio.data[..(exit.mmio.len as usize).min(8)]
            }
        }
    }

    /// The task priority class.
    pub fn cr8(&mut self) -> &mut u64 {
        &mut self.vcpu.fd.get_kvm_run().cr8
    }

    pub fn can_take_interrupt(&mut self) -> bool {
        let shared = self.vcpu.fd.get_kvm_run();
        shared.ready_for_interrupt_injection != 0 && shared.if_flag != 0
    }

    /// Only if it [can take one](Self::can_take_interrupt).
    pub fn interrupt(&mut self, vector: u8) -> Result<(), KvmError> {
        self.vcpu.fd.get_kvm_run().ready_for_interrupt_injection = 0;
        let interrupt = kvm_interrupt { irq: vector.into() };
        // SAFETY: the kernel only reads the structure, which is a live local.
        match unsafe { ioctl_with_ref(&self.vcpu.fd, KVM_INTERRUPT(), &interrupt) } {
            0 => Ok(()),
            _ => Err(cannot("inject an interrupt")(io::Error::last_os_error())),
        }
    }

    /// Whether runs end as soon as the guest can take an interrupt.
    pub fn request_interrupt_window(&mut self, wanted: bool) {
        self.vcpu.fd.get_kvm_run().request_interrupt_window = wanted.into();
    }

    /// Runs until the next exit. A pending [kick](super::take_kick) ends it at once.
    pub fn run(&mut self) -> Result<NativeExit, KvmError> {
        let immediate_exit = &raw mut self.vcpu.fd.get_kvm_run().immediate_exit;
        // SAFETY: the flag lies in the vCPU's mapping, which lives as long as `self`.
        unsafe { kick::kickable(immediate_exit, || self.enter()) }
    }

    /// Takes the instruction behind the last exit further, and starts no other. None if it is over.
    pub fn finish_access(&mut self) -> Result<Option<NativeExit>, KvmError> {
        if !self.is_amid_access {
            return Ok(None);
        }
        self.vcpu.fd.set_kvm_immediate_exit(1);
        self.enter().map(Some)
    }

    fn enter(&mut self) -> Result<NativeExit, KvmError> {
        use NativeExit::*;
        let mut exit = match self.vcpu.fd.run() {
            Ok(VcpuExit::IoIn(port, _)) => Port { port, size: 0, is_write: false },
            Ok(VcpuExit::IoOut(port, _)) => Port { port, size: 0, is_write: true },
            Ok(VcpuExit::MmioRead(address, _)) => Memory { address, is_write: false },
            Ok(VcpuExit::MmioWrite(address, _)) => Memory { address, is_write: true },
            Ok(VcpuExit::X86Rdmsr(msr)) => Msr { index: msr.index, written: None },
            Ok(VcpuExit::X86Wrmsr(msr)) => Msr { index: msr.index, written: Some(msr.data) },
            Ok(VcpuExit::Hlt) => Halt,
            Ok(VcpuExit::IrqWindowOpen | VcpuExit::SetTpr | VcpuExit::Intr) => Interrupted,
            Ok(VcpuExit::Shutdown) => TripleFault,
            Ok(VcpuExit::InternalError | VcpuExit::Exception | VcpuExit::FailEntry(..)) => {
                Unsupported
            }
            Ok(other) => return Err(KvmError::UnexpectedExit(format!("{other:?}"))),
            Err(error) if error.errno() == libc::EINTR => Interrupted,
            Err(error) => return Err(cannot("run a vCPU")(error)),
        };
        if let Port { size, .. } = &mut exit {
            // SAFETY: this exit selects that field of the union.
            *size = unsafe { self.vcpu.fd.get_kvm_run().__bindgen_anon_1.io.size }.into();
        }
        self.is_amid_access = matches!(exit, Port { .. } | Memory { .. } | Msr { .. });
        Ok(exit)
    }
}

//! A KVM vCPU, in whatever mode its guest runs.

use std::sync::Arc;

use hedrun_x86::{FpuState, tsc};
use hypercall_engine::x86::{DebugRegisters, cr0, xcr0};
use kvm_bindings::{
    KVM_VCPU_TSC_CTRL, KVM_VCPU_TSC_OFFSET, KVMIO, Msrs, kvm_cpuid_entry2, kvm_device_attr,
    kvm_msr_entry, kvm_xcrs, kvm_xsave,
};
use kvm_ioctls::{SyncReg, VcpuFd};
use vmm_sys_util::ioctl::ioctl_with_ref;

use super::error::{KvmError, cannot};
use super::host::Host;
use super::vm::Vm;

// kvm-ioctls wraps this for the vCPUs of other architectures only.
vmm_sys_util::ioctl_iow_nr!(KVM_SET_DEVICE_ATTR, KVMIO, 0xe1, kvm_device_attr);

/// Has no in-kernel APIC. It keeps its VM alive.
pub struct Vcpu {
    pub(super) fd: VcpuFd,
    pub(super) vm: Arc<Vm>,
    pub(super) id: u16,
    pub(super) has_unfinished_access: bool,
    pub(super) loaded: Loaded,
    /// From the machine's TSC to the guest's.
    tsc_offset: u64,
    /// The table of a guest on bare metal, and else empty.
    pub(super) cpuid: Vec<kvm_cpuid_entry2>,
}

/// What KVM is known to hold, so that a transfer can leave out the ioctls that would change nothing.
pub(super) struct Loaded {
    pub msrs: Option<hypercall_engine::x86::Msrs>,
    pub xcr0: u64,
    pub debug: DebugRegisters,
    pub fpu: Option<FpuState>,
    /// From the host's TSC to the guest's.
    tsc_offset: Option<u64>,
}

impl Vcpu {
    /// It is in the state after a reset, with all the features that KVM offers and `id` as its APIC
    /// id. KVM cannot remove a vCPU, so a VM takes each id only once.
    pub fn new(vm: &Arc<Vm>, id: u16) -> Result<Self, KvmError> {
        let fd = vm.fd.create_vcpu(id.into()).map_err(cannot("create a vCPU"))?;
        fd.set_cpuid2(&vm.host.cpuid_of(id)).map_err(cannot("set CPU features"))?;
        let loaded = Loaded {
            msrs: None,
            xcr0: xcr0::X87,
            debug: DebugRegisters::default(),
            fpu: None,
            tsc_offset: None,
        };
        let mut vcpu = Self {
            fd,
            vm: Arc::clone(vm),
            id,
            has_unfinished_access: false,
            loaded,
            tsc_offset: 0,
            cpuid: Vec::new(),
        };
        vcpu.run_once_without_guest()?;
        Ok(vcpu)
    }

    pub fn host(&self) -> &Arc<Host> {
        &self.vm.host
    }

    /// Whether it was made in this very VM.
    pub fn belongs_to(&self, vm: &Arc<Vm>) -> bool {
        Arc::ptr_eq(&self.vm, vm)
    }

    /// From now on each exit leaves the registers and segments in the shared page.
    pub(super) fn receive_registers_at_exits(&mut self) {
        self.fd.set_sync_valid_reg(SyncReg::Register);
        self.fd.set_sync_valid_reg(SyncReg::SystemRegister);
    }

    /// Never 0.
    pub fn tsc_khz(&self) -> Result<u32, KvmError> {
        match self.fd.get_tsc_khz().map_err(cannot("tell the TSC's rate"))? {
            0 => Err(KvmError::CpuLacks { feature: "a TSC of known rate" }),
            khz => Ok(khz),
        }
    }

    /// From the next run on, the guest's TSC is the [machine's](tsc) plus `offset`.
    pub fn set_tsc_offset(&mut self, offset: u64) {
        self.tsc_offset = offset;
    }

    /// After the host has slept, this replaces the offset that KVM has chosen by itself.
    pub(super) fn follow_tsc(&mut self) -> Result<(), KvmError> {
        let offset = self.tsc_offset.wrapping_add(tsc::offset());
        if self.loaded.tsc_offset.replace(offset) == Some(offset) {
            return Ok(());
        }
        let attribute = kvm_device_attr {
            flags: 0,
            group: KVM_VCPU_TSC_CTRL,
            attr: KVM_VCPU_TSC_OFFSET.into(),
            addr: &raw const offset as u64,
        };
        // SAFETY: the kernel reads the attribute, and eight bytes at `addr`. Both are live locals.
        match unsafe { ioctl_with_ref(&self.fd, KVM_SET_DEVICE_ATTR(), &attribute) } {
            0 => Ok(()),
            _ => Err(cannot("set the TSC")(std::io::Error::last_os_error())),
        }
    }

    /// Fails for a value that `xsetbv` would refuse.
    pub fn set_xcr0(&self, value: u64) -> Result<(), KvmError> {
        let mut xcrs = kvm_xcrs { nr_xcrs: 1, ..Default::default() };
        xcrs.xcrs[0].value = value;
        self.fd.set_xcrs(&xcrs).map_err(cannot("set XCR0"))
    }

    /// In order. Fails at the first that KVM refuses, and leaves the rest as they are.
    pub fn set_msrs(&self, values: &[(u32, u64)]) -> Result<(), KvmError> {
        let entry = |&(index, data)| kvm_msr_entry { index, data, reserved: 0 };
        let msrs = Msrs::from_entries(&values.iter().map(entry).collect::<Vec<_>>())
            .map_err(|error| cannot("set MSRs")(std::io::Error::other(error)))?;
        let accepted = self.fd.set_msrs(&msrs).map_err(cannot("set MSRs"))?;
        match values.get(accepted) {
            None => Ok(()),
            Some((index, _)) => {
                Err(cannot("set MSRs")(std::io::Error::other(format!("it refused {index:#x}"))))
            }
        }
    }

    /// The FPU and vector registers, as `xsave` would store them.
    pub fn fpu(&self) -> Result<FpuState, KvmError> {
        Ok(FpuState::new(self.fd.get_xsave().map_err(cannot("read the FPU"))?.region))
    }

    /// Fails if the state has a component that KVM does not offer.
    pub fn set_fpu(&self, state: &FpuState) -> Result<(), KvmError> {
        let xsave = kvm_xsave { region: *state.words(), ..Default::default() };
        // SAFETY: KVM reads past 4096 bytes only for state components that a process has to ask
        // for with arch_prctl, which hedrun does not.
        unsafe { self.fd.set_xsave(&xsave) }.map_err(cannot("set the FPU"))
    }

    /// Reads or writes an MSR, past any filter. None if the processor would refuse.
    pub fn access_msr(&self, index: u32, written: Option<u64>) -> Option<u64> {
        let entry = kvm_msr_entry { index, data: written.unwrap_or(0), reserved: 0 };
        let mut list = Msrs::from_entries(&[entry]).ok()?;
        let done = match written {
            Some(_) => self.fd.set_msrs(&list),
            None => self.fd.get_msrs(&mut list),
        };
        (done == Ok(1)).then(|| list.as_slice()[0].data)
    }

    /// Drops the guest's linear translations, also those from page tables that KVM has not seen
    /// change. The state must be loaded afterwards.
    pub fn flush_tlb(&mut self) -> Result<(), KvmError> {
        let vm = &self.vm;
        if !vm.host.has_nested_paging() {
            return vm.drop_translations_with_slot_at(vm.host.vacant_address());
        }
        // KVM starts afresh whenever a paging bit changes.
        let mut sregs = self.fd.get_sregs().map_err(cannot("read system registers"))?;
        for _ in 0..2 {
            sregs.cr0 ^= cr0::WP;
            self.fd.set_sregs(&sregs).map_err(cannot("flush the TLB"))?;
        }
        Ok(())
    }
}

//! A KVM virtual machine and its memory slots.

use std::sync::Arc;

use kvm_bindings::{
    KVM_CAP_DISABLE_QUIRKS2, KVM_CAP_EXIT_ON_EMULATION_FAILURE, KVM_CAP_X86_USER_SPACE_MSR,
    KVM_MEM_READONLY, KVM_MSR_EXIT_REASON_FILTER, KVM_MSR_EXIT_REASON_INVAL,
    KVM_MSR_EXIT_REASON_UNKNOWN, KVM_X86_QUIRK_FIX_HYPERCALL_INSN, kvm_enable_cap,
    kvm_userspace_memory_region,
};
use kvm_ioctls::{MsrFilterDefaultAction, MsrFilterRange, MsrFilterRangeFlags, VmFd};
use parking_lot::Mutex;

use super::error::{KvmError, cannot};
use super::{Host, Vcpu};
use hedrun_memory::{Ram, Region};

/// Three pages that Intel hosts want for themselves, where a PC has its firmware.
const TSS_ADDRESS: usize = 0xfffb_d000;
/// Holds a slot for a moment during [`Vm::drop_all_translations`]. No device answers here.
const SCRATCH_ADDRESS: u64 = 0xfffb_b000;

/// Has no in-kernel interrupt controller. Each of its vCPUs keeps it alive.
pub struct Vm {
    pub(super) fd: VmFd,
    pub host: Arc<Host>,
    /// By slot number. Declared after `fd`, so the memory outlives the VM.
    slots: Mutex<Vec<Option<Region>>>,
}

impl Vm {
    pub fn new(host: Arc<Host>) -> Result<Arc<Self>, KvmError> {
        let fd = loop {
            match host.kvm.create_vm() {
                Err(error) if error.errno() == libc::EINTR => {}
                result => break result.map_err(cannot("create a VM"))?,
            }
        };
        fd.set_tss_address(TSS_ADDRESS).map_err(cannot("place its TSS"))?;
        // Otherwise KVM would raise #UD in ring 3 for an instruction that only it cannot handle.
        let cap = KVM_CAP_EXIT_ON_EMULATION_FAILURE;
        fd.enable_cap(&kvm_enable_cap { cap, args: [1, 0, 0, 0], ..Default::default() })
            .map_err(cannot("report emulation failures"))?;
        Ok(Arc::new(Self { fd, host, slots: Mutex::default() }))
    }

    /// Makes every `rdmsr` and `wrmsr` exit. It also keeps KVM from rewriting the other maker's
    /// hypercall instruction in guest memory, where KVM is new enough to leave that.
    pub fn report_msr_accesses(&self) -> Result<(), KvmError> {
        let enable = |cap, argument: u32| {
            let args = [argument.into(), 0, 0, 0];
            self.fd.enable_cap(&kvm_enable_cap { cap, args, ..Default::default() })
        };
        let _ = enable(KVM_CAP_DISABLE_QUIRKS2, KVM_X86_QUIRK_FIX_HYPERCALL_INSN);
        // No filter covers the x2APIC's MSRs, but without an APIC in KVM they are invalid.
        let reasons =
            KVM_MSR_EXIT_REASON_FILTER | KVM_MSR_EXIT_REASON_INVAL | KVM_MSR_EXIT_REASON_UNKNOWN;
        // KVM takes no filter without a range.
        let flags = MsrFilterRangeFlags::READ | MsrFilterRangeFlags::WRITE;
        let range = MsrFilterRange { flags, base: 0, msr_count: 1, bitmap: &[0; 8] };
        enable(KVM_CAP_X86_USER_SPACE_MSR, reasons)
            .and_then(|()| self.fd.set_msr_filter(MsrFilterDefaultAction::DENY, &[range]))
            .map_err(cannot("report MSR accesses"))
    }

    pub fn create_vcpu(self: &Arc<Self>, id: u16) -> Result<Vcpu, KvmError> {
        let fd = self.fd.create_vcpu(id.into()).map_err(cannot("create a vCPU"))?;
        Vcpu::new(fd, Arc::clone(self), id)
    }

    /// Returns the number of the new slot.
    pub fn map(&self, region: Region) -> Result<u32, KvmError> {
        self.add_slot(region, 0)
    }

    /// A write exits as if there were no memory.
    pub fn map_read_only(&self, region: Region) -> Result<u32, KvmError> {
        self.add_slot(region, KVM_MEM_READONLY)
    }

    fn add_slot(&self, region: Region, flags: u32) -> Result<u32, KvmError> {
        let mut slots = self.slots.lock();
        let index = slots.iter().position(Option::is_none).unwrap_or(slots.len());
        let slot = kvm_userspace_memory_region {
            slot: index as u32,
            flags,
            guest_phys_addr: region.address,
            memory_size: region.mapping.size() as u64,
            userspace_addr: region.mapping.as_ptr() as u64,
        };
        // SAFETY: `slots` keeps the mapping until the slot is deleted or the VM is closed, and no
        // vCPU outlives `self`. Rust holds no references into guest memory.
        unsafe { self.fd.set_user_memory_region(slot) }.map_err(cannot("map guest memory"))?;
        if index == slots.len() {
            slots.push(None);
        }
        slots[index] = Some(region);
        Ok(slot.slot)
    }

    pub fn unmap(&self, slot: u32) -> Result<(), KvmError> {
        let mut slots = self.slots.lock();
        let empty = kvm_userspace_memory_region { slot, ..Default::default() };
        // SAFETY: a size of 0 deletes the slot, so KVM is given no memory.
        unsafe { self.fd.set_user_memory_region(empty) }.map_err(cannot("unmap guest memory"))?;
        slots[slot as usize] = None;
        Ok(())
    }

    /// Makes KVM and every vCPU forget all that they derived from the guest's page tables. KVM
    /// does that whenever any slot is deleted (`KVM_X86_QUIRK_SLOT_ZAP_ALL`), and using a slot of
    /// its own lets the vCPUs keep running meanwhile.
    pub fn drop_all_translations(&self) -> Result<(), KvmError> {
        self.drop_translations_with_slot_at(SCRATCH_ADDRESS)
    }

    pub(super) fn drop_translations_with_slot_at(&self, address: u64) -> Result<(), KvmError> {
        let page = address..address + 4096;
        let scratch = Ram::new(&[page]).map_err(cannot("get a scratch page"))?;
        scratch.regions().try_for_each(|region| self.unmap(self.map(region)?))
    }
}

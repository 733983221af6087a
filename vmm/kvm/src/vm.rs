//! A KVM virtual machine and its memory slots.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use hedrun_memory::{GuestPhysical, Ram};
use kvm_bindings::{
    KVM_CAP_DISABLE_QUIRKS2, KVM_CAP_EXIT_ON_EMULATION_FAILURE, KVM_CAP_X86_DISABLE_EXITS,
    KVM_CAP_X86_USER_SPACE_MSR, KVM_MEM_READONLY, KVM_MSR_EXIT_REASON_FILTER,
    KVM_MSR_EXIT_REASON_INVAL, KVM_MSR_EXIT_REASON_UNKNOWN, KVM_X86_DISABLE_EXITS_MWAIT,
    KVM_X86_QUIRK_FIX_HYPERCALL_INSN, kvm_enable_cap, kvm_userspace_memory_region,
};
use kvm_ioctls::{MsrFilterDefaultAction, MsrFilterRange, MsrFilterRangeFlags, VmFd};
use parking_lot::Mutex;
use vm_memory::MmapRegion;

use super::error::{KvmError, cannot};
use super::host::Host;

/// An Intel host without "unrestricted guest" keeps a page table and a TSS here, where a PC has its
/// firmware. They are in slots of its own, which no other may overlap.
pub const PAGES_OF_KVM: Range<u64> = 0xfffb_c000..0xfffc_0000;
const TSS_ADDRESS: usize = PAGES_OF_KVM.start as usize + 0x1000;
/// Holds a slot for a moment during [`Vm::drop_all_translations`]. No device answers here.
const SCRATCH_ADDRESS: GuestPhysical = GuestPhysical(0xfffb_b000);

/// A memory slot of the VM that returned it. Dropping this leaves the slot in place.
pub struct Slot(u32);

/// Has no in-kernel interrupt controller. Each of its vCPUs keeps it alive.
pub struct Vm {
    pub(super) fd: VmFd,
    pub host: Arc<Host>,
    /// By slot number. Declared after `fd`, so the memory outlives the VM.
    slots: Mutex<Vec<Option<Arc<MmapRegion>>>>,
}

impl Vm {
    /// It has no memory. An instruction that KVM cannot emulate exits, and raises no exception.
    pub fn new(host: Arc<Host>) -> Result<Arc<Self>, KvmError> {
        let fd = loop {
            match host.kvm.create_vm() {
                Err(error) if error.errno() == libc::EINTR => {}
                result => break result.map_err(cannot("create a VM"))?,
            }
        };
        fd.set_tss_address(TSS_ADDRESS).map_err(cannot("place its TSS"))?;
        let vm = Self { fd, host, slots: Mutex::default() };
        // Otherwise KVM would raise #UD in ring 3 for an instruction that only it cannot handle.
        (vm.enable(KVM_CAP_EXIT_ON_EMULATION_FAILURE, 1))
            .map_err(cannot("report emulation failures"))?;
        // KVM would rewrite the other maker's hypercall instruction in guest memory. It can leave
        // that from Linux 5.19 on.
        let _ = vm.enable(KVM_CAP_DISABLE_QUIRKS2, KVM_X86_QUIRK_FIX_HYPERCALL_INSN);
        Ok(Arc::new(vm))
    }

    fn enable(&self, cap: u32, argument: u32) -> Result<(), kvm_ioctls::Error> {
        let args = [argument.into(), 0, 0, 0];
        self.fd.enable_cap(&kvm_enable_cap { cap, args, ..Default::default() })
    }

    /// Makes every `rdmsr` and `wrmsr` exit, but see [`crate::reports_tsc_deadline`]. Only before the
    /// first vCPU.
    pub fn report_msr_accesses(&self) -> Result<(), KvmError> {
        if self.host.is_intel() {
            // KVM then does without the preemption timer, and so without its fast path for the deadline.
            let _ = self.enable(KVM_CAP_X86_DISABLE_EXITS, KVM_X86_DISABLE_EXITS_MWAIT);
        }
        // No filter covers the x2APIC's MSRs, but without an APIC in KVM they are invalid.
        let reasons =
            KVM_MSR_EXIT_REASON_FILTER | KVM_MSR_EXIT_REASON_INVAL | KVM_MSR_EXIT_REASON_UNKNOWN;
        // KVM takes no filter without a range.
        let flags = MsrFilterRangeFlags::READ | MsrFilterRangeFlags::WRITE;
        let range = MsrFilterRange { flags, base: 0, msr_count: 1, bitmap: &[0; 8] };
        self.enable(KVM_CAP_X86_USER_SPACE_MSR, reasons)
            .and_then(|()| self.fd.set_msr_filter(MsrFilterDefaultAction::DENY, &[range]))
            .map_err(cannot("report MSR accesses"))
    }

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

    /// Makes guest-physical addresses equal to the machine's, for all of RAM.
    pub fn map_identity(&self, ram: &Ram) -> Result<(), KvmError> {
        ram.regions()
            .try_for_each(|ram| self.map(GuestPhysical(ram.address), ram.mapping).map(drop))
    }

    /// The slot keeps the memory mapped. Fails if it would overlap another.
    pub fn map(&self, address: GuestPhysical, memory: Arc<MmapRegion>) -> Result<Slot, KvmError> {
        self.add_slot(address, 0..memory.size() as u64, memory, 0)
    }

    /// Like [`Self::map`], but a write exits as if there were no memory.
    pub fn map_read_only(
        &self,
        address: GuestPhysical,
        memory: Arc<MmapRegion>,
    ) -> Result<Slot, KvmError> {
        self.add_slot(address, 0..memory.size() as u64, memory, KVM_MEM_READONLY)
    }

    /// Like [`Self::map`], for good. Where KVM needs [`PAGES_OF_KVM`], they are left out, and the result
    /// is false.
    pub fn map_what_fits(
        &self,
        address: GuestPhysical,
        memory: Arc<MmapRegion>,
    ) -> Result<bool, KvmError> {
        let size = memory.size() as u64;
        let surrounds = address.0 < PAGES_OF_KVM.start && PAGES_OF_KVM.end < address.0 + size;
        match self.map(address, Arc::clone(&memory)) {
            Err(KvmError::Call { source, .. })
                if surrounds && source.kind() == std::io::ErrorKind::AlreadyExists =>
            {
                for part in [0..PAGES_OF_KVM.start - address.0, PAGES_OF_KVM.end - address.0..size]
                {
                    self.add_slot(address, part, Arc::clone(&memory), 0)?;
                }
                Ok(false)
            }
            result => result.map(|_| true),
        }
    }

    /// `part` lies within `memory`, whose start would be at `address`.
    fn add_slot(
        &self,
        address: GuestPhysical,
        part: Range<u64>,
        memory: Arc<MmapRegion>,
        flags: u32,
    ) -> Result<Slot, KvmError> {
        let mut slots = self.slots.lock();
        let index = slots.iter().position(Option::is_none).unwrap_or(slots.len());
        let slot = kvm_userspace_memory_region {
            slot: index as u32,
            flags,
            guest_phys_addr: address.0 + part.start,
            memory_size: part.end - part.start,
            userspace_addr: memory.as_ptr() as u64 + part.start,
        };
        // SAFETY: `slots` keeps the mapping until the slot is deleted or the VM is closed, and no
        // vCPU outlives `self`. Rust holds no references into guest memory.
        unsafe { self.fd.set_user_memory_region(slot) }.map_err(cannot("map guest memory"))?;
        if index == slots.len() {
            slots.push(None);
        }
        slots[index] = Some(memory);
        Ok(Slot(slot.slot))
    }

    /// When this returns, no vCPU can reach the memory.
    pub fn unmap(&self, Slot(slot): Slot) -> Result<(), KvmError> {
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

    pub(super) fn drop_translations_with_slot_at(
        &self,
        address: GuestPhysical,
    ) -> Result<(), KvmError> {
        let page = address.0..address.0 + 4096;
        let scratch = Ram::new(&[page]).map_err(cannot("get a scratch page"))?;
        scratch.regions().try_for_each(|region| self.unmap(self.map(address, region.mapping)?))
    }
}

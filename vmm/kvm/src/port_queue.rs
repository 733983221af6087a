//! Writes to a port that KVM queues instead of leaving the guest, which it calls coalescing.

use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU32, Ordering};

use kvm_bindings::{KVM_COALESCED_MMIO_PAGE_OFFSET, kvm_coalesced_mmio, kvm_coalesced_mmio_ring};
use kvm_ioctls::IoEventAddress;
use vm_memory::{FileOffset, MmapRegion, VolatileMemory};

use super::error::{KvmError, cannot};
use super::vcpu::Vcpu;

const PAGE: usize = 4096;
const FIRST: usize = std::mem::offset_of!(kvm_coalesced_mmio_ring, first);
const LAST: usize = std::mem::offset_of!(kvm_coalesced_mmio_ring, last);
const HEADER: usize = size_of::<kvm_coalesced_mmio_ring>();
const ENTRY: usize = size_of::<kvm_coalesced_mmio>();
const DATA: usize = std::mem::offset_of!(kvm_coalesced_mmio, data);
const CAPACITY: u32 = ((PAGE - HEADER) / ENTRY) as u32;

/// One for all vCPUs of a VM. When it is full, a write is an exit as usual.
pub struct PortQueue(MmapRegion);

impl PortQueue {
    /// Takes the writes of single bytes to this port.
    pub fn new(vcpu: &Vcpu, port: u16) -> Result<Self, KvmError> {
        let registered = vcpu.vm.fd.register_coalesced_mmio(IoEventAddress::Pio(port.into()), 1);
        registered.map_err(cannot("queue writes to a port"))?;
        // SAFETY: `vcpu` keeps its descriptor open during this call.
        let file = unsafe { BorrowedFd::borrow_raw(vcpu.fd.as_raw_fd()) }.try_clone_to_owned();
        let offset = u64::from(KVM_COALESCED_MMIO_PAGE_OFFSET) * PAGE as u64;
        let mapping = file.and_then(|file| {
            let file = FileOffset::new(File::from(file), offset);
            MmapRegion::from_file(file, PAGE).map_err(std::io::Error::other)
        });
        Ok(Self(mapping.map_err(cannot("map its queue of writes"))?))
    }

    fn word(&self, offset: usize) -> &AtomicU32 {
        self.0.get_atomic_ref(offset).expect("the offset is aligned and within the page")
    }

    /// Any thread may ask.
    pub fn is_empty(&self) -> bool {
        self.word(FIRST).load(Ordering::Relaxed) == self.word(LAST).load(Ordering::Acquire)
    }

    /// The oldest byte. One thread at a time.
    pub fn pop(&self) -> Option<u8> {
        (!self.is_empty()).then(|| {
            let index = self.word(FIRST).load(Ordering::Relaxed);
            let data = self.word(HEADER + index as usize * ENTRY + DATA).load(Ordering::Relaxed);
            self.word(FIRST).store((index + 1) % CAPACITY, Ordering::Release);
            data as u8
        })
    }
}

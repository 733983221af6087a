//! The calls into Linux's VFIO.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;

use vfio_bindings::bindings::vfio::{
    VFIO_BASE, VFIO_DMA_MAP_FLAG_READ, VFIO_DMA_MAP_FLAG_WRITE, VFIO_IRQ_SET_ACTION_TRIGGER,
    VFIO_IRQ_SET_DATA_EVENTFD, VFIO_PCI_INTX_IRQ_INDEX, VFIO_PCI_MSI_IRQ_INDEX,
    VFIO_PCI_MSIX_IRQ_INDEX, VFIO_REGION_INFO_FLAG_MMAP, VFIO_TYPE, vfio_iommu_type1_dma_map,
};
use vfio_ioctls::{VfioContainer, VfioDevice, VfioError, VfioRegionInfoCap};
use vm_memory::{FileOffset, MmapRegion};
use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};
use vmm_sys_util::ioctl::{_IOC_NONE, ioctl_expr, ioctl_with_ptr, ioctl_with_ref};

use super::error::{Problem, cannot};
use super::function::{Hardware, Signalling};
use super::mirror::Iommu;
use super::survey::Survey;
use super::{DmaRun, HostAddress};

const MAP_DMA: libc::c_ulong = ioctl_expr(_IOC_NONE, VFIO_TYPE as u32, VFIO_BASE + 13, 0);
const SET_IRQS: libc::c_ulong = ioctl_expr(_IOC_NONE, VFIO_TYPE as u32, VFIO_BASE + 10, 0);

pub struct Device {
    device: VfioDevice,
    /// Holds all of `vectors`, each under its index.
    interrupts: Arc<Epoll>,
    vectors: Vec<EventFd>,
    /// The kind of interrupt that is enabled, as VFIO numbers them.
    enabled: Option<u32>,
}

pub struct Container(Arc<VfioContainer>);

impl Device {
    /// Linux resets the device if it can, and again when the last descriptor is closed.
    pub fn open(address: HostAddress) -> Result<(Self, Container), Problem> {
        let survey = Survey::of_host();
        survey.check(address)?;
        let container = Arc::new(VfioContainer::new(None).map_err(cannot("set VFIO up"))?);
        let device = VfioDevice::new(&survey.directory(address), container.clone(), false);
        let device = device.map_err(|error| match error {
            VfioError::ContainerSetIOMMU(cause) if cause.errno() == libc::EPERM => {
                Problem::NoInterruptRemapping
            }
            error => cannot("open it")(error),
        })?;
        let interrupts = Arc::new(Epoll::new().map_err(cannot("wait for its interrupts"))?);
        Ok((Self { device, interrupts, vectors: Vec::new(), enabled: None }, Container(container)))
    }

    pub fn interrupts(&self) -> Arc<Epoll> {
        Arc::clone(&self.interrupts)
    }

    fn add_vector(&mut self) -> io::Result<()> {
        let vector = EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK)?;
        let event = EpollEvent::new(EventSet::IN, self.vectors.len() as u64);
        self.interrupts.ctl(ControlOperation::Add, vector.as_raw_fd(), event)?;
        self.vectors.push(vector);
        Ok(())
    }

    #[expect(unsafe_code, reason = "vfio-ioctls takes a positive result for success")]
    fn enable_interrupts(&self, kind: u32, count: usize) -> io::Result<()> {
        // A `vfio_irq_set`: its size, flags, index, first vector and count, and then the descriptors.
        let flags = VFIO_IRQ_SET_DATA_EVENTFD | VFIO_IRQ_SET_ACTION_TRIGGER;
        let mut request = vec![0, flags, kind, 0, count as u32];
        request.extend(self.vectors[..count].iter().map(|vector| vector.as_raw_fd() as u32));
        request[0] = size_of_val(&request[..]) as u32;
        // SAFETY: the kernel reads no more of the request than its first word says.
        all_vectors_granted(unsafe { ioctl_with_ptr(&self.device, SET_IRQS, request.as_ptr()) })
    }

    #[expect(unsafe_code, reason = "VfioDevice offers only a raw descriptor")]
    fn file(&self) -> io::Result<File> {
        // SAFETY: `self.device` keeps the descriptor open for longer than this borrow.
        unsafe { BorrowedFd::borrow_raw(self.device.as_raw_fd()) }
            .try_clone_to_owned()
            .map(File::from)
    }
}

/// A host that is short of vectors returns how many it has, and enables none.
fn all_vectors_granted(result: libc::c_int) -> io::Result<()> {
    match result {
        0 => Ok(()),
        ..0 => Err(io::Error::last_os_error()),
        free => {
            Err(io::Error::other(format!("the host has only {free} interrupt vector(s) for it")))
        }
    }
}

impl Hardware for Device {
    fn size(&self, region: u32) -> u64 {
        self.device.get_region_size(region)
    }

    fn read(&self, region: u32, offset: u64, data: &mut [u8]) {
        data.fill(0xff);
        self.device.region_read(region, data, offset);
    }

    fn write(&mut self, region: u32, offset: u64, data: &[u8]) {
        self.device.region_write(region, data, offset);
    }

    fn mappable(&self, region: u32) -> Vec<Range<u64>> {
        if self.device.get_region_flags(region) & VFIO_REGION_INFO_FLAG_MMAP == 0 {
            return Vec::new();
        }
        for capability in self.device.get_region_caps(region) {
            if let VfioRegionInfoCap::SparseMmap(sparse) = capability {
                return sparse
                    .areas
                    .iter()
                    .map(|area| area.offset..area.offset + area.size)
                    .collect();
            }
        }
        std::iter::once(0..self.size(region)).collect()
    }

    fn map(&self, region: u32, part: Range<u64>) -> Option<MmapRegion> {
        let start = self.device.get_region_offset(region) + part.start;
        let size = (part.end - part.start) as usize;
        MmapRegion::from_file(FileOffset::new(self.file().ok()?, start), size).ok()
    }

    fn signal_by(&mut self, signalling: Signalling) -> Result<(), Problem> {
        if let Some(kind) = self.enabled.take() {
            self.device.disable_irq(kind).map_err(cannot("turn its interrupts off"))?;
            self.take_fired();
        }
        let (kind, name, count) = match signalling {
            Signalling::Off => return Ok(()),
            Signalling::Intx => (VFIO_PCI_INTX_IRQ_INDEX, "INTx", 1),
            Signalling::Msi(count) => (VFIO_PCI_MSI_IRQ_INDEX, "MSI", count as usize),
            Signalling::MsiX(count) => (VFIO_PCI_MSIX_IRQ_INDEX, "MSI-X", count as usize),
        };
        while self.vectors.len() < count {
            self.add_vector().map_err(cannot("wait for its interrupts"))?;
        }
        self.enable_interrupts(kind, count)
            .map_err(cannot(format_args!("turn {name} on, with {count} vector(s)")))?;
        self.enabled = Some(kind);
        Ok(())
    }

    fn take_fired(&mut self) -> Vec<u32> {
        let mut ready = [EpollEvent::default(); 32];
        // What this misses leaves the descriptor readable, and is taken by the next call.
        let count = self.interrupts.wait(0, &mut ready).unwrap_or(0);
        let vectors = ready[..count].iter().map(|event| event.data() as u32);
        vectors.filter(|&vector| self.vectors[vector as usize].read().is_ok()).collect()
    }

    fn unmask_intx(&mut self) {
        // This fails only for a device that is gone, and that one has no more to say.
        let _ = self.device.unmask_irq(VFIO_PCI_INTX_IRQ_INDEX);
    }
}

impl Iommu for Container {
    /// `vfio-ioctls` can only map for reading and writing alike.
    #[expect(unsafe_code, reason = "no safe wrapper maps read-only")]
    fn map(&mut self, run: &DmaRun) -> io::Result<()> {
        let size = run.addresses.end - run.addresses.start;
        if run.offset.checked_add(size).is_none_or(|end| end > run.memory.size() as u64) {
            return Err(io::Error::other("the mapping exceeds its memory"));
        }
        let request = vfio_iommu_type1_dma_map {
            argsz: size_of::<vfio_iommu_type1_dma_map>() as u32,
            flags: VFIO_DMA_MAP_FLAG_READ | if run.writable { VFIO_DMA_MAP_FLAG_WRITE } else { 0 },
            vaddr: run.memory.as_ptr() as u64 + run.offset,
            iova: run.addresses.start,
            size,
        };
        // SAFETY: the request is the one that this ioctl reads. The range lies within an
        // `MmapRegion`, which Rust accesses only as volatile memory, and Linux pins its pages, so
        // they are never reused while the device can reach them.
        match unsafe { ioctl_with_ref(&*self.0, MAP_DMA, &request) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    fn unmap(&mut self, addresses: Range<u64>) -> io::Result<()> {
        let size = (addresses.end - addresses.start) as usize;
        self.0.vfio_dma_unmap(addresses.start, size).map_err(io::Error::other)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_of_vectors_is_no_success() {
        assert!(all_vectors_granted(0).is_ok());
        let error = all_vectors_granted(3).unwrap_err();
        assert_eq!(error.to_string(), "the host has only 3 interrupt vector(s) for it");
    }
}

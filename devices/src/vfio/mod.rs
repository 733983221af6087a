//! PCI devices of the host, passed through with VFIO. `docs/vfio.md` is the user's side of this.
//!
//! Each device has a container of its own, and so a DMA address space of its own.

mod address;
mod error;
mod function;
mod host;
mod layout;
mod mirror;
mod survey;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

pub use address::{BadAddress, HostAddress};
pub use error::{Error, Problem};
pub use mirror::{DmaMirror, DmaRun};
pub use survey::{Candidate, candidates};
use vm_memory::MmapRegion;
use vmm_sys_util::epoll::Epoll;

use crate::pci::{Bus, Requester};

const PAGE_SIZE: u64 = 4096;

/// The owner's end of a device that is passed through.
pub struct Passthrough {
    /// Where the guest finds it.
    pub requester: Requester,
    /// It starts empty: the device reaches no memory.
    pub dma: DmaMirror,
    /// Readable when the device has interrupted. [`Pc::advance`](crate::Pc::advance) clears that.
    pub interrupts: Arc<Epoll>,
}

/// A part of a BAR that is mapped into this process.
#[derive(Clone, Debug)]
pub struct Window {
    /// Guest-physical.
    pub address: u64,
    pub mapping: Arc<MmapRegion>,
}

impl Window {
    pub(crate) fn range(&self) -> Range<u64> {
        self.address..self.address + self.mapping.size() as u64
    }
}

pub(crate) fn plug(address: HostAddress, bus: &mut Bus) -> Result<Passthrough, Error> {
    let failed = |problem| Error { address, problem };
    let (device, container) = host::Device::open(address).map_err(failed)?;
    let interrupts = device.interrupts();
    let function = function::HostFunction::new(address, device).map_err(failed)?;
    let requester = bus.plug(None, Box::new(function)).map_err(|error| failed(error.into()))?;
    Ok(Passthrough { requester, dma: DmaMirror::new(address, Box::new(container)), interrupts })
}

//! How an emulated function reaches memory.

use std::fmt;

use super::Requester;

/// Memory as PCI functions see it, through the IOMMU if there is one.
///
/// No access crosses a boundary of 4 KiB.
pub trait DmaSpace {
    fn read(&mut self, device: Requester, address: u64, data: &mut [u8]) -> Result<(), DmaFault>;
    fn write(&mut self, device: Requester, address: u64, data: &[u8]) -> Result<(), DmaFault>;
}

/// Why a DMA did not take place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DmaFault {
    #[error("the device is not assigned to an address space")]
    Unassigned,
    #[error("nothing is mapped there")]
    Unmapped,
    #[error("the mapping lacks the right")]
    Forbidden,
    #[error("there is no RAM behind that address")]
    NotRam,
    #[error("that memory is the hypervisor's")]
    Hypervisor,
    #[error("bus mastering is off in the device's command register")]
    NotBusMaster,
    #[error("the transfer does not fit the device's own buffer")]
    OutsideDeviceBuffer,
}

/// The first access of a transfer that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockedDma {
    pub device: Requester,
    /// A bus address.
    pub address: u64,
    pub is_write: bool,
    pub fault: DmaFault,
}

impl fmt::Display for BlockedDma {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { device, address, is_write, fault } = self;
        let access = if *is_write { "write to" } else { "read from" };
        write!(f, "blocked a DMA {access} {address:#x} by device {device}: {fault}")
    }
}

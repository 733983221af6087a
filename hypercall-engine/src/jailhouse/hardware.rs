//! What lies under the hypervisor.

use super::config::Bdf;
use super::{Cell, CpuId, Violation};

/// Configurations name physical addresses below this. The communication regions lie above it.
pub const PHYSICAL_END: u64 = 1 << 52;

#[derive(Clone, Copy, Debug)]
pub struct Platform {
    pub tsc_khz: u32,
    /// These two hold unless the system configuration says otherwise.
    pub apic_khz: u32,
    pub x2apic: bool,
    pub is_amd: bool,
    /// How far the addresses in a cell can go.
    pub address_bits: u32,
}

/// A read or a write of a port, of memory or of a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub address: u64,
    /// From 1 to 8 bytes.
    pub size: usize,
    /// None for a read.
    pub written: Option<u64>,
}

impl Access {
    pub fn read(address: u64, size: usize) -> Self {
        Self { address, size, written: None }
    }

    pub fn write(address: u64, size: usize, value: u64) -> Self {
        Self { address, size, written: Some(value) }
    }

    pub fn at(self, address: u64) -> Self {
        Self { address, ..self }
    }

    pub fn verb(self) -> &'static str {
        if self.written.is_some() { "write" } else { "read" }
    }

    /// A value with all of its bits set.
    pub fn ones(self) -> u64 {
        u64::MAX >> (64 - 8 * self.size)
    }
}

/// The machine, which does as it is told: the hypervisor has checked each access. An access returns
/// what it has read.
pub trait Hardware {
    fn read_memory(&mut self, physical: u64, bytes: &mut [u8]);
    fn write_memory(&mut self, physical: u64, bytes: &[u8]);
    /// Reaches a device's registers, or else memory.
    fn bus(&mut self, access: Access) -> u64;
    fn port(&mut self, access: Access) -> u64;
    fn pci_config(&mut self, bdf: Bdf, access: Access) -> u64;

    /// `register` is an offset in the xAPIC page, divided by 16.
    fn local_apic(&mut self, cpu: CpuId, register: u8, written: Option<u32>) -> u32;
    fn tsc_deadline(&mut self, cpu: CpuId, written: Option<u64>) -> u64;
    fn interrupt(&mut self, cpu: CpuId, vector: u8);

    /// Output on the hypervisor's console.
    fn console(&mut self, bytes: &[u8]);

    /// Gives a cell its ivshmem devices in their first state, in the place of any that it had.
    fn reset_ivshmem(&mut self, cell: &Cell);
    fn remove_ivshmem(&mut self, cell: &Cell);
    fn ivshmem_config(&mut self, cell: &Cell, bdf: Bdf, access: Access) -> Result<u64, Violation>;
    /// None unless a BAR of one of the cell's devices is at that address.
    fn ivshmem_bar(&mut self, cell: &Cell, access: Access) -> Option<Result<u64, Violation>>;
}

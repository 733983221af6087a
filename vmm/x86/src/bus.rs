//! The machine around a software CPU.

use hedrun_memory::CpuRam;

/// A page of guest-physical memory. It can always be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Page {
    /// Host-physical.
    pub address: u64,
    pub writable: bool,
    pub executable: bool,
}

/// Tells the CPU which of its cached translations still hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpaceTag {
    /// Differs between guests, and between the address spaces of threads.
    pub id: u64,
    /// Must change whenever [`Bus::page`] would take back or change an earlier answer.
    pub version: u64,
}

/// What a CPU needs beside its RAM. Addresses are host-physical, and no access crosses a page. Any
/// method may block.
pub trait Bus {
    fn space(&self) -> SpaceTag;
    /// `number` is guest-physical or, for a thread, linear.
    fn page(&mut self, number: u64) -> Option<Page>;

    /// For addresses outside the CPU's RAM.
    fn read_mmio(&mut self, address: u64, bytes: &mut [u8]);
    fn write_mmio(&mut self, address: u64, bytes: &[u8]);

    /// Whether the I/O bitmap lets the guest use this port.
    fn port_is_open(&mut self, port: u16) -> bool;
    fn read_port(&mut self, port: u16, bytes: &mut [u8]);
    fn write_port(&mut self, port: u16, bytes: &[u8]);
    /// Whether the MSR bitmap lets the guest use this MSR.
    fn msr_is_open(&self, index: u32) -> bool;

    /// Whether the run must end with this instruction. Pages may have moved if so. It must not block.
    fn wants_pause(&self) -> bool;
}

/// RAM and the bus, as one physical address space. The CPU counts as running while this lives, except
/// during calls to the bus.
pub(crate) struct Physical<'a> {
    pub ram: &'a CpuRam,
    bus: &'a mut dyn Bus,
}

impl<'a> Physical<'a> {
    pub fn new(ram: &'a CpuRam, bus: &'a mut dyn Bus) -> Self {
        ram.start();
        Self { ram, bus }
    }

    pub fn call<T>(&mut self, call: impl FnOnce(&mut dyn Bus) -> T) -> T {
        self.ram.stop();
        let result = call(self.bus);
        self.ram.start();
        result
    }

    #[inline]
    pub fn read(&mut self, address: u64, bytes: &mut [u8]) {
        if self.ram.try_read(address, bytes).is_none() {
            self.call(|bus| bus.read_mmio(address, bytes));
        }
    }

    #[inline]
    pub fn write(&mut self, address: u64, bytes: &[u8]) {
        if self.ram.try_write(address, bytes).is_none() {
            self.call(|bus| bus.write_mmio(address, bytes));
        }
    }

    /// Atomically writes `new` if the memory holds `old`, and returns whether it did.
    pub fn exchange(&mut self, address: u64, old: &[u8], new: &[u8]) -> bool {
        self.ram.try_exchange(address, old, new).unwrap_or_else(|| {
            self.write(address, new);
            true
        })
    }

    pub fn wants_pause(&self) -> bool {
        self.bus.wants_pause()
    }
}

impl Drop for Physical<'_> {
    fn drop(&mut self) {
        self.ram.stop();
    }
}

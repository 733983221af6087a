//! What a kernel is told about its machine, and how it reaches memory and time.

use std::num::NonZeroU64;
use std::ops::Range;

use super::Api;
use super::abi::Rights;
use crate::x86::Features;

/// The clock and the physical memory of the machine.
///
/// The kernel touches only [`Config::kernel_frames`], so no access can fail. Guest code may write
/// to those frames at any moment.
pub trait Host: Send + Sync {
    /// The time stamp counter, as guests read it.
    fn now(&self) -> u64;
    fn read(&self, address: u64, bytes: &mut [u8]);
    fn write(&self, address: u64, bytes: &[u8]);
    /// Sets bits of a byte atomically, and returns the byte as it was.
    fn fetch_or(&self, address: u64, bits: u8) -> u8;

    /// What the processor offers to vCPUs.
    fn features(&self) -> Features {
        Features::BASELINE
    }
}

#[derive(Clone, Debug)]
pub struct Config {
    pub api: Api,
    /// From 1 to [`Api::max_cpus`]. CPU n has APIC id n.
    pub cpus: usize,
    pub tsc_khz: u32,
    /// The frames that no PD can take from the hypervisor.
    pub hypervisor_frames: Range<u64>,
    /// The zeroed part of those frames that holds UTCBs and kernel pages.
    pub kernel_frames: Range<u64>,
    /// How many bytes all kernel objects, capabilities and mappings may take.
    pub heap_size: u64,
    pub platform: Platform,
    /// Makes that allocation by a hypercall fail, counting from 1.
    pub fail_allocation: Option<NonZeroU64>,
}

/// The devices that the kernel itself knows of. Addresses are physical.
#[derive(Clone, Debug, Default)]
pub struct Platform {
    pub ioapics: Vec<Ioapic>,
    pub mmconfig: Range<u64>,
    /// The requester id of each PCI function.
    pub pci_functions: Vec<u16>,
    pub hpet: Option<u64>,
    /// Present when the machine has an IOMMU.
    pub dmar_table: Option<u64>,
    pub xsdt: u64,
    /// EAX of CPUID's leaf 1.
    pub cpu_signature: u32,
    pub pm1a_control_port: Option<u16>,
    /// The pins below 16 that the firmware describes as level-triggered.
    pub level_isa_pins: Vec<u8>,
}

#[derive(Clone, Copy, Debug)]
pub struct Ioapic {
    pub id: u8,
    pub version_register: u32,
    pub gsi_base: u32,
    pub address: u32,
}

impl Ioapic {
    pub fn highest_pin(self) -> u8 {
        (self.version_register >> 16) as u8
    }
}

/// A roottask that lies in physical memory.
#[derive(Clone, Debug)]
pub struct Roottask {
    pub entry: u64,
    pub segments: Vec<Segment>,
    pub hip_frame: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub pages: Range<u64>,
    pub first_frame: u64,
    pub rights: Rights,
}

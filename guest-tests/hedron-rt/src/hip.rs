//! The hypervisor information page: what the kernel knows about the machine.

use core::mem::offset_of;

/// The fixed part of the page. Only the kernel makes one, so the tables always follow it.
#[repr(C)]
#[non_exhaustive]
pub struct Hip {
    pub signature: u32,
    pub checksum: u16,
    pub length: u16,
    pub cpu_offset: u16,
    pub cpu_size: u16,
    pub ioapic_offset: u16,
    pub ioapic_size: u16,
    pub mem_offset: u16,
    pub mem_size: u16,
    pub features: u32,
    /// Major × 1000 + minor.
    pub api_version: u32,
    pub selectors: u32,
    pub thread_events: u32,
    pub vcpu_events: u32,
    pub user_vectors: u32,
    pub page_sizes: u32,
    pub utcb_sizes: u32,
    pub tsc_khz: u32,
    pub bus_khz: u32,
    pub pci_bus_start: u32,
    pub mmconfig_base: u64,
    pub mmconfig_size: u64,
    pub dmar_table: u64,
    pub hpet_base: u64,
    pub vmx_secondary_controls: u64,
    pub xsdt_or_rsdt: u64,
    pub pm1a_control: AcpiAddress,
    pub pm1b_control: AcpiAddress,
    pub bsp_lapic_svr: u32,
    pub bsp_lapic_lint0: u32,
}

/// ACPI's generic address structure.
#[derive(Clone, Copy)]
#[repr(C, packed)]
pub struct AcpiAddress {
    pub space: u8,
    pub bit_width: u8,
    pub bit_offset: u8,
    pub access_size: u8,
    pub address: u64,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Cpu {
    /// 1 if the CPU is online.
    pub flags: u8,
    pub thread: u8,
    pub core: u8,
    pub package: u8,
    pub acpi_id: u8,
    pub apic_id: u8,
    _reserved: [u8; 2],
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Ioapic {
    pub id_register: u32,
    pub version_register: u32,
    pub gsi_base: u32,
    pub address: u32,
}

/// A range of physical memory. Modules and the hypervisor lie inside ranges of RAM.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Memory {
    pub address: u64,
    pub size: u64,
    /// An E820 type, or one of the negative constants.
    pub kind: i32,
    /// For a module, the physical address of its NUL-terminated command line.
    pub command_line: u32,
}

const _: () = {
    assert!(size_of::<Hip>() == 144 && offset_of!(Hip, mmconfig_base) == 0x40);
    assert!(offset_of!(Hip, tsc_khz) == 0x34 && offset_of!(Hip, pm1b_control) == 0x7c);
    assert!(size_of::<Cpu>() == 8 && size_of::<Ioapic>() == 16 && size_of::<Memory>() == 24);
};

impl Hip {
    pub const FEATURE_IOMMU: u32 = 1;
    pub const FEATURE_VMX: u32 = 2;
    pub const FEATURE_UEFI: u32 = 8;

    pub fn address(&self) -> u64 {
        core::ptr::from_ref(self) as u64
    }

    /// Every CPU slot, online or not, by CPU number.
    pub fn cpus(&self) -> impl Iterator<Item = Cpu> {
        self.table(self.cpu_offset, self.ioapic_offset, self.cpu_size)
    }

    pub fn ioapics(&self) -> impl Iterator<Item = Ioapic> {
        self.table(self.ioapic_offset, self.mem_offset, self.ioapic_size)
            .filter(|ioapic: &Ioapic| ioapic.address != 0)
    }

    pub fn memory(&self) -> impl Iterator<Item = Memory> {
        self.table(self.mem_offset, self.length, self.mem_size)
    }

    /// The boot modules. The first is the roottask.
    pub fn modules(&self) -> impl Iterator<Item = Memory> {
        self.memory().filter(|range| range.kind == Memory::MODULE)
    }

    fn table<T>(&self, start: u16, end: u16, stride: u16) -> impl Iterator<Item = T> {
        (start..end).step_by(stride.into()).map(|offset| {
            // SAFETY: The kernel put a table of `T`, plain integers all, at these offsets.
            unsafe { ((self.address() + u64::from(offset)) as *const T).read_unaligned() }
        })
    }
}

impl Ioapic {
    /// The id that `irq_ctrl` takes.
    pub fn id(&self) -> u8 {
        (self.id_register >> 24 & 15) as u8
    }

    pub fn last_pin(&self) -> u8 {
        (self.version_register >> 16) as u8
    }
}

impl Memory {
    pub const RAM: i32 = 1;
    pub const HYPERVISOR: i32 = -1;
    pub const MODULE: i32 = -2;
}

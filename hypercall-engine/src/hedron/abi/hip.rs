//! The hypervisor information page.

use std::mem::offset_of;

use thiserror::Error;
use zerocopy::{FromZeros, Immutable, IntoBytes};

use super::{MAX_CPUS, PAGE_SIZE, SELECTORS, THREAD_EVENTS, USER_VECTORS, VCPU_EVENTS};
use crate::hedron::vcpu::SECONDARY_CAPABILITIES;
use crate::hedron::{Api, Config};

/// What the page says, whichever API version lays it out.
#[derive(Clone, Copy, Debug)]
pub struct Hip<'a> {
    pub config: &'a Config,
    /// The firmware's map, then the modules, then the hypervisor's region.
    pub memory: &'a [MemoryDescriptor],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryDescriptor {
    pub address: u64,
    pub size: u64,
    pub kind: MemoryKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemoryKind {
    Firmware { e820_type: u32 },
    Module { command_line: u32 },
    Hypervisor,
}

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[error("the HIP has no room for the last {excess} of its memory descriptors")]
pub struct TooManyDescriptors {
    pub excess: usize,
}

const SIGNATURE: [u8; 4] = *b"HDRN";
const IOAPIC_SLOTS: usize = 16;
const FEATURE_IOMMU: u32 = 1;
const FEATURE_VMX: u32 = 2;
/// The rate of a KVM or QEMU local APIC timer.
const BUS_KHZ: u32 = 1_000_000;

#[derive(FromZeros, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    signature: [u8; 4],
    checksum: u16,
    length: u16,
    cpu_offset: u16,
    cpu_size: u16,
    ioapic_offset: u16,
    ioapic_size: u16,
    mem_offset: u16,
    mem_size: u16,
    api_flg: u32,
    api_ver: u32,
    sel_num: u32,
    sel_exc: u32,
    sel_vmi: u32,
    num_user_vectors: u32,
    cfg_page: u32,
    cfg_utcb: u32,
    freq_tsc: u32,
    freq_bus: u32,
    pci_bus_start: u32,
    mcfg_base: u64,
    mcfg_size: u64,
    dmar_table: u64,
    hpet_base: u64,
    cap_vmx_sec_exec: u64,
    xsdt_rsdt_table: u64,
    pm1a_cnt: GenericAddress,
    pm1b_cnt: GenericAddress,
    bsp_lapic_svr: u32,
    bsp_lapic_lint0: u32,
    cpus: [CpuEntry; MAX_CPUS],
    ioapics: [IoapicEntry; IOAPIC_SLOTS],
}

#[derive(FromZeros, IntoBytes, Immutable)]
#[repr(C, packed)]
struct GenericAddress {
    space: u8,
    bit_width: u8,
    bit_offset: u8,
    access_size: u8,
    address: u64,
}

#[derive(FromZeros, IntoBytes, Immutable)]
#[repr(C)]
struct CpuEntry {
    online: u8,
    thread: u8,
    core: u8,
    package: u8,
    acpi_id: u8,
    apic_id: u8,
    reserved: [u8; 2],
}

#[derive(FromZeros, IntoBytes, Immutable)]
#[repr(C)]
struct IoapicEntry {
    id: u32,
    version: u32,
    gsi_base: u32,
    base: u32,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct MemoryEntry {
    address: u64,
    size: u64,
    kind: i32,
    aux: u32,
}

const _: () = assert!(offset_of!(Header, pm1a_cnt) == 0x70 && offset_of!(Header, cpus) == 144);
const _: () = assert!(offset_of!(Header, ioapics) == 1168 && size_of::<Header>() == 1424);
const _: () = assert!(size_of::<MemoryEntry>() == 24);

impl Hip<'_> {
    /// The used part of the page.
    pub fn to_bytes(self) -> Result<Vec<u8>, TooManyDescriptors> {
        let room = (PAGE_SIZE as usize - size_of::<Header>()) / size_of::<MemoryEntry>();
        if self.memory.len() > room {
            return Err(TooManyDescriptors { excess: self.memory.len() - room });
        }
        let memory: Vec<_> = self.memory.iter().map(MemoryEntry::from).collect();
        let mut header = self.header(self.config.api);
        header.length = (size_of::<Header>() + memory.as_bytes().len()) as u16;
        header.checksum =
            sum(header.as_bytes()).wrapping_add(sum(memory.as_bytes())).wrapping_neg();
        Ok([header.as_bytes(), memory.as_bytes()].concat())
    }

    fn header(self, api: Api) -> Header {
        let platform = &self.config.platform;
        let mut header = Header {
            signature: SIGNATURE,
            cpu_offset: offset_of!(Header, cpus) as u16,
            cpu_size: size_of::<CpuEntry>() as u16,
            ioapic_offset: offset_of!(Header, ioapics) as u16,
            ioapic_size: size_of::<IoapicEntry>() as u16,
            mem_offset: size_of::<Header>() as u16,
            mem_size: size_of::<MemoryEntry>() as u16,
            api_flg: FEATURE_VMX | if platform.dmar_table.is_some() { FEATURE_IOMMU } else { 0 },
            api_ver: api.number(),
            sel_num: SELECTORS as u32,
            sel_exc: THREAD_EVENTS,
            sel_vmi: VCPU_EVENTS,
            num_user_vectors: USER_VECTORS.into(),
            cfg_page: PAGE_SIZE as u32,
            cfg_utcb: PAGE_SIZE as u32,
            freq_tsc: self.config.tsc_khz,
            freq_bus: BUS_KHZ,
            mcfg_base: platform.mmconfig.start,
            mcfg_size: platform.mmconfig.end - platform.mmconfig.start,
            dmar_table: platform.dmar_table.unwrap_or(0),
            hpet_base: platform.hpet.unwrap_or(0),
            cap_vmx_sec_exec: SECONDARY_CAPABILITIES,
            xsdt_rsdt_table: platform.xsdt,
            // As firmware leaves the boot CPU: its APIC on, the legacy PIC wired to LINT0.
            bsp_lapic_svr: 0x1ff,
            bsp_lapic_lint0: 0x8700,
            ..Header::new_zeroed()
        };
        if let Some(port) = platform.pm1a_control_port {
            const SYSTEM_IO: u8 = 1;
            header.pm1a_cnt.space = SYSTEM_IO;
            header.pm1a_cnt.bit_width = 16;
            header.pm1a_cnt.address = port.into();
        }
        for (entry, number) in header.cpus.iter_mut().take(self.config.cpus).zip(0..) {
            (entry.online, entry.core, entry.acpi_id, entry.apic_id) = (1, number, number, number);
        }
        for (entry, ioapic) in header.ioapics.iter_mut().zip(&platform.ioapics) {
            *entry = IoapicEntry {
                id: u32::from(ioapic.id) << 24,
                version: ioapic.version_register,
                gsi_base: ioapic.gsi_base,
                base: ioapic.address,
            };
        }
        header
    }
}

impl From<&MemoryDescriptor> for MemoryEntry {
    fn from(descriptor: &MemoryDescriptor) -> Self {
        let (kind, aux) = match descriptor.kind {
            MemoryKind::Firmware { e820_type } => (e820_type as i32, 0),
            MemoryKind::Hypervisor => (-1, 0),
            MemoryKind::Module { command_line } => (-2, command_line),
        };
        Self { address: descriptor.address, size: descriptor.size, kind, aux }
    }
}

fn sum(bytes: &[u8]) -> u16 {
    let (words, _) = bytes.as_chunks();
    words.iter().fold(0, |sum, word| sum.wrapping_add(u16::from_le_bytes(*word)))
}

//! The hypervisor information page.

use bitflags::bitflags;
use thiserror::Error;
use zerocopy::{Immutable, IntoBytes};

use super::{MAX_CPUS, PAGE_SIZE, SELECTORS, THREAD_EVENTS, USER_VECTORS, VCPU_EVENTS};
use crate::hedron::Config;
use crate::hedron::dialect::Interrupts;
use crate::hedron::vcpu::SECONDARY_CAPABILITIES;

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

const FEATURE_IOMMU: u32 = 1;
const FEATURE_VMX: u32 = 2;
/// The rate of a KVM or QEMU local APIC timer.
const BUS_KHZ: u32 = 1_000_000;
const CHECKSUM: usize = 4;
const IOAPIC_SIZE: usize = 16;
const XSDT_KIND: i32 = -4;

bitflags! {
    /// The fields that only some dialects have.
    #[derive(Clone, Copy)]
    struct Parts: u16 {
        const BUS_AND_INTERRUPTS = 1 << 0;
        const PCI_BUS_AND_HPET = 1 << 1;
        const ACPI_TABLES_AND_VMX = 1 << 2;
        const PM1_REGISTERS = 1 << 3;
        const IOMMU_FLAG = 1 << 4;
        const ACPI_IDS = 1 << 5;
        const APIC_IDS = 1 << 6;
        const BOOT_APIC_REGISTERS = 1 << 7;
        const ALL_APIC_REGISTERS = 1 << 8;
        /// The last field of a memory descriptor has 64 bits.
        const WIDE_AUX = 1 << 9;
        /// Each CPU's family, model and stepping, and a memory descriptor for the XSDT.
        const MODELS_AND_XSDT = 1 << 10;
    }
}

/// What a dialect's HIP has. Whatever it leaves out takes no room.
#[derive(Clone, Copy)]
pub(in crate::hedron) struct HipLayout {
    signature: [u8; 4],
    pub cpu_slots: usize,
    ioapic_slots: usize,
    parts: Parts,
}

impl HipLayout {
    pub const NRE: Self = Self {
        signature: *b"NOVA",
        cpu_slots: 64,
        ioapic_slots: 0,
        parts: Parts::BUS_AND_INTERRUPTS.union(Parts::WIDE_AUX),
    };
    pub const V2_0: Self = Self { ioapic_slots: 5, ..Self::NRE }
        .without(Parts::WIDE_AUX)
        .with(Parts::PCI_BUS_AND_HPET.union(Parts::ACPI_TABLES_AND_VMX))
        .with(Parts::ACPI_IDS.union(Parts::ALL_APIC_REGISTERS));
    pub const GENODE: Self = Self::NRE
        .without(Parts::WIDE_AUX)
        .with(Parts::IOMMU_FLAG.union(Parts::ACPI_IDS).union(Parts::MODELS_AND_XSDT));
    pub const V4_3: Self =
        Self { ioapic_slots: 9, ..Self::V2_0 }.with(Parts::PM1_REGISTERS.union(Parts::IOMMU_FLAG));
    pub const V6_0: Self = Self { signature: *b"HDRN", ioapic_slots: 16, ..Self::V4_3 };
    pub const V7_0: Self = Self { cpu_slots: MAX_CPUS, ..Self::V6_0 }
        .without(Parts::ALL_APIC_REGISTERS)
        .with(Parts::APIC_IDS.union(Parts::BOOT_APIC_REGISTERS));
    pub const V13_2: Self = Self { ioapic_slots: 0, ..Self::V7_0 }
        .without(Parts::BUS_AND_INTERRUPTS.union(Parts::PCI_BUS_AND_HPET))
        .without(Parts::IOMMU_FLAG.union(Parts::BOOT_APIC_REGISTERS));

    const fn with(self, parts: Parts) -> Self {
        Self { parts: self.parts.union(parts), ..self }
    }

    const fn without(self, parts: Parts) -> Self {
        Self { parts: self.parts.difference(parts), ..self }
    }

    fn writer(self) -> Writer {
        Writer { bytes: Vec::new(), parts: self.parts }
    }
}

struct Writer {
    bytes: Vec<u8>,
    parts: Parts,
}

impl Writer {
    fn put(&mut self, value: impl IntoBytes + Immutable) {
        self.bytes.extend(value.as_bytes());
    }

    fn put_if(&mut self, part: Parts, value: impl IntoBytes + Immutable) {
        if self.parts.contains(part) {
            self.put(value);
        }
    }
}

/// An array of descriptors.
struct Table {
    bytes: Vec<u8>,
    entry_size: usize,
}

/// The SVR and LINT0 as firmware leaves them: the boot CPU's APIC is on, with the PIC at LINT0.
const BOOT_APIC: [u32; 2] = [0x1ff, 0x8700];
const MASKED: u32 = 1 << 16;

impl Hip<'_> {
    /// The used part of the page.
    pub fn to_bytes(self) -> Result<Vec<u8>, TooManyDescriptors> {
        let layout = self.config.api.rules().hip;
        let (memory, ioapics) = (self.memory(layout), self.ioapics(layout));
        let memory_size = memory.entry_size;
        let tables: Vec<_> =
            [Some(self.cpus(layout)), ioapics, Some(memory)].into_iter().flatten().collect();
        let fields = self.fields(layout);

        let mut offset = 8 + 4 * tables.len() + fields.len();
        let length = offset + tables.iter().map(|table| table.bytes.len()).sum::<usize>();
        if let Some(excess @ 1..) = length.checked_sub(PAGE_SIZE as usize) {
            return Err(TooManyDescriptors { excess: excess.div_ceil(memory_size) });
        }
        let mut page = layout.writer();
        page.put(layout.signature);
        page.put([0, length as u16]);
        for table in &tables {
            page.put([offset as u16, table.entry_size as u16]);
            offset += table.bytes.len();
        }
        let mut bytes = page.bytes;
        bytes.extend(fields);
        bytes.extend(tables.into_iter().flat_map(|table| table.bytes));
        let checksum = sum(&bytes).wrapping_neg();
        bytes[CHECKSUM..][..2].copy_from_slice(&checksum.to_le_bytes());
        Ok(bytes)
    }

    /// All between the places of the tables and the tables themselves.
    fn fields(self, layout: HipLayout) -> Vec<u8> {
        let Config { api, platform, tsc_khz, .. } = self.config;
        let shows_iommu = platform.dmar_table.is_some() && layout.parts.contains(Parts::IOMMU_FLAG);
        let interrupts = match api.rules().interrupts {
            Interrupts::Semaphores { count, .. } => count,
            _ => USER_VECTORS,
        };
        let mmconfig = &platform.mmconfig;
        let mut out = layout.writer();
        out.put(FEATURE_VMX | if shows_iommu { FEATURE_IOMMU } else { 0 });
        out.put([api.number(), SELECTORS as u32, THREAD_EVENTS, VCPU_EVENTS]);
        out.put_if(Parts::BUS_AND_INTERRUPTS, u32::from(interrupts));
        // The sizes of pages and of UTCBs.
        out.put([PAGE_SIZE as u32, PAGE_SIZE as u32, *tsc_khz]);
        let bus_khz = if layout.parts.contains(Parts::MODELS_AND_XSDT) { 0 } else { BUS_KHZ };
        out.put_if(Parts::BUS_AND_INTERRUPTS, bus_khz);
        out.put_if(Parts::PCI_BUS_AND_HPET, 0u32);
        out.put_if(Parts::ACPI_TABLES_AND_VMX, [mmconfig.start, mmconfig.end - mmconfig.start]);
        out.put_if(Parts::ACPI_TABLES_AND_VMX, platform.dmar_table.unwrap_or(0));
        out.put_if(Parts::PCI_BUS_AND_HPET, platform.hpet.unwrap_or(0));
        out.put_if(Parts::ACPI_TABLES_AND_VMX, [SECONDARY_CAPABILITIES, platform.xsdt]);
        for port in [platform.pm1a_control_port, None] {
            // ACPI's generic address: the I/O space, 16 bits, and the port.
            out.put_if(Parts::PM1_REGISTERS, if port.is_some() { [1u8, 16, 0, 0] } else { [0; 4] });
            out.put_if(Parts::PM1_REGISTERS, u64::from(port.unwrap_or(0)));
        }
        out.put_if(Parts::BOOT_APIC_REGISTERS, BOOT_APIC);
        out.bytes
    }

    fn cpus(self, layout: HipLayout) -> Table {
        let mut out = layout.writer();
        let cpus = self.config.cpus;
        for number in 0..cpus as u8 {
            let id = |part| if layout.parts.contains(part) { number } else { 0 };
            let (online, thread, core, package) = (1, 0, number, 0);
            out.put([online, thread, core, package, id(Parts::ACPI_IDS)]);
            if layout.parts.contains(Parts::MODELS_AND_XSDT) {
                let microcode_revision = 0u32;
                out.put(family_model_stepping(self.config.platform.cpu_signature));
                out.put(microcode_revision);
            } else {
                out.put([id(Parts::APIC_IDS), 0, 0]);
            }
            let ([svr, lint0], lint1) =
                if number == 0 { (BOOT_APIC, 0x8400) } else { ([0xff, MASKED], MASKED) };
            // Id, version and SVR; then the timer, both pins, errors, counters and temperature.
            out.put_if(Parts::ALL_APIC_REGISTERS, [u32::from(number) << 24, 0x5_0014, svr, 0]);
            out.put_if(Parts::ALL_APIC_REGISTERS, [MASKED, lint0, lint1, MASKED, MASKED, MASKED]);
        }
        let entry_size = out.bytes.len() / cpus;
        out.bytes.resize(layout.cpu_slots * entry_size, 0);
        Table { bytes: out.bytes, entry_size }
    }

    fn ioapics(self, layout: HipLayout) -> Option<Table> {
        let mut out = layout.writer();
        for ioapic in &self.config.platform.ioapics {
            let id = u32::from(ioapic.id) << 24;
            out.put([id, ioapic.version_register, ioapic.gsi_base, ioapic.address]);
        }
        out.bytes.resize(layout.ioapic_slots * IOAPIC_SIZE, 0);
        (layout.ioapic_slots > 0).then_some(Table { bytes: out.bytes, entry_size: IOAPIC_SIZE })
    }

    fn memory(self, layout: HipLayout) -> Table {
        let mut out = layout.writer();
        for descriptor in self.memory {
            let (kind, aux) = match descriptor.kind {
                MemoryKind::Firmware { e820_type } => (e820_type as i32, 0),
                MemoryKind::Hypervisor => (-1, 0),
                MemoryKind::Module { command_line } => (-2, command_line),
            };
            out.put([descriptor.address, descriptor.size]);
            out.put(kind);
            out.put_if(Parts::WIDE_AUX, 0u32);
            out.put(aux);
            out.put_if(Parts::WIDE_AUX, 0u32);
        }
        out.put_if(Parts::MODELS_AND_XSDT, [self.config.platform.xsdt, 0]);
        out.put_if(Parts::MODELS_AND_XSDT, [XSDT_KIND, 0]);
        let entry_size = if layout.parts.contains(Parts::WIDE_AUX) { 32 } else { 24 };
        Table { bytes: out.bytes, entry_size }
    }
}

fn family_model_stepping(signature: u32) -> [u8; 3] {
    let nibble = |shift: u32| (signature >> shift & 0xf) as u8;
    [nibble(8).wrapping_add((signature >> 20) as u8), nibble(16) << 4 | nibble(4), nibble(0)]
}

fn sum(bytes: &[u8]) -> u16 {
    let (words, _) = bytes.as_chunks();
    words.iter().fold(0, |sum, word| sum.wrapping_add(u16::from_le_bytes(*word)))
}

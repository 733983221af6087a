//! The ACPI tables, laid out in the BIOS area behind their root pointer.

mod dsdt;
#[cfg(test)]
mod tests;

use acpi_tables::facs::FACS;
use acpi_tables::fadt::{FADTBuilder, Flags};
use acpi_tables::gas::{AccessSize, AddressSpace, GAS};
use acpi_tables::madt::{EnabledStatus, IoApic, ProcessorLocalApic};
use acpi_tables::mcfg::MCFG;
use acpi_tables::rsdp::Rsdp;
use acpi_tables::sdt::Sdt;
use acpi_tables::{Aml, AmlSink};

use crate::firmware::FirmwareBlob;
use crate::hpet::Hpet;
use crate::memory_map::{
    BIOS_AREA, HPET_BASE, IOAPIC_BASE, IOMMU_BASE, LOCAL_APIC_BASE, MMCONFIG,
    PHYSICAL_ADDRESS_BITS, high_pci_window,
};
use crate::pc::Config;
use crate::pc::wiring::{PIT_PIN, RESET_PORT, RESET_VALUE, SCI_PIN};
use crate::pci::ISA_PINS;
use crate::power::{PM_TIMER_PORT, PM1_CONTROL_PORT, PM1_EVENT_PORT};
use crate::rtc::CENTURY;

const OEM: [u8; 6] = *b"HEDRUN";
const OEM_TABLE: [u8; 8] = *b"HEDRUNPC";
const OEM_REVISION: u32 = 1;
const HEADER_SIZE: u32 = 36;
/// What the FACS needs, and enough for the others.
const ALIGNMENT: usize = 64;
const WAKING_VECTOR_OFFSET: u64 = 12;

/// Addresses are physical.
#[derive(Clone)]
pub(crate) struct Tables {
    pub blob: FirmwareBlob,
    pub xsdt: u64,
    pub dmar: Option<u64>,
    pub waking_vector: u64,
}

impl Tables {
    pub fn new(config: &Config) -> Self {
        let mut bytes = vec![0; Rsdp::len()];
        let mut place = |table: &dyn Aml| {
            bytes.resize(bytes.len().next_multiple_of(ALIGNMENT), 0);
            let address = BIOS_AREA.start + bytes.len() as u64;
            table.to_aml_bytes(&mut bytes);
            address
        };
        let facs = place(&FACS::new());
        let dsdt = place(&table(b"DSDT", 2, &dsdt::body(high_pci_window(config.memory))));
        let mut listed = vec![
            place(&fadt(facs, dsdt)),
            place(&madt(config.cpus)),
            place(&hpet()),
            place(&mcfg()),
        ];
        let dmar = config.iommu.then(|| place(&dmar()));
        listed.extend(dmar);

        let entries = |width| -> Vec<u8> {
            listed
                .iter()
                .flat_map(|address| address.to_le_bytes().into_iter().take(width))
                .collect()
        };
        let rsdt = place(&table(b"RSDT", 1, &entries(4)));
        let xsdt = place(&table(b"XSDT", 1, &entries(8)));
        bytes[..Rsdp::len()].copy_from_slice(&rsdp(rsdt, xsdt));
        let blob = FirmwareBlob { address: BIOS_AREA.start, bytes };
        Self { blob, xsdt, dmar, waking_vector: facs + WAKING_VECTOR_OFFSET }
    }
}

fn table(signature: &[u8; 4], revision: u8, body: &[u8]) -> Sdt {
    let mut table = Sdt::new(*signature, HEADER_SIZE, revision, OEM, OEM_TABLE, OEM_REVISION);
    table.append_slice(body);
    table
}

/// `acpi_tables` has no way to name an RSDT.
fn rsdp(rsdt: u64, xsdt: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    Rsdp::new(OEM, xsdt).to_aml_bytes(&mut bytes);
    let rsdt = (rsdt as u32).to_le_bytes();
    bytes[16..20].copy_from_slice(&rsdt);
    // The first checksum lies within the second's range, so this corrects both.
    bytes[8] = rsdt.into_iter().fold(bytes[8], u8::wrapping_sub);
    bytes
}

fn fadt(facs: u64, dsdt: u64) -> impl Aml {
    const HAS_LEGACY_DEVICES_AND_8042: u16 = 0b11;
    let ports =
        |port: u16, bits, access| GAS::new(AddressSpace::SystemIo, bits, 0, access, port.into());
    let mut fadt = FADTBuilder::new(OEM, OEM_TABLE, OEM_REVISION)
        .firmware_ctrl_32(facs as u32)
        .dsdt_32(dsdt as u32)
        .flag(Flags::Wbinvd)
        .flag(Flags::ProcC1)
        .flag(Flags::PwrButton)
        .flag(Flags::SlpButton)
        .flag(Flags::ResetRegSup);
    fadt.x_dsdt = dsdt.into();
    fadt.sci_int = u16::from(SCI_PIN).into();
    (fadt.pm1a_evt_blk, fadt.pm1_evt_len) = (u32::from(PM1_EVENT_PORT).into(), 4);
    (fadt.pm1a_cnt_blk, fadt.pm1_cnt_len) = (u32::from(PM1_CONTROL_PORT).into(), 2);
    (fadt.pm_tmr_blk, fadt.pm_tmr_len) = (u32::from(PM_TIMER_PORT).into(), 4);
    fadt.x_pm1a_evt_blk = ports(PM1_EVENT_PORT, 32, AccessSize::WordAccess);
    fadt.x_pm1a_cnt_blk = ports(PM1_CONTROL_PORT, 16, AccessSize::WordAccess);
    fadt.x_pm_tmr_blk = ports(PM_TIMER_PORT, 32, AccessSize::DwordAccess);
    (fadt.reset_reg, fadt.reset_value) =
        (ports(RESET_PORT, 8, AccessSize::ByteAccess), RESET_VALUE);
    // Latencies this long mean that there is no C2 and no C3.
    (fadt.p_lvl2_lat, fadt.p_lvl3_lat) = (0xfff.into(), 0xfff.into());
    fadt.century = CENTURY as u8;
    fadt.iapc_boot_arch = HAS_LEGACY_DEVICES_AND_8042.into();
    fadt.finalize()
}

pub fn level_isa_pins() -> impl Iterator<Item = u8> {
    [SCI_PIN].into_iter().chain(ISA_PINS)
}

/// `acpi_tables` has no interrupt source override, so its MADT does not serve.
fn madt(cpus: u8) -> Sdt {
    const OVERRIDE_ON_ISA: [u8; 3] = [2, 10, 0];
    const LEVEL_ACTIVE_HIGH: u16 = 0b1101;
    let mut body = Vec::new();
    body.dword(LOCAL_APIC_BASE as u32);
    body.dword(0); // There are no 8259s.
    for cpu in 0..cpus {
        ProcessorLocalApic::new(cpu, cpu, EnabledStatus::Enabled).to_aml_bytes(&mut body);
    }
    IoApic::new(0, IOAPIC_BASE as u32, 0).to_aml_bytes(&mut body);
    let levels = level_isa_pins().map(|pin| (pin, pin, LEVEL_ACTIVE_HIGH));
    for (isa_interrupt, pin, flags) in [(0, PIT_PIN, 0)].into_iter().chain(levels) {
        body.extend(OVERRIDE_ON_ISA);
        body.byte(isa_interrupt);
        body.dword(pin.into());
        body.word(flags);
    }
    table(b"APIC", 3, &body)
}

fn hpet() -> Sdt {
    let mut body = Vec::new();
    body.dword(Hpet::BLOCK_ID);
    GAS::new(AddressSpace::SystemMemory, 0, 0, AccessSize::Undefined, HPET_BASE)
        .to_aml_bytes(&mut body);
    body.dword(0); // The first HPET, no shortest period, no promise about its page.
    table(b"HPET", 1, &body)
}

fn mcfg() -> MCFG {
    let mut mcfg = MCFG::new(OEM, OEM_TABLE, OEM_REVISION);
    mcfg.add_ecam(MMCONFIG.start, 0, 0, 0xff);
    mcfg
}

/// One remapping unit for everything.
fn dmar() -> Sdt {
    const REMAPS_INTERRUPTS: u8 = 1;
    const COVERS_ALL_OF_PCI: u8 = 1;
    // Type, length, two reserved bytes, id, and the bus, slot and function that it sends as.
    const SCOPES: [[u8; 8]; 2] = [[3, 8, 0, 0, 0, 0xff, 0, 0], [4, 8, 0, 0, 0, 0xff, 0, 1]];
    let mut body = vec![PHYSICAL_ADDRESS_BITS - 1, REMAPS_INTERRUPTS];
    body.extend([0; 10]);
    body.word(0); // A hardware unit definition.
    body.word(16 + size_of_val(&SCOPES) as u16);
    body.extend([COVERS_ALL_OF_PCI, 0]);
    body.word(0); // The PCI segment.
    body.qword(IOMMU_BASE);
    body.extend(SCOPES.as_flattened());
    table(b"DMAR", 1, &body)
}

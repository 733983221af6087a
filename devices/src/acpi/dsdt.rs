//! The AML of the DSDT: the sleep states, and the PCI root with its interrupts and legacy devices.

use std::ops::Range;

use acpi_tables::Aml;
use acpi_tables::aml::{
    AddressSpace, AddressSpaceCacheable, Device, EISAName, IO, Interrupt, Memory32Fixed, Name,
    Package, PackageBuilder, ResourceTemplate,
};

use crate::hpet::Hpet;
use crate::memory_map::{HPET_BASE, MMCONFIG, PCI_WINDOW};
use crate::pc::wiring::{
    COM1_PIN, KEYBOARD_COMMAND_PORT, KEYBOARD_DATA_PORT, KEYBOARD_PIN, PCI_ADDRESS_PORT,
    RTC_INDEX_PORT, RTC_PIN,
};
use crate::pci::ioapic_pin;
use crate::power::{SLEEP_TYPE_S3, SLEEP_TYPE_S5};
use crate::uart::COM1_BASE;

pub fn body(high_pci_window: Range<u64>) -> Vec<u8> {
    let mut aml = Vec::new();
    for (name, sleep_type) in [("_S3_", SLEEP_TYPE_S3), ("_S5_", SLEEP_TYPE_S5)] {
        let package = Package::new(vec![&sleep_type, &sleep_type, &0u8, &0u8]);
        Name::new(name.into(), &package).to_aml_bytes(&mut aml);
    }
    pci_root(high_pci_window, &mut aml);

    let edge = |pin: u8| Interrupt::new(true, true, false, false, pin.into());
    let ports = |first, count| IO::new(first, first, 1, count);
    let memory = |start: u64, size: u64| Memory32Fixed::new(true, start as u32, size as u32);
    let mut device = |path: &str, id, resources: Vec<&dyn Aml>| {
        let id = Name::new("_HID".into(), &EISAName::new(id));
        let resources = Name::new("_CRS".into(), &ResourceTemplate::new(resources));
        Device::new(path.into(), vec![&id, &resources]).to_aml_bytes(&mut aml);
    };
    device("\\_SB_.COM1", "PNP0501", vec![&ports(COM1_BASE, 8), &edge(COM1_PIN)]);
    let (data, command) = (ports(KEYBOARD_DATA_PORT, 1), ports(KEYBOARD_COMMAND_PORT, 1));
    device("\\_SB_.KBD_", "PNP0303", vec![&data, &command, &edge(KEYBOARD_PIN)]);
    device("\\_SB_.RTC_", "PNP0B00", vec![&ports(RTC_INDEX_PORT, 2), &edge(RTC_PIN)]);
    device("\\_SB_.HPET", "PNP0103", vec![&memory(HPET_BASE, Hpet::SIZE)]);
    device("\\_SB_.MCFG", "PNP0C02", vec![&memory(MMCONFIG.start, MMCONFIG.end - MMCONFIG.start)]);
    aml
}

fn pci_root(high_window: Range<u64>, aml: &mut Vec<u8>) {
    let mut routes = PackageBuilder::new();
    for (slot, intx) in (0..32).flat_map(|slot| (0..4).map(move |intx| (slot, intx))) {
        let any_function = u32::from(slot) << 16 | 0xffff;
        let pin = ioapic_pin(slot, intx);
        routes.add_element(&Package::new(vec![&any_function, &intx, &0u8, &pin]));
    }

    let buses = AddressSpace::new_bus_number(0u16, 0xff);
    let config_ports = IO::new(PCI_ADDRESS_PORT, PCI_ADDRESS_PORT, 1, 8);
    let low_ports = AddressSpace::new_io(0, PCI_ADDRESS_PORT - 1, None);
    let high_ports = AddressSpace::new_io(PCI_ADDRESS_PORT + 8, u16::MAX, None);
    let windows: Vec<_> = [PCI_WINDOW, high_window]
        .into_iter()
        .filter(|window| !window.is_empty())
        .map(|Range { start, end }| {
            AddressSpace::new_memory(
                AddressSpaceCacheable::NotCacheable,
                true,
                start,
                end - 1,
                None,
            )
        })
        .collect();
    let mut resources: Vec<&dyn Aml> = vec![&buses, &config_ports, &low_ports, &high_ports];
    resources.extend(windows.iter().map(|window| window as &dyn Aml));

    Device::new(
        "\\_SB_.PCI0".into(),
        vec![
            &Name::new("_HID".into(), &EISAName::new("PNP0A08")),
            &Name::new("_CID".into(), &EISAName::new("PNP0A03")),
            &Name::new("_UID".into(), &0u8),
            &Name::new("_CRS".into(), &ResourceTemplate::new(resources)),
            &Name::new("_PRT".into(), &routes),
        ],
    )
    .to_aml_bytes(aml);
}

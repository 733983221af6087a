//! What Jailhouse reads: a configuration, and after it a flat image or a bzImage for that cell.

use std::io::Read;

use hypercall_engine::jailhouse::config::*;

use super::assert_printable;
use crate::image::Image;
use crate::jailhouse::{Item, Linux, empty_kernel, find_sites};

const REVISIONS: [Revision; 3] = [Revision::R12, Revision::R13, Revision::R14];

pub fn check(input: &[u8]) {
    match SystemConfig::parse(input) {
        Ok(system) => REVISIONS.into_iter().for_each(|revision| {
            assert_eq!(SystemConfig::parse(&system.to_bytes(revision)).as_ref(), Ok(&system));
        }),
        Err(error) => assert_printable(error),
    }
    let cell = match CellConfig::parse(input) {
        Ok(cell) => cell,
        Err(error) => return assert_printable(error),
    };
    let written = cell.to_bytes(Revision::R14);
    assert_eq!(CellConfig::parse(&written).as_ref(), Ok(&cell));
    assert_printable(format_args!("cell {}", cell.name));
    assert_eq!(SystemConfig::fitting(&cell).root.cpus().count(), cell.cpus().count() + 1);

    let payload = &input[written.len()..];
    let image = || Image::from_bytes("image", payload.into());
    if !Linux::is_kernel(&image()) {
        for (offset, _) in find_sites(payload) {
            assert!(matches!(payload[offset..], [0x0f, 0x01, 0xc1 | 0xd9, ..]));
        }
        fits(&Item { image: image(), address: cell.reset_address, may_be_code: true }, &cell);
        return;
    }
    let initrd = (cell.id % 2 == 1).then(image);
    let (command_line, decompression_factor) = (cell.name.bytes().into(), cell.id / 2);
    match (Linux { kernel: image(), initrd, command_line, decompression_factor }).items(&cell, None)
    {
        Ok(items) if items.iter().all(|item| fits(item, &cell)) => check_linux(&items, payload),
        Ok(_) => {}
        Err(error) => assert_printable(error),
    }
}

/// What is placed lies within one region that the root may load.
fn fits(item: &Item, cell: &CellConfig) -> bool {
    if let Err(error) = item.place(cell) {
        assert_printable(error);
        return false;
    }
    let holds = |region: &MemoryRegion| {
        let offset = item.address.checked_sub(region.address);
        offset.is_some_and(|offset| offset + item.image.size() <= region.size)
    };
    assert!(cell.regions_with(MemoryFlags::LOADABLE).any(holds));
    true
}

/// No part overwrites another, and the 32-bit loader can reach each.
fn check_linux(items: &[Item], kernel: &[u8]) {
    let places: Vec<_> = items.iter().map(|it| it.address..it.address + it.image.size()).collect();
    for (index, place) in places.iter().enumerate() {
        assert!(place.end <= 1 << 32, "{places:x?}");
        assert!(places[..index].iter().all(|other| overlap(place, other).is_none()), "{places:x?}");
    }
    let mut code = Vec::new();
    items[2].image.reader().unwrap().read_to_end(&mut code).unwrap();
    assert!(kernel.ends_with(&code));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let region = |address, size, flags| MemoryRegion { physical: 1 << 30, address, size, flags };
    let cell = CellConfig {
        name: Name::new("cell"),
        id: 1,
        cpu_set: vec![6],
        memory: vec![
            region(0, 32 << 20, MemoryFlags::RAM | MemoryFlags::LOADABLE),
            region(32 << 20, 4096, MemoryFlags::READ | MemoryFlags::COMM_REGION),
        ],
        interrupt_chips: vec![InterruptChip::new(SystemConfig::IOAPIC, 8)],
        ports: vec![PortRange { first: 0x3f8, length: 8 }],
        pci_devices: vec![PciDevice::default()],
        ..CellConfig::default()
    };
    let flat = b"\xb8\x08\0\0\0\x0f\x01\xc1\x83\xe0\x0f\x01\xd9\xc3".to_vec();
    let cells = REVISIONS.into_iter().zip([empty_kernel(16 << 20), flat, Vec::new()]);
    let cells = cells.map(|(revision, payload)| [cell.to_bytes(revision), payload].concat());
    cells.chain(REVISIONS.map(|revision| SystemConfig::fitting(&cell).to_bytes(revision))).collect()
}

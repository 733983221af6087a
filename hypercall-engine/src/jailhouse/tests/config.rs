use super::*;

fn put(bytes: &mut [u8], offset: usize, field: &[u8]) {
    bytes[offset..offset + field.len()].copy_from_slice(field);
}

#[test]
fn a_cell_file_has_its_fields_at_the_documented_offsets() {
    let mut bytes = [0; 132 + 8 + 32 + 4];
    put(&mut bytes, 0, b"JHCLL\0\x0e\0tiny");
    for (offset, value) in [(44, 3), (48, 8), (52, 1), (64, 1), (84, 0x70), (92, 9), (100, 0xf8)] {
        bytes[offset] = value;
    }
    for (offset, value) in
        [(132, 0b1010), (142, 0x10), (157, 0x20), (164, 0x47), (172, 0x70), (174, 2)]
    {
        bytes[offset] = value;
    }
    let config = CellConfig::parse(&bytes).unwrap();
    assert_eq!((config.name.bytes(), config.flags.bits()), (&b"tiny"[..], 3));
    assert_eq!(
        (config.reset_address, config.reply_timeout, config.console.address),
        (0x70, 9, 0xf8)
    );
    assert_eq!(config.cpus().collect::<Vec<_>>(), [1, 3]);
    assert_eq!(config.memory, [region(0x10_0000, 0, 0x2000, MemoryFlags::from_bits_retain(0x47))]);
    assert_eq!(config.ports[0].ports(), 0x70..0x72);
}

#[test]
fn each_revision_of_a_system_file_has_its_own_offsets() {
    for (header, timer, mode, khz, iommu, root) in [
        (b"JHSYST\x0c\0", 88, 94, 102, 106, 354),
        (b"JHSYST\x0d\0", 312, 314, 324, 88, 356),
        (b"JHSYS\0\x0e\0", 312, 314, 324, 88, 356),
    ] {
        let mut bytes = vec![0; root + 132];
        put(&mut bytes, 0, header);
        for (offset, value) in [(timer, 8), (mode, 2), (khz, 5), (iommu + 4, 7), (root + 8, b'r')] {
            bytes[offset] = value;
        }
        let system = SystemConfig::parse(&bytes).unwrap();
        assert_eq!(
            (system.pm_timer_port, system.apic_mode, system.apic_khz),
            (8, ApicMode::X2apic, 5)
        );
        assert_eq!((system.iommus[0].base, system.root.name), (7, Name::new("r")));
    }
}

#[test]
fn a_wrong_header_says_what_the_file_is() {
    let error = |header: &[u8]| CellConfig::parse(&[header, &[0; 200]].concat()).unwrap_err();
    assert_eq!(error(b"JHCLL\x02\x0e\0"), ConfigError::Architecture("arm64"));
    assert_eq!(error(b"JHCELL\x0b\0"), ConfigError::Revision(11));
    assert_eq!(error(b"JHCELL\x0e\0"), ConfigError::MixedRevision(14));
    assert_eq!(
        error(b"JHSYST\x0d\0"),
        ConfigError::Swapped { found: Kind::System, wanted: Kind::Cell }
    );
    assert_eq!(error(b"\x7fELF"), ConfigError::Elf(Kind::Cell));
    assert_eq!(error(b"struct {"), ConfigError::Signature(Kind::Cell));
}

#[test]
fn a_name_cannot_control_a_terminal() {
    assert_eq!(Name::new(b"a\x1b[2J\xff 'b'\0c").to_string(), "a\\u{1b}[2J\u{fffd} 'b'");
}

#[test]
fn a_derived_system_keeps_a_cpu_even_if_the_cell_has_cpu_0() {
    let config = cell(1, 0xff);
    let mut machine = Machine::with(SystemConfig::fitting(&config)).unwrap();
    machine.hypervisor.begin(CpuId(8), Request::Create(Box::new(config)));
    assert_eq!(machine.poll(0), Some(Ok(())));
    assert_eq!(machine.hypervisor.mistakes(&machine.hypervisor.cells()[1]), []);
}

/// The offsets are those of v0.11's header file.
#[test]
fn revision_10_is_read() {
    let mut cell = [&b"JHCELL\x0a\0old"[..], &[0; 117]].concat();
    // The CPU set, the regions, the port bitmap, the PCI devices and the reset address.
    for (offset, value) in [(48, 8), (52, 1), (64, 3), (68, 1), (80, 0x42)] {
        cell[offset] = value;
    }
    cell.extend([2, 0, 0, 0x1000, 0x101].into_iter().flat_map(u64::to_le_bytes));
    cell.extend([0xff, 0x0f, 0xf6].into_iter().chain([3, 0, 0, 0, 0x28]).chain([0; 51]));
    let config = CellConfig::parse(&cell).unwrap();
    assert_eq!(config.ports.iter().map(|it| it.ports()).collect::<Vec<_>>(), [12..17, 19..20]);
    assert_eq!(config.memory[0].flags, MemoryFlags::READ | MemoryFlags::IO_UNALIGNED);
    assert_eq!(
        (config.reset_address, config.pci_devices.len(), config.dropped_links[0].0),
        (0x42, 0, 0x28)
    );

    let mut system = [&b"JHSYST\x0a\0"[..], &[0; 258], &cell].concat();
    (system[88], system[126], system[134]) = (8, 5, 6);
    let system = SystemConfig::parse(&system).unwrap();
    assert_eq!(
        (system.pm_timer_port, { system.iommus[1].base }, { system.iommus[1].size }),
        (8, 5, 6)
    );
    assert_eq!(system.root, config);
}

#[test]
fn every_overlapping_pair_is_found_and_both_ends_of_a_link() {
    let shared = MemoryRegion {
        physical: 1 << 30,
        address: 1 << 30,
        size: 0x1000,
        flags: MemoryFlags::ROOTSHARED,
    };
    let link = PciDevice { kind: PciDevice::IVSHMEM, peers: 2, ..PciDevice::default() };
    let config = CellConfig { memory: vec![shared; 4], pci_devices: vec![link], ..cell(1, 2) };
    let (system, others) = (SystemConfig::fitting(&cell(1, 2)), [&config]);
    let found: Vec<_> = system.mistakes_of(&config, &others).map(|it| it.to_string()).collect();
    let count = |text| found.iter().filter(|it| it.contains(text)).count();
    assert_eq!(
        (count("overlap physically and virtually"), count("the same .shmem_dev_id")),
        (6, 1),
        "{found:?}"
    );
}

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

use super::*;

const ICR: u32 = 0x830;

#[test]
fn a_sub_page_region_takes_only_its_widths_at_their_alignment() {
    let mut config = cell(1, 2);
    config.memory.push(region(
        0x5000_0002,
        0x20_0002,
        0x10,
        MemoryFlags::READ | MemoryFlags::IO_32,
    ));
    let mut machine = Machine::running(config);
    let mut missing = |access| match machine.memory(1, access) {
        Err(Violation::Permission { region: 2, missing, .. }) => missing,
        result => result.map(|_| MemoryFlags::empty()).unwrap(),
    };
    assert_eq!(missing(Access::read(0x20_0006, 4)), MemoryFlags::empty());
    assert_eq!(missing(Access::read(0x20_0004, 4)), MemoryFlags::IO_UNALIGNED);
    assert_eq!(missing(Access::write(0x20_0002, 2, 0)), MemoryFlags::WRITE | MemoryFlags::IO_16);
    assert_eq!(machine.hardware.reached, [Access::read(0x5000_0006, 4)]);
}

#[test]
fn a_long_communication_region_shows_one_page() {
    let mut config = cell(1, 2);
    config.memory[1].size = 2 * PAGE_SIZE;
    let machine = Machine::running(config);
    assert_eq!(machine.hypervisor.cells()[1].translate(COMMUNICATION + PAGE_SIZE), None);
}

#[test]
fn the_keyboard_controller_cannot_reset_the_machine() {
    let ports = vec![PortRange { first: 0x60, length: 8 }];
    let mut machine = Machine::running(CellConfig { ports, ..cell(1, 2) });
    let accesses = [
        (0x64, 1, 0xad),
        (0x64, 1, 0xfe),
        (0x64, 1, 0xd1),
        (0x63, 2, 0),
        (0x67, 2, 0),
        (0x80, 1, 0),
    ];
    let allowed = accesses
        .map(|(port, size, value)| machine.port(1, Access::write(port, size, value)).is_ok());
    assert_eq!(allowed, [true, false, false, false, false, true]);
    assert_eq!(machine.hardware.reached.len(), 1);
}

#[test]
fn a_cell_writes_only_the_harmless_parts_of_its_pci_device() {
    let device = PciDevice {
        kind: PciDevice::ENDPOINT,
        bdf: Bdf(8),
        bar_masks: [0xffff_f000; 6],
        capabilities: 1,
        ..PciDevice::default()
    };
    let capability = PciCapability { id: 5, start: 0x50, length: 14, flags: 1 };
    let config =
        CellConfig { pci_devices: vec![device], pci_capabilities: vec![capability], ..cell(1, 2) };
    let mut machine = Machine::running(config);
    let at = |bdf: u64, register| 0xb000_0000 + (bdf << 12) + register;
    let allowed = [0x00, 0x04, 0x08, 0x10, 0x30, 0x3c, 0x5c, 0x60].map(|register| {
        machine.memory(1, Access::write(at(8, register), 4, u32::MAX.into())).is_ok()
    });
    assert_eq!(allowed, [false, true, false, true, true, false, true, false]);
    let written = machine.hardware.reached.iter().filter(|access| access.written.is_some());
    assert_eq!(written.map(|access| access.address).collect::<Vec<_>>(), [0x04, 0x5c]);
    assert_eq!(machine.memory(1, Access::read(at(8, 0x10), 4)), Ok(0xffff_f000));
    assert_eq!(machine.memory(1, Access::read(at(0, 0), 2)), Ok(0xffff));
    assert!(machine.memory(1, Access::write(at(0, 4), 4, 0)).is_err());
}

#[test]
fn an_ipi_reaches_only_cpus_of_the_cell() {
    let mut machine = Machine::running(cell(1, 0b0110));
    let commands =
        [2 << 32 | 0x20, 3 << 32 | 0x21, 0xff << 32 | 0x22, 0x8_0023, 0xc_0024, 0xd << 32 | 0x825];
    for command in commands {
        machine.write_msr(1, ICR, command).unwrap();
    }
    assert_eq!(
        machine.hardware.interrupts,
        [(2, 0x20), (1, 0x23), (2, 0x23), (2, 0x24), (2, 0x25)]
    );
    for command in [0x4200, 0x4_0400, 0x8_0500] {
        assert_eq!(machine.write_msr(1, ICR, command.into()), Err(Violation::IpiMode { command }));
    }
}

#[test]
fn a_sipi_starts_only_a_waiting_cpu_that_has_not_failed() {
    let mut machine = Machine::running(cell(1, 0b1110));
    machine.hypervisor.park(CpuId(3), &mut machine.hardware);
    let mut send = |commands: &[u64]| {
        commands
            .iter()
            .for_each(|command| _ = machine.write_msr(1, ICR, 0xc_0000 | command).unwrap());
        [0, 2, 3].map(|cpu| machine.hypervisor.take_start(CpuId(cpu)))
    };
    assert_eq!(send(&[0x607]), [None; 3]);
    assert_eq!(send(&[0x500, 0x607]), [None, Some(Start::Sipi { vector: 7 }), None]);
}

#[test]
fn the_violations_have_the_words_of_the_real_console() {
    let mut machine = Machine::running(cell(1, 2));
    let texts = [
        machine.port(1, Access::read(0x70, 1)).unwrap_err(),
        machine.memory(1, Access::write(0x10_1ff8, 8, 0)).unwrap_err(),
        machine.write_msr(1, 0x1b, 0).unwrap_err(),
        machine.memory(1, Access::write(0xb000_0004, 4, 0)).unwrap_err(),
        machine.write_msr(1, 0x80f, 0x1_0000).unwrap_err(),
    ];
    assert_eq!(
        texts.map(|violation| violation.to_string()),
        [
            "Invalid PIO read, port: 70 size: 1",
            "Invalid MMIO/RAM write, addr: 0x0000000000101ff8 size: 8",
            "Unhandled MSR write: 1b",
            "Invalid PCI config write, device 00:00.0, reg: 0x4, size: 4",
            "Trying to set reserved APIC bits (reg 0f, value 00010000)",
        ]
    );
}

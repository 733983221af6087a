//! The mistakes that Jailhouse's users make, and what hedrun says of them.

use hedrun_guests::puppet::Step::*;

use super::command::Enabled;
use super::*;

pub fn trials() -> Vec<Trial> {
    crate::trials![
        code_in_partial_pages_parks_only_its_cpu,
        a_triple_fault_names_its_first_exception,
        a_configuration_that_cannot_work_gets_a_warning,
        an_msr_and_a_uart_are_named,
        page_tables_can_use_up_the_hypervisors_memory,
        every_uart_can_be_read,
        mutated_configurations_leave_other_cells_running,
    ]
}

const HALT: &[u8] = &[0xfa, 0xf4];

fn changed(change: impl FnOnce(&mut CellConfig)) -> CellConfig {
    let mut config = cell(1);
    change(&mut config);
    config
}

fn code_in_partial_pages_parks_only_its_cpu() {
    let config = changed(|it| it.memory = vec![MemoryRegion { size: 1_000_000, ..it.memory[0] }]);
    run_image(&config, HALT, &[]).exits(123).says(&["no code runs there", "must be whole pages"]);
}

/// In 32-bit code, with one large page and no IDT.
fn a_triple_fault_names_its_first_exception() {
    let mut image = vec![
        0x66, 0xc7, 0x06, 0x00, 0x40, 0x83, 0, 0, 0, // mov dword [0x4000], 0x83
        0x66, 0xb8, 0x00, 0x40, 0, 0, 0x0f, 0x22, 0xd8, // mov eax, 0x4000; mov cr3, eax
        0x66, 0xb8, 0x10, 0, 0, 0, 0x0f, 0x22, 0xe0, // mov eax, PSE; mov cr4, eax
        0x0f, 0x01, 0x16, 0x00, 0x01, 0x0f, 0x01, 0x1e, 0x00,
        0x02, // lgdt [0x100]; lidt [0x200]
        0x66, 0xb8, 0x11, 0, 0, 0x80, 0x0f, 0x22, 0xc0, // mov eax, PG | ET | PE; mov cr0, eax
        0xb8, 8, 0, 0x8e, 0xd8, // mov ax, 8; mov ds, ax
        0x67, 0xc6, 0x05, 0, 0, 0x80, 0, 1, // mov byte [0x800000], 1
    ];
    image.resize(0x100, 0);
    image.extend([15, 0, 0, 1, 0, 0, 0, 0].iter().chain(&0x00cf_9300_0000_ffff_u64.to_le_bytes()));
    run_image(&cell(1), &image, &[]).exits(123).says(&[
        "It began with a page fault on a write to 0x800000, whose level-2 entry, at 0x4008, is not present",
        "#PF(0x2) at 0x800000, then #GP",
    ]);
}

fn a_configuration_that_cannot_work_gets_a_warning() {
    let link = PciDevice {
        kind: PciDevice::IVSHMEM,
        bdf: Bdf(0x28),
        peer_id: 1,
        peers: 2,
        ..PciDevice::default()
    };
    let linked = |link| {
        changed(|it| {
            it.memory.push(MemoryRegion::default());
            it.pci_devices = vec![link];
        })
    };
    let cases = [
        (
            changed(|it| it.memory[1].address = 0x100_0000),
            "region is at 0x1000000, and upstream's inmates look for it at 0x100000",
        ),
        (
            changed(|it| it.pci_devices = vec![PciDevice { kind: 0xf8, ..link }]),
            "may be out of order",
        ),
        (linked(link), "names private RAM: .mem_regions[0]"),
        (linked(PciDevice { peer_id: 2, ..link }), ".shmem_peers is only 2"),
    ];
    for (config, text) in cases {
        let folder = folder_with(&config, HALT);
        folder.write("system.cell", &system().to_bytes(Revision::R14));
        folder.hedrun(&["cell", "a.cell", "a.bin"]).finish().says(&[text]);
        folder
            .hedrun(&["jailhouse", "config", "check", "system.cell", "a.cell"])
            .finish()
            .exits(0)
            .says(&[text]);
    }
}

fn an_msr_and_a_uart_are_named() {
    run(&cell(1), &[ReadMsr(0xc000_2001)], &[]).exits(123).says(&["machine-check bank", "mce=off"]);
    run(&changed(|it| it.ports.clear()), &[In8(0x3fd)], &[])
        .exits(123)
        .says(&["PIO_RANGE(0x3f8, 8)"]);
}

fn page_tables_can_use_up_the_hypervisors_memory() {
    let large = |offset: u64| MemoryRegion {
        physical: (1 << 32) + offset,
        address: 1 << 32,
        size: 3 << 30,
        flags: MemoryFlags::RAM,
    };
    let mut system = SystemConfig::fitting(&changed(|it| {
        it.memory.push(MemoryRegion { size: 1 << 32, ..large(0) })
    }));
    system.hypervisor_memory.size = 6 << 20;
    let run = |offset, options: &[&str]| {
        let folder = folder_with(&changed(|it| it.memory.push(large(offset))), HALT);
        folder.write("system.cell", &system.to_bytes(Revision::R14));
        folder.hedrun(&[&["cell", "a.cell", "a.bin"], options].concat()).finish()
    };
    run(2 << 20, &["--system", "system.cell"]).exits(0);
    run(1 << 20, &["--system", "system.cell"]).exits(125).says(&["1544 of them for page tables"]);
    run(1 << 20, &[]).exits(0);
}

fn every_uart_can_be_read() {
    let config = changed(|it| it.ports.extend([0x2f8, 0x3e8, 0x2e8].map(|base| ports(base, 8))));
    let script = [Out8(0x2f8, b'2'), Out8(0x3e8, b'3'), Out8(0x2e8, b'4'), In8(0x2fd), Print];
    assert_eq!(run(&config, &script, &[]).exits(0).stdout, "23400000060\n");
}

/// Each is refused, or runs with or without a warning.
fn mutated_configurations_leave_other_cells_running() {
    let folder = folder_with(
        &cell(1),
        &puppet::image(Width::Bits64, &[(1, &[Await(SHARED + 8, 7), Print, Spin])], &[]),
    );
    folder.write(
        "b.bin",
        &puppet::image(Width::Bits64, &[(2, &[Load32(SHARED), Compute(100)])], &[]),
    );
    let machine = Enabled::new(folder, &system());
    machine.succeeds(&["cell create a.cell", "cell load 1 a.bin", "cell start 1"]);
    let (mut rng, mut started) = (fastrand::Rng::with_seed(22), 0);
    let rounds = if crate::harness::in_rig() { 4 } else { 60 };
    for _ in 0..rounds {
        let mut bytes = cell(2).to_bytes(Revision::R14);
        let place = rng.usize(8..bytes.len());
        bytes[place] ^= 1 << rng.u8(..8);
        machine.0.write("b.cell", &bytes);
        let created = machine.run("cell create b.cell");
        assert!([0, 1, 125].contains(&created.status), "byte {place}: {}", created.stderr);
        // Jailhouse lets two cells have the same RAM, and loading would then overwrite the other.
        if created.status == 0 && !created.stderr.contains("both have the memory") {
            machine.run("cell load 2 b.bin");
            started += u32::from(machine.run("cell start 2").status == 0);
        }
        machine.run("cell destroy 2");
        let list = machine.run("cell list").exits(0).stdout;
        assert!(
            list.lines()
                .last()
                .is_some_and(|line| line.starts_with("1       cell1                   running ")),
            "byte {place}: {list}"
        );
    }
    assert!(started > rounds / 4, "{started}");
    machine.0.write("b.cell", &cell(2).to_bytes(Revision::R14));
    machine.0.write("b.bin", &puppet::image(Width::Bits64, &[(2, &[Store32(SHARED + 8, 7)])], &[]));
    machine.succeeds(&["cell create b.cell", "cell load 2 b.bin", "cell start 2"]);
    machine.await_serial("\n");
}

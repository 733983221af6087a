//! What a cell cannot do to another, and the one way in which it can reach it.

use hedrun_guests::puppet::Step::*;

use super::*;

#[path = "../../../examples/ivshmem_peer.rs"]
#[expect(dead_code, reason = "its `main`")]
mod ivshmem_peer;

const FAILED: u32 = 3;
const IOAPIC_SELECT: u32 = 0xfec0_0000;
const IOAPIC_WINDOW: u32 = 0xfec0_0010;

pub fn trials() -> Vec<Trial> {
    crate::trials![
        a_violation_names_the_access_and_its_fix,
        a_cell_cannot_touch_the_memory_or_ports_of_another,
        the_root_loses_what_it_gives_away,
        a_cell_cannot_interrupt_or_stop_another,
        ivshmem_carries_states_and_doorbells,
        a_program_of_the_host_is_an_ivshmem_peer,
        an_ivshmem_vector_cannot_aim_at_another_cell,
    ]
}

fn a_violation_names_the_access_and_its_fix() {
    let mut config = cell(1);
    config.memory[2].flags = MemoryFlags::READ;
    for (step, pieces) in [
        (
            Out8(0x70, 0),
            ["Invalid PIO write, port: 70 size: 1", "out dx, al", "PIO_RANGE(0x70, 1)"],
        ),
        (
            Load32(0x20_0004),
            ["read, addr: 0x0000000000200004 size: 4", "mov ebx, [rax]", ".virt_start = 0x200000"],
        ),
        (
            Store32(SHARED, 1),
            [
                "Invalid MMIO/RAM write",
                "mov [rax], edi",
                "JAILHOUSE_MEM_WRITE to the .flags of .mem_regions[2]",
            ],
        ),
        (Call(0x20_0000, 0, 0), ["unsupported instruction", "size: 0", "ran into 0x200000"]),
        (WriteMsr(0x1b, 0), ["Unhandled MSR write: 1b", "wrmsr", "No configuration"]),
        (ReadMsr(0x4b56_4d00), ["Unhandled MSR read: 4b564d00", "rdmsr", "No configuration"]),
        (Load32(IOAPIC_SELECT), ["Invalid MMIO/RAM read", "at 0x", "to .irqchips"]),
    ] {
        run(&config, &[step, Print], &[]).prints(&[]).exits(123).says(&pieces);
    }
    let lidt_of_nothing_then_ud2 =
        [0x0f, 0x01, 0x1e, 0x00, 0x01, 0x0f, 0x20, 0xc0, 0x0c, 0x01, 0x0f, 0x22, 0xc0, 0x0f, 0x0b];
    run_image(&config, &lidt_of_nothing_then_ud2, &[]).exits(123).says(&["triple fault"]);
}

fn a_cell_cannot_touch_the_memory_or_ports_of_another() {
    const SECRET: u32 = 0x4_0000;
    // The index register of the CMOS clock selects a byte of its RAM.
    let victim = [
        Store32(SECRET, 7),
        Out8(0x70, 0x40),
        Out8(0x71, 8),
        Store32(SHARED, 1),
        Await(SHARED, 2),
        Store32(SHARED, 3),
    ];
    let mut root = Root::new(Width::Bits64, Vmmcall);
    root.launches(CellConfig { ports: vec![ports(0x70, 2)], ..cell(1) }, &victim);
    root.does(&[Await(SHARED, 1)]);
    for attack in [Store32(MIB + SECRET, 1), Load32(MIB + SECRET), Out8(0x71, 1)] {
        root.launches(cell(2), &[Store32(SECRET, 1), attack]);
        root.does(&[AwaitResult(GET_STATE, 2, FAILED)]);
        root.calls(DESTROY, 2, 0, 0);
    }
    root.does(&[Store32(SHARED, 2), Await(SHARED, 3)]);
    root.calls(GET_STATE, 1, 0, 0);
    root.calls(DESTROY, 1, 0, 0);
    root.sees(Load32(MIB + SECRET), 7);
    root.sees(In8(0x71), 8);
    run_root(root).exits(0);
}

fn the_root_loses_what_it_gives_away() {
    for access in [Load32(MIB), In8(0x71)] {
        let mut root = Root::new(Width::Bits32, Vmmcall);
        root.launches(CellConfig { ports: vec![ports(0x70, 2)], ..cell(1) }, &[]);
        root.does(&[access, Print]);
        run_root(root)
            .exits(123)
            .says(&["Parking CPU 0", "The root has given it to cell \"cell1\""]);
    }
}

fn a_cell_cannot_interrupt_or_stop_another() {
    let with_pin = |id, pin: u8| CellConfig {
        interrupt_chips: vec![InterruptChip::new(SystemConfig::IOAPIC, 1 << pin)],
        ..cell(id)
    };
    // Had an attack reached the victim, its vector would come before this one.
    let victim = [
        ENABLE_APIC,
        AddTo(SHARED, 1),
        Await(SHARED, 2),
        WriteMsr(0x83f, 0x20),
        Sleep,
        Keep(SHARED + 4),
        Store32(IOAPIC_SELECT, 0x18),
        Load32(IOAPIC_WINDOW),
        Keep(SHARED + 8),
        AddTo(SHARED, 1),
    ];
    let commands = [
        1 << 32 | 0x30,
        0xc_0031,
        0xff << 32 | 0x32,
        0xff << 32 | 0x833,
        1 << 32 | 0x400,
        1 << 32 | 0x4500,
        1 << 32 | 0x4600,
    ];
    let unmask = [Store32(IOAPIC_SELECT, 0x18), Store32(IOAPIC_WINDOW, 0x34), AddTo(SHARED, 1)];
    let attacker =
        [&[Await(SHARED, 1)][..], &commands.map(|command| WriteMsr(ICR, command)), &unmask]
            .concat();
    let mut root = Root::new(Width::Bits64, Vmmcall);
    root.launches(with_pin(1, 4), &victim);
    root.launches(with_pin(2, 5), &attacker);
    root.does(&[Await(SHARED, 3)]);
    root.sees(Load32(SHARED + 4), 0x20);
    root.sees(Load32(SHARED + 8), 0x1_0000);
    run_root(root).exits(0).says(&["APIC id 1 is outside the cell"]);
}

const STATE_TABLE: u32 = 14 * MIB;
const REGISTERS: u32 = 0xff00_0000;
const TABLE: u32 = REGISTERS + 0x1000;

fn peer(id: u32) -> CellConfig {
    let mut config = cell(id);
    let states =
        region(STATE_TABLE, STATE_TABLE, 0x1000, MemoryFlags::READ | MemoryFlags::ROOTSHARED);
    config.memory.extend([states].into_iter().chain([MemoryRegion::default(); 4]));
    config.pci_devices.push(PciDevice {
        kind: PciDevice::IVSHMEM,
        bdf: Bdf(0x170),
        bar_masks: [!0xfff, !0xfff, 0, 0, 0, 0],
        msix_vectors: 2,
        first_shared_region: 3,
        peer_id: id as u8,
        peers: 3,
        ..PciDevice::default()
    });
    config
}

/// Vectors 0 and 1 become 0x30 and 0x31 of that CPU.
fn set_up_ivshmem(cpu: u32) -> Vec<Step> {
    let config = |register: u32, value| [Out32(0xcf8, 0x8001_7000 | register), Out32(0xcfc, value)];
    let vector = |n: u32| {
        [
            Store32(TABLE + 16 * n, 0xfee0_0000 | cpu << 12),
            Store32(TABLE + 16 * n + 8, 0x30 + n),
            Store32(TABLE + 16 * n + 12, 0),
        ]
    };
    let device =
        [config(0x10, REGISTERS), config(0x14, TABLE), config(0x04, 6), config(0x60, 1 << 31)];
    [&device.concat()[..], &vector(0), &vector(1), &[ENABLE_APIC, Store32(REGISTERS + 8, 1)]]
        .concat()
}

fn ivshmem_carries_states_and_doorbells() {
    let hear = |number: u32| {
        [Sleep, Keep(SHARED + 4 * number), END_OF_INTERRUPT, Store32(SHARED, number + 1)]
    };
    let listener =
        [&set_up_ivshmem(1)[..], &[Store32(SHARED, 1)], &hear(1), &hear(2), &hear(3)].concat();
    let talk = [
        Await(SHARED, 1),
        Store32(REGISTERS + 0x10, 5),
        Await(SHARED, 2),
        Store32(REGISTERS + 0xc, 1 << 16 | 1),
    ];
    let mut root = Root::new(Width::Bits64, Vmmcall);
    root.launches(peer(1), &listener);
    root.launches(peer(2), &[&set_up_ivshmem(2)[..], &talk].concat());
    root.does(&[Await(SHARED, 3)]);
    root.sees(Load32(STATE_TABLE + 8), 5);
    root.calls(SET_LOADABLE, 2, 0, 0);
    root.does(&[Await(SHARED, 4)]);
    for (address, value) in
        [(STATE_TABLE + 8, 0), (SHARED + 4, 0x30), (SHARED + 8, 0x31), (SHARED + 12, 0x30)]
    {
        root.sees(Load32(address), value);
    }
    run_root(root).exits(0);
}

fn an_ivshmem_vector_cannot_aim_at_another_cell() {
    run(&peer(1), &set_up_ivshmem(0), &[])
        .exits(123)
        .says(&["ivshmem device 01:0e.0", "to a CPU of the cell"]);
}

fn a_program_of_the_host_is_an_ivshmem_peer() {
    let talk = [Print, Await(STATE_TABLE, 1), Store32(REGISTERS + 0x10, 5), Sleep, Print];
    let script = [&set_up_ivshmem(1)[..], &talk].concat();
    let folder = folder_with(&peer(1), &puppet::image(Width::Bits64, &[(1, &script)], &[]));
    let start = |link| folder.hedrun(&["cell", "a.cell", "a.bin", "--ivshmem", link]).start();
    start("link,bdf=00:01.0").finish().exits(2).says(&["no ivshmem device at 00:01.0"]);
    let (mut hedrun, mut seen) = (start("link"), Vec::new());
    hedrun.await_stdout("\n");
    ivshmem_peer::run(&folder.path("link"), &mut seen).unwrap();
    assert!(hedrun.finish().exits(0).stdout.ends_with(&printed(&[0x30])));
    crate::harness::assert_in_order(
        &String::from_utf8(seen).unwrap(),
        &["peer 0", "interrupt 0, states [1, 5"],
    );
}

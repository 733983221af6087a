//! Root cells that get every return code of every hypercall.

use super::*;
use crate::puppet::Step::*;

fn ivshmem(peer_id: u8, peers: u8, msix_vectors: u16) -> Vec<PciDevice> {
    vec![PciDevice {
        kind: PciDevice::IVSHMEM,
        peer_id,
        peers,
        msix_vectors,
        ..PciDevice::default()
    }]
}

pub fn checks(root: &mut Root) {
    let quiet = |id| CellConfig { ports: Vec::new(), ..cell(id) };
    let in_small_pages =
        MemoryRegion { physical: (1 << 32) + 4096, size: 3 << 30, ..quiet(2).memory[0] };
    root.calls(CREATE, 17 * MIB, 0, ENOMEM);
    root.creates(&CellConfig { pci_devices: ivshmem(1, 1, 0), ..quiet(1) }, 0);
    for (config, result) in [
        (CellConfig { name: Name::new("cell1"), ..quiet(2) }, EEXIST),
        (CellConfig { id: 0, ..quiet(2) }, EEXIST),
        (CellConfig { stream_ids: vec![0; 1 << 14], cpu_set: vec![1], ..quiet(2) }, E2BIG),
        (CellConfig { stream_ids: vec![0; 1 << 14], id: 1, ..quiet(2) }, EEXIST),
        (CellConfig { memory: vec![in_small_pages], ..quiet(2) }, ENOMEM),
        (CellConfig { cpu_set: vec![1; 4097], ..quiet(2) }, EINVAL),
        (CellConfig { cpu_set: vec![1], pci_devices: ivshmem(12, 1, 0), ..quiet(2) }, EBUSY),
        (CellConfig { cpu_set: vec![2], ..quiet(2) }, EBUSY),
        (CellConfig { cpu_set: vec![0x10], ..quiet(2) }, EBUSY),
        (CellConfig { pci_devices: ivshmem(1, 1, 0), ..quiet(2) }, EBUSY),
        (CellConfig { pci_devices: ivshmem(12, 1, 0), ..quiet(2) }, EINVAL),
        (CellConfig { pci_devices: ivshmem(0, 2, 0), ..quiet(2) }, EINVAL),
        (CellConfig { pci_devices: ivshmem(0, 1, 17), ..quiet(2) }, EINVAL),
        (CellConfig { flags: CellFlags::TEST_DEVICE, memory: Vec::new(), ..quiet(2) }, EINVAL),
        (
            CellConfig {
                interrupt_chips: vec![InterruptChip { first_pin: 1, ..Default::default() }],
                ..quiet(2)
            },
            EINVAL,
        ),
        (CellConfig { memory: quiet(1).memory, ..quiet(2) }, 0),
    ] {
        root.creates(&config, result);
    }
    root.system.hypervisor_memory.size = 6 << 20;
    root.calls(INFO, 0, 0, 979);
    root.calls(INFO, 2, 0, 131_072);
    root.calls(INFO, 4, 0, 3);
    root.calls(INFO, 5, 0, EINVAL);
    root.calls(PUTC, 0x41, 0, EPERM);
    root.calls(9, 0, 0, ENOSYS);
    root.calls(DISABLE, 0, 0, EBUSY);
    for code in [START, SET_LOADABLE, DESTROY] {
        root.calls(code, 3, 0, ENOENT);
        root.calls(code, 0, 0, EINVAL);
    }
    root.calls(GET_STATE, 3, 0, ENOENT);
    root.calls(GET_STATE, 1, 0, 2);
    root.calls(CPU_INFO, 4, 0, EINVAL);
    root.calls(CPU_INFO, 1, 1012, EINVAL);
    root.calls(CPU_INFO, 1, 0, 0);
    root.calls(DESTROY, 1, 0, 0);
    root.calls(DESTROY, 2, 0, 0);

    // Disable needs all CPUs: 3 has waited for its cue, and 1 and 2 start again.
    let disable = vec![Await(SHARED, 1), (root.instruction)(DISABLE, 0, 0)];
    root.others = [1, 2, 3].map(|cpu| (cpu, disable.clone())).into();
    root.does(&[Store32(SHARED, 1), WriteMsr(ICR, 0xc_4600)]);
    root.calls(DISABLE, 0, 0, 0);
    let invalid_opcode = 6;
    root.calls(INFO, 4, 0, invalid_opcode);
}

pub fn life_of_a_cell(root: &mut Root) {
    let call = root.instruction;
    let reply =
        |message, reply| [Await(MESSAGE, message), Store32(MESSAGE, 0), Store32(REPLY, reply)];
    let meet = |number: u32| [Store32(SHARED, number), Await(SHARED, number + 1)];
    let join = |number| [Await(SHARED, number)];
    let release = |number: u32| [Store32(SHARED, number + 1)];

    // The cell prints while the root waits, and then gives COM1 up with its life.
    let own_calls =
        [DISABLE, CREATE, START, SET_LOADABLE, DESTROY, GET_STATE].map(|code| call(code, 1, 0));
    let more_calls = [
        call(CPU_INFO, 0, 0),
        call(CPU_INFO, 3, 1003),
        call(CPU_INFO, 3, 1004),
        call(INFO, 4, 0),
        call(PUTC, 0x21, 0),
    ];
    let mut talker = cell(3);
    talker.flags |= CellFlags::PUTC_PERMITTED;
    let talk = [
        &[Await(SHARED, 1)][..],
        &printing(&own_calls),
        &printing(&more_calls),
        &[Store32(SHARED, 2)],
    ]
    .concat();
    root.launches_with_serial(talker, &talk);
    root.does(&[Store32(SHARED, 1), Await(SHARED, 2), call(DESTROY, 3, 0), Print]);
    root.expected.extend([EPERM, EPERM, EPERM, EPERM, EPERM, EPERM, EPERM, 8, 0, 2, 0, 0]);

    let script = [
        &reply(2, 4)[..],
        &[Store32(STATE, 1)],
        &meet(3),
        &[Store32(STATE, 5)],
        &meet(5),
        &[Store32(STATE, 4)],
        &meet(7),
        &[Store32(STATE, 0), Store32(SHARED, 9)],
        &[reply(1, 2), reply(1, 1), reply(1, 4), reply(2, 4), reply(1, 3)].concat(),
    ];
    root.launches(CellConfig { flags: CellFlags::empty(), ..cell(1) }, &script.concat());
    root.calls(GET_STATE, 1, 0, 0);
    root.launches(cell(2), &[In8(0x70)]);
    root.does(&join(3));
    root.calls(GET_STATE, 1, 0, 1);
    root.creates(&cell(3), EPERM);
    root.calls(DESTROY, 2, 0, EPERM);
    root.does(&[release(3), join(5)].concat());
    root.calls(GET_STATE, 1, 0, EINVAL);
    root.does(&[release(5), join(7)].concat());
    root.calls(GET_STATE, 1, 0, 4);
    root.does(&[release(7), join(9)].concat());
    for code in [START, SET_LOADABLE, DESTROY] {
        root.calls(code, 1, 0, EPERM);
    }
    root.does(&[AwaitResult(GET_STATE, 2, 3)]);
    root.calls(GET_STATE, 2, 0, 3);
    root.calls(CPU_INFO, 2, 0, 2);
    root.calls(CPU_INFO, 2, 1004, 1);
    root.calls(DESTROY, 2, 0, 0);
    root.calls(CPU_INFO, 2, 1004, 0);
    root.calls(SET_LOADABLE, 1, 0, 0);
    root.calls(GET_STATE, 1, 0, 2);
}

/// Every type of the two calls that give information. For 32-bit code, because the way into 64-bit
/// mode counts as an exit on AMD processors alone.
pub fn information(root: &mut Root) {
    const TASK_PRIORITY: u32 = 0xfee0_0080;
    const PCI_ADDRESS: u16 = 0xcf8;
    const FIRST_COUNTER: u32 = 1000;
    const USED_POOL_PAGES: u32 = 1;
    const USED_REMAPPING_PAGES: u32 = 3;
    let call = root.instruction;
    let exits = [
        &[Store32(TASK_PRIORITY, 0); 5][..],
        &[In32(PCI_ADDRESS); 4],
        &[call(INFO, 4, 0); 3],
        &[ENABLE_APIC, ReadMsr(0x80f)],
        &[WriteMsr(ICR, 1 << 32 | 0x30)],
        &[Store32(SHARED, 1)],
    ];
    root.system.hypervisor_memory.size = 6 << 20;
    // The used pages are hedrun's model: ten for a cell, and its page tables.
    root.calls(INFO, USED_POOL_PAGES, 0, 13);
    root.launches(cell(1), &exits.concat());
    root.does(&[Await(SHARED, 1)]);
    root.calls(INFO, 0, 0, 979);
    root.calls(INFO, USED_POOL_PAGES, 0, 28);
    root.calls(INFO, 2, 0, 131_072);
    // MMCONFIG, the APIC, and a window for each CPU.
    root.calls(INFO, USED_REMAPPING_PAGES, 0, 0x1_0000 + 1 + 4 * 16);
    root.calls(INFO, 4, 0, 2);
    root.calls(CPU_INFO, 1, 0, 0);
    for (kind, count) in (FIRST_COUNTER..).zip([15, 0, 0, 3, 4, 5, 0, 0, 0, 0, 2, 1]) {
        root.calls(CPU_INFO, 1, kind, count);
    }
}

use super::*;
use crate::fuzzing::AHCI_BAR;

const PORT: u64 = AHCI_BAR + 0x100;
const STATUS: u64 = PORT + 0x10;
const CONTROL: u64 = PORT + 0x18;
const TASK_FILE: u64 = PORT + 0x20;
const QUEUED: u64 = PORT + 0x34;
const ISSUED: u64 = PORT + 0x38;
const TABLE: usize = 0x600;
/// Across the end of a page.
const BUFFER: usize = 0xf00;
const PIN: u8 = 22;

fn started() -> Bench {
    let mut bench = Bench::new(false);
    bench.route(PIN, true);
    [(PORT + 8, 0x400), (PORT + 0x14, !0), (CONTROL, 0x11), (AHCI_BAR + 4, 2)]
        .into_iter()
        .for_each(|(address, value)| bench.store(address, value));
    bench
}

/// Issues a command in slot 0, with regions of these sizes that follow each other from `buffer` on.
fn issue(bench: &mut Bench, fis: &[u8], buffer: u64, regions: &[u64]) {
    let mut put =
        |at: usize, bytes: &[u8]| bench.memory.0[at..][..bytes.len()].copy_from_slice(bytes);
    put(0, [(regions.len() as u64) << 16 | 5, TABLE as u64].map(u64::to_le_bytes).as_flattened());
    put(TABLE, &[&[0x27, 0x80], fis, &[0; 16]].concat());
    let mut address = buffer;
    for (index, size) in regions.iter().enumerate() {
        put(
            TABLE + 0x80 + 16 * index,
            [address, (size - 1) << 32].map(u64::to_le_bytes).as_flattened(),
        );
        address += size;
    }
    bench.store(ISSUED, 1);
    bench.run_to_deadline();
}

fn transfer(command: u8, sector: u8, count: u8) -> [u8; 11] {
    [command, 0, sector, 0, 0, 0x40, 0, 0, 0, 0, count]
}

#[test]
fn a_disk_tells_its_name_and_its_size() {
    let mut bench = started();
    assert_eq!([0x24, 0x28, 0xa8].map(|offset| bench.load(PORT + offset)), [0x101, 0x113, 0]);
    issue(&mut bench, &[0xec], BUFFER as u64, &[512]);
    let identity = &bench.memory.0[BUFFER..];
    assert_eq!((&identity[54..66], value_of(&identity[200..208])), (&b"EHRDNUD SI K"[..], 64));
    assert_eq!((bench.load(ISSUED), bench.load(TASK_FILE), bench.interrupts()), (0, 0x50, 1));
}

#[test]
fn what_is_written_is_read_back_through_any_regions() {
    let mut bench = started();
    bench.memory.0[BUFFER..][..512].fill(0xab);
    issue(&mut bench, &transfer(0x35, 5, 1), BUFFER as u64, &[2, 510]);
    issue(&mut bench, &transfer(0xc8, 4, 3), BUFFER as u64, &[700, 4096]);
    assert_eq!(
        bench.memory.0[BUFFER..][..1537],
        [&[4; 512][..], &[0xab; 512], &[6; 512], &[0]].concat()
    );
    assert_eq!(value_of(&bench.memory.0[4..8]), 1536);
}

#[test]
fn a_queued_command_clears_its_tag() {
    let mut bench = started();
    bench.store(QUEUED, 1);
    issue(&mut bench, &[0x60, 1, 9, 0, 0, 0x40], BUFFER as u64, &[512]);
    assert_eq!((bench.load(QUEUED), bench.load(STATUS), bench.memory.0[BUFFER + 511]), (0, 8, 9));
}

#[test]
fn a_failed_command_halts_the_port_until_it_is_restarted() {
    let beyond_the_end = (transfer(0x25, 63, 2), 1024, 0x1051);
    let (full, short, unknown) = (
        (transfer(0x35, 63, 1), 512, 0x451),
        (transfer(0x25, 0, 2), 512, 0x451),
        ([0; 11], 2, 0x451),
    );
    for (fis, size, task_file) in [beyond_the_end, full, short, unknown] {
        let mut bench = started();
        issue(&mut bench, &fis, BUFFER as u64, &[size]);
        assert_eq!(
            [TASK_FILE, ISSUED, STATUS].map(|at| bench.load(at)),
            [task_file, 1, 1 << 30 | 1]
        );
        [0x10, 0x11].into_iter().for_each(|value| bench.store(CONTROL, value));
        issue(&mut bench, &[0xea], 0, &[]);
        assert_eq!([TASK_FILE, ISSUED].map(|at| bench.load(at)), [0x50, 0]);
    }
}

#[test]
fn a_blocked_transfer_is_reported_and_fatal() {
    let mut bench = started();
    issue(&mut bench, &transfer(0x25, 0, 1), 0x1f00, &[512]);
    assert_eq!([ISSUED, STATUS].map(|at| bench.load(at)), [1, 1 << 29]);
    let events = bench.events();
    let [Event::DmaBlocked(blocked), Event::Interrupt(_)] = events[..] else {
        panic!("{events:?}")
    };
    assert_eq!(
        (blocked.address, blocked.is_write, blocked.fault),
        (0x2000, true, DmaFault::Unmapped)
    );
}

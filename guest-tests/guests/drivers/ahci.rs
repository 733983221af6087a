//! Enough of an AHCI driver to read and write sectors of the first disk.

use crate::expose;
use crate::support::{devices::*, *};

const CLASS: u32 = 0x01_06_01;
// The registers of a port.
const COMMAND_LIST: u64 = 0x00;
const RECEIVED_FIS: u64 = 0x08;
const STATUS: u64 = 0x10;
const ENABLED_INTERRUPTS: u64 = 0x14;
const CONTROL: u64 = 0x18;
const TASK_FILE: u64 = 0x20;
const ISSUED: u64 = 0x38;

const READ: u8 = 0x25;
const WRITE: u8 = 0x35;
const FLUSH: u8 = 0xea;
const IDENTIFY: u8 = 0xec;

/// The first page there has the command list, the FIS and the table, and the second the data.
const BUS: u64 = 0x10_0000;
const FIS: u64 = 0x400;
const TABLE: u64 = 0x600;

struct Disk {
    port: u64,
    memory: u64,
    semaphore: Sel,
}

impl Disk {
    fn open() -> Self {
        const MEMORY_AND_BUS_MASTER: u16 = 6;
        const AHCI_WITH_INTERRUPTS: u32 = 1 << 31 | 2;
        let (slot, config) = find_class(CLASS).expect("no AHCI controller");
        typed_at::<u16>(config + 4).update(|command| command | MEMORY_AND_BUS_MASTER);
        let registers = view_physical((typed_at::<u32>(config + 0x24).get() & !15).into());
        let (memory, semaphore) = (new_pages(&[0; 2]), new_sm(0));
        expose(memory, 1, Rights::RW, BUS);
        assign_pci(SELF, config, slot << 3).unwrap();
        configure_vector(vector(0), semaphore, new_kp_at(WINDOW), 0).unwrap();
        use_msi(config, assign_msi(vector(0), config).unwrap());
        typed_at(registers + 4).set(AHCI_WITH_INTERRUPTS);
        let disk = Self { port: registers + 0x100, memory, semaphore };
        disk.register(COMMAND_LIST).set(BUS as u32);
        disk.register(RECEIVED_FIS).set((BUS + FIS) as u32);
        disk.register(ENABLED_INTERRUPTS).set(!0);
        disk
    }

    fn register(&self, offset: u64) -> &'static Volatile<u32> {
        typed_at(self.port + offset)
    }

    fn data(&self) -> &'static Volatile<u64> {
        at(self.memory + PAGE_SIZE)
    }

    /// Moves one sector. Returns whether that has worked.
    fn command(&self, command: u8, sector: u32, buffer: u64) -> bool {
        const RECEIVES: u32 = 0x10;
        const STARTED: u32 = 1;
        const FAILED: u32 = 1 << 29 | 1 << 30;
        // An error halts the port until it is restarted.
        self.register(CONTROL).set(RECEIVES);
        self.register(CONTROL).set(RECEIVES | STARTED);
        let [a, b, c, d] = sector.to_le_bytes();
        let header = 1 << 16 | u64::from(command == WRITE) << 6 | 5;
        typed_at(self.memory).set([header, BUS + TABLE]);
        typed_at(self.memory + TABLE)
            .set([0x27, 0x80, command, 0, a, b, c, 0x40, d, 0, 0, 0, 1, 0]);
        typed_at(self.memory + TABLE + 0x80).set([buffer, 511 << 32]);
        self.register(ISSUED).set(1);
        wait_for(self.semaphore).expect("no interrupt");
        let status = self.register(STATUS).get();
        self.register(STATUS).set(status);
        typed_at::<u32>(self.port - 0x100 + 8).set(1);
        at(WINDOW).set(0);
        status & FAILED == 0 && self.register(TASK_FILE).get() & 1 == 0
    }
}

/// Adds 1 to the first word of the first sector and of the last.
pub fn drive() {
    const DATA: u64 = BUS + PAGE_SIZE;
    let disk = Disk::open();
    assert!(disk.command(IDENTIFY, 0, DATA));
    let sectors = typed_at::<u32>(disk.memory + PAGE_SIZE + 200).get();
    say("sectors", sectors);
    for sector in [0, sectors - 1] {
        assert!(disk.command(READ, sector, DATA));
        let before = disk.data().get();
        disk.data().set(before + 1);
        let written = disk.command(WRITE, sector, DATA) && disk.command(FLUSH, 0, DATA);
        disk.data().set(0);
        assert!(disk.command(READ, sector, DATA));
        crate::show!("sector", before: before, written: written, after: disk.data().get());
    }
    say("beyond the end", disk.command(READ, sectors, DATA));
    say("to memory of no one", disk.command(READ, 0, BUS + 2 * PAGE_SIZE));
}

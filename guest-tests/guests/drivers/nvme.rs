//! Enough of an NVMe driver to get an interrupt on two MSI-X vectors.

use crate::expose;
use crate::support::{devices::*, *};

const CLASS: u32 = 0x01_08_02;
const MSIX_ID: u8 = 0x11;
const CONFIGURATION: u64 = 0x14;
const STATUS: u64 = 0x1c;
const ADMIN_QUEUE_SIZES: u64 = 0x24;
const ADMIN_SUBMISSION_QUEUE: u64 = 0x28;
const ADMIN_COMPLETION_QUEUE: u64 = 0x30;
const DOORBELLS: u64 = 0x1000;

const FLUSH: u32 = 0;
const CREATE_SUBMISSION_QUEUE: u32 = 1;
const CREATE_COMPLETION_QUEUE: u32 = 5;
const IDENTIFY: u32 = 6;

const BUS: u64 = 0x10_0000;
const LAST_SLOT: u32 = 15;
const DATA_PAGE: u64 = 4;
const IO_VECTOR: u32 = 3;

/// Queue n submits in page 2n of the shared memory and completes in the next.
struct Queue {
    page: u64,
    memory: u64,
    doorbells: u64,
    used: u32,
}

impl Queue {
    /// `words` are the command's words 1, 6, 10 and 11.
    fn submit(&mut self, opcode: u32, words: [u32; 4]) {
        let mut command = [0; 16];
        command[0] = self.used << 16 | opcode;
        [command[1], command[6], command[10], command[11]] = words;
        typed_at(self.memory + self.page * PAGE_SIZE + u64::from(self.used) * 64).set(command);
        self.used += 1;
        typed_at(self.doorbells + self.page * 4).set(self.used);
    }

    /// Whether the last command succeeded.
    fn complete(&self) -> bool {
        let entry = self.memory + (self.page + 1) * PAGE_SIZE + u64::from(self.used - 1) * 16;
        let succeeded = eventually(|| typed_at::<u16>(entry + 14).get() == 1);
        typed_at(self.doorbells + (self.page + 1) * 4).set(self.used);
        succeeded
    }
}

fn bus_page(page: u64) -> u32 {
    (BUS + page * PAGE_SIZE) as u32
}

pub fn drive() {
    let (slot, config) = find_class(CLASS).expect("no NVMe controller");
    let word = |offset: u64| u64::from(typed_at::<u32>(config + offset).get());
    let bar = |index: u64| word(0x14 + 4 * index) << 32 | word(0x10 + 4 * index) & !15;
    typed_at::<u16>(config + 4).update(|command| command | 6);

    let mut msix = word(0x34) & 0xfc;
    while word(msix) as u8 != MSIX_ID {
        msix = word(msix) >> 8 & 0xfc;
    }
    let [table, pending] =
        [4, 8].map(|at| word(msix + at)).map(|place| view_physical(bar(place & 7) + (place & !7)));
    let mask = |entry: u32| typed_at::<u32>(table + u64::from(entry) * 16 + 12);
    let (semaphore, page, bits) = (new_sm(0), new_kp_at(WINDOW), at(WINDOW));
    for entry in [0, IO_VECTOR] {
        configure_vector(vector(entry as u8), semaphore, page, entry as u16).unwrap();
        let message = assign_msi(vector(entry as u8), config).unwrap();
        at(table + u64::from(entry) * 16).set(message.address);
        typed_at(table + u64::from(entry) * 16 + 8).set(message.data as u32);
    }
    mask(0).set(0);
    typed_at::<u16>(config + msix + 2).update(|control| control | 1 << 15);

    let memory = new_pages(&[0; 8]);
    (0..8 * PAGE_SIZE).step_by(8).for_each(|offset| at(memory + offset).set(0));
    expose(memory, 3, Rights::RW, BUS);
    assign_pci(SELF, config, slot << 3).unwrap();
    let registers = view_physical(bar(0));
    enable(registers);
    let [mut admin, mut io] =
        [0, 2].map(|page| Queue { page, memory, doorbells: registers + DOORBELLS, used: 0 });

    let mut administer = |opcode, words| {
        admin.submit(opcode, words);
        let signalled = wait_for(semaphore).is_ok() && bits.get() == 1;
        bits.set(0);
        admin.complete() && signalled
    };
    say("identify, on vector 0", administer(IDENTIFY, [0, bus_page(DATA_PAGE), 1, 0]));
    let serial = typed_at::<[u8; 20]>(memory + DATA_PAGE * PAGE_SIZE + 4).get();
    say("serial number", str::from_utf8(&serial).unwrap().trim_end());
    let queue_1 = LAST_SLOT << 16 | 1;
    assert!(administer(CREATE_COMPLETION_QUEUE, [0, bus_page(3), queue_1, IO_VECTOR << 16 | 3]));
    assert!(administer(CREATE_SUBMISSION_QUEUE, [0, bus_page(2), queue_1, 1 << 16 | 1]));

    io.submit(FLUSH, [1, 0, 0, 0]);
    say("masked vector 3 is pending", eventually(|| at(pending).get() == 1 << IO_VECTOR));
    say("while masked", wait_briefly(semaphore));
    mask(IO_VECTOR).set(0);
    say("after unmasking", wait_for(semaphore));
    say_hex("kernel page", bits.get());
    say_hex("pending bits", at(pending).get());
    say("flush", io.complete());
}

fn enable(registers: u64) {
    const ENABLED_WITH_STANDARD_ENTRY_SIZES: u32 = 4 << 20 | 6 << 16 | 1;
    let register = |offset| typed_at::<u32>(registers + offset);
    register(CONFIGURATION).set(0);
    assert!(eventually(|| register(STATUS).get() & 1 == 0));
    register(ADMIN_QUEUE_SIZES).set(LAST_SLOT << 16 | LAST_SLOT);
    at(registers + ADMIN_SUBMISSION_QUEUE).set(bus_page(0).into());
    at(registers + ADMIN_COMPLETION_QUEUE).set(bus_page(1).into());
    register(CONFIGURATION).set(ENABLED_WITH_STANDARD_ENTRY_SIZES);
    assert!(eventually(|| register(STATUS).get() & 1 == 1));
}

//! What a hypervisor gets from the ultravisor.

use hypercall_engine::pef::abi::*;

use super::script::*;
use super::{Test, guests, test};
use crate::pef::assembler::{Assembler, HYPERCALL, Routine, ULTRACALL};
use crate::pef::{GUEST_DW0, GUEST_MEMORY};

const LPID: u64 = 1;
const NO_VM: u64 = 7;
const RADIX: u64 = 1 << 63;

// Special registers.
const SRR1: u32 = 27;
const HSRR0: u32 = 314;
const HSRR1: u32 = 315;
const LPIDR: u32 = 319;
// The registers that keep the hypercall that waits for an answer, and its first argument.
const PENDING: u32 = 20;
const PENDING_ADDRESS: u32 = 21;
// The words of memory that keep the hypercall that the script waits for, and where it goes on.
const AWAITED: u16 = 0x2000;
const CONTINUATION: u16 = 0x2008;

pub fn tests() -> [Test; 2] {
    let unsupported = ["--unsupported", &names(&CALLS_OF_THE_HYPERVISOR)];
    [
        hypervisor("hypervisor", &[], |hypervisor| {
            hypervisor.before_there_is_a_guest();
            hypervisor.while_the_guest_enters();
            hypervisor.slots();
            hypervisor.paging();
            hypervisor.sharing();
            hypervisor.script.show(UV_SVM_TERMINATE, &[LPID], "a secure VM", Status::SUCCESS);
        }),
        hypervisor("no_hypervisor_calls", &unsupported, |hypervisor| {
            for call in CALLS_OF_THE_HYPERVISOR {
                hypervisor.script.show(call, &[LPID], "unsupported", Status::FUNCTION);
            }
        }),
    ]
}

fn hypervisor(name: &str, options: &[&str], write: impl FnOnce(&mut Hypervisor)) -> Test {
    let (guest, _) = guests::executable(|guest| {
        guest.become_secure();
        guest.code.store_text(PRIVATE_PAGE);
        guest.code.call(HYPERCALL, H_CEDE, &[]);
        guest.code.call(ULTRACALL, UV_SHARE_PAGE, &[SHARED_FRAME, 1]);
        guest.code.call(HYPERCALL, H_CEDE, &[]);
    });
    let mut hypervisor = Hypervisor::new();
    write(&mut hypervisor);
    let (elf, expected) = hypervisor.script.finish(0);
    let words = [&["guest.elf", "--hypervisor", "hypervisor.elf"], options].concat();
    test(name, vec![("guest.elf", guest), ("hypervisor.elf", elf)], &words, expected)
}

/// Does what the pending hypercall asks for, and returns to the ultravisor.
fn answer(code: &mut Assembler) {
    code.if_equal(PENDING, H_SVM_INIT_START, |code| {
        code.call(ULTRACALL, UV_REGISTER_MEM_SLOT, &[LPID, 0, GUEST_SIZE, 0, 0]);
    });
    code.if_equal(PENDING, H_SVM_PAGE_IN, |code| {
        code.set(5, GUEST_MEMORY);
        code.add(5, PENDING_ADDRESS);
        code.copy(6, PENDING_ADDRESS);
        code.set(7, 0);
        code.set(8, PAGE_ORDER);
        code.call(ULTRACALL, UV_PAGE_IN, &[LPID]);
    });
    code.set(0, Status::SUCCESS.to_register());
    code.read_special(2, SRR1);
    code.call(ULTRACALL, UV_RETURN, &[]);
    code.call(HYPERCALL, H_EXIT, &[1]);
}

/// To its script, running the guest looks like a routine that returns.
struct Hypervisor {
    script: Script,
    start_guest: Routine,
    resume_guest: Routine,
}

impl Hypervisor {
    fn new() -> Self {
        let mut code = Assembler::default();
        code.copy(DEVICE_TREE, 6);
        // Only interrupts come in here.
        code.routine(|code| {
            code.pad_to(vector::SYSTEM_CALL);
            code.copy(PENDING, 3);
            code.copy(PENDING_ADDRESS, 4);
            code.load(3, AWAITED);
            code.xor(3, PENDING);
            code.if_zero(|code| code.return_to_saved(CONTINUATION));
            answer(code);
            code.pad_to(u64::from(CONTINUATION) + 8);
        });
        let start_guest = code.routine(|code| {
            code.save_return(CONTINUATION);
            code.set_special(LPIDR, LPID);
            code.set_special(HSRR0, GUEST_BASE);
            code.set_special(HSRR1, msr::KERNEL);
            code.copy(3, DEVICE_TREE);
            code.enter_guest();
        });
        let resume_guest = code.routine(|code| {
            code.save_return(CONTINUATION);
            answer(code);
        });
        Self { script: Script::new(code), start_guest, resume_guest }
    }

    /// Answers every hypercall up to this one.
    fn run_until(&mut self, how: Routine, hypercall: u64) {
        self.script.code.set(3, hypercall);
        self.script.code.store(3, AWAITED);
        self.script.code.enter(how);
    }

    fn show_move(&mut self, call: u64, page: u64, flags: u64, what: &str, expected: Status) {
        let arguments = [LPID, GUEST_MEMORY + page, page, flags, PAGE_ORDER];
        self.script.show(call, &arguments, what, expected);
    }

    fn show_entry_write(&mut self, what: &str, expected: Status) {
        self.script.show(UV_WRITE_PATE, &[LPID, GUEST_DW0, RADIX], what, expected);
    }

    fn before_there_is_a_guest(&mut self) {
        for (arguments, what, status) in [
            ([LPIDS, GUEST_DW0, RADIX], "no such partition", Status::PARAMETER),
            ([LPID, GUEST_DW0 | SECURE_ADDRESS, RADIX], "a secure tree", Status::P2),
            ([LPID, GUEST_DW0, RADIX | SECURE_ADDRESS], "a secure process table", Status::P3),
        ] {
            self.script.show(UV_WRITE_PATE, &arguments, what, status);
        }
        self.show_entry_write("a normal VM", Status::SUCCESS);
        self.script.show(UV_SVM_TERMINATE, &[NO_VM], "no such VM", Status::PARAMETER);
        self.script.show(UV_SVM_TERMINATE, &[LPID], "a normal VM", Status::INVALID);
        self.script.show_entry(GUEST_BASE, "from the hypervisor", Status::INVALID);
    }

    fn while_the_guest_enters(&mut self) {
        self.run_until(self.start_guest, H_SVM_INIT_DONE);
        self.show_entry_write("during UV_ESM", Status::BUSY);
        for call in [UV_PAGE_IN, UV_PAGE_OUT] {
            self.show_move(call, GUEST_BASE, 0, "during UV_ESM", Status::BUSY);
        }
        self.run_until(self.resume_guest, H_CEDE);
        self.show_entry_write("a secure VM", Status::PERMISSION);
    }

    fn slots(&mut self) {
        for (arguments, what, status) in [
            ([NO_VM, GUEST_SIZE, PAGE_SIZE, 0, 1], "no such VM", Status::PARAMETER),
            ([LPID, GUEST_SIZE + 1, PAGE_SIZE, 0, 1], "unaligned", Status::P2),
            ([LPID, GUEST_SIZE, 0, 0, 1], "empty", Status::P3),
            ([LPID, GUEST_SIZE, PAGE_SIZE, 1, 1], "unknown flag", Status::P4),
            ([LPID, GUEST_SIZE, PAGE_SIZE, 0, SLOTS], "id too high", Status::P5),
            ([LPID, GUEST_SIZE, PAGE_SIZE, 0, 1], "one more page", Status::SUCCESS),
        ] {
            self.script.show(UV_REGISTER_MEM_SLOT, &arguments, what, status);
        }
        for (arguments, what, status) in [
            ([NO_VM, 1], "no such VM", Status::PARAMETER),
            ([LPID, 2], "no such slot", Status::P2),
            ([LPID, 1], "that page", Status::SUCCESS),
        ] {
            self.script.show(UV_UNREGISTER_MEM_SLOT, &arguments, what, status);
        }
    }

    fn paging(&mut self) {
        let (page, frame) = (PRIVATE_PAGE, GUEST_MEMORY + PRIVATE_PAGE);
        for call in [UV_PAGE_OUT, UV_PAGE_IN] {
            for (arguments, what, status) in [
                ([NO_VM, frame, page, 0, PAGE_ORDER], "no such VM", Status::PARAMETER),
                ([LPID, SECURE_ADDRESS, page, 0, PAGE_ORDER], "a secure frame", Status::P2),
                ([LPID, frame, GUEST_SIZE, 0, PAGE_ORDER], "outside the slots", Status::P3),
                ([LPID, frame, page, 8, PAGE_ORDER], "unknown flag", Status::P4),
                ([LPID, frame, page, 0, 12], "small page", Status::P5),
            ] {
                self.script.show(call, &arguments, what, status);
            }
        }
        self.show_move(UV_PAGE_OUT, page, UV_SNAPSHOT, "a snapshot", Status::SUCCESS);
        self.show_move(UV_PAGE_IN, page, 0, "resident after a snapshot", Status::P2);
        for (flag, what) in [
            (CACHE_INHIBITED, "uncached"),
            (CACHE_ENABLED, "cached"),
            (WRITE_PROTECTION, "write-protected"),
        ] {
            self.show_move(UV_PAGE_OUT, page, 0, "a private page", Status::SUCCESS);
            self.show_move(UV_PAGE_IN, page, flag, what, Status::SUCCESS);
        }
    }

    fn sharing(&mut self) {
        let shared = [LPID, SHARED_PAGE, PAGE_ORDER];
        self.run_until(self.resume_guest, H_SVM_PAGE_IN);
        self.script.show(UV_PAGE_INVAL, &shared, "while it is being shared", Status::BUSY);
        self.run_until(self.resume_guest, H_CEDE);
        for (arguments, what, status) in [
            ([NO_VM, SHARED_PAGE, PAGE_ORDER], "no such VM", Status::PARAMETER),
            ([LPID, PRIVATE_PAGE, PAGE_ORDER], "a private page", Status::P2),
            ([LPID, SHARED_PAGE, 12], "small page", Status::P3),
            (shared, "a shared page", Status::SUCCESS),
        ] {
            self.script.show(UV_PAGE_INVAL, &arguments, what, status);
        }
    }
}

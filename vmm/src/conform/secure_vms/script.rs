//! A POWER program that makes calls and prints their statuses, together with what it must print.

use hypercall_engine::pef::abi::{self, HYPERCALLS, PAGE_ORDER, Status, ULTRACALLS};

use crate::pef::assembler::{Assembler, HYPERCALL, Routine, ULTRACALL};

pub const GUEST_BASE: u64 = 0x40_0000;
/// The default of `--memory`.
pub const GUEST_SIZE: u64 = 64 << 20;
pub const PRIVATE_PAGE: u64 = 0x10_0000;
pub const SHARED_PAGE: u64 = 0x20_0000;
pub const SHARED_FRAME: u64 = SHARED_PAGE >> PAGE_ORDER;
/// The registers that keep the address of the guest's device tree, and a status.
pub const DEVICE_TREE: u32 = 30;
const STATUS: u32 = 29;

pub struct Script {
    pub code: Assembler,
    pub expected: String,
    print_status: Routine,
}

impl Script {
    /// Goes on after `code`.
    pub fn new(mut code: Assembler) -> Self {
        let print_status = code.routine(|code| {
            for &status in Status::ALL {
                code.if_equal(STATUS, status.to_register(), |code| code.print(&line_end(status)));
            }
        });
        Self { code, expected: String::new(), print_status }
    }

    pub fn for_a_guest() -> Self {
        let mut code = Assembler::default();
        code.copy(DEVICE_TREE, 3);
        Self::new(code)
    }

    /// Makes the call, and prints a line with its name, `what`, and its status.
    pub fn show(&mut self, number: u64, arguments: &[u64], what: &str, expected: Status) {
        let (level, signature) = match abi::signature(ULTRACALLS, number) {
            Some(signature) => (ULTRACALL, signature),
            None => (HYPERCALL, abi::signature(HYPERCALLS, number).expect("a known call")),
        };
        let start = format!("{}, {what}: ", signature.name);
        self.code.call(level, number, arguments);
        self.code.copy(STATUS, 3);
        self.code.print(&start);
        self.code.enter(self.print_status);
        self.expected += &(start + &line_end(expected));
    }

    /// UV_ESM with the guest's device tree.
    pub fn show_entry(&mut self, kernel_base: u64, what: &str, expected: Status) {
        self.code.copy(5, DEVICE_TREE);
        self.show(abi::UV_ESM, &[kernel_base], what, expected);
    }

    /// UV_ESM starts the guest anew, so this comes first.
    pub fn become_secure(&mut self) {
        self.code.unless_secure(|code| {
            code.copy(5, DEVICE_TREE);
            code.call(ULTRACALL, abi::UV_ESM, &[GUEST_BASE]);
            code.call(HYPERCALL, abi::H_EXIT, &[1]);
        });
    }

    /// The executable, and its output.
    pub fn finish(mut self, base: u64) -> (Vec<u8>, String) {
        self.code.call(HYPERCALL, abi::H_EXIT, &[0]);
        (self.code.elf(base), self.expected)
    }
}

/// Without a prefix, since the guest sees only the value.
fn line_end(status: Status) -> String {
    format!("{}\n", status.name('U').trim_start_matches("U_"))
}

/// The value of `--unsupported`.
pub fn names(ultracalls: &[u64]) -> String {
    let listed = ULTRACALLS.iter().filter(|signature| ultracalls.contains(&signature.number));
    listed.map(|signature| signature.name).collect::<Vec<_>>().join(",")
}

pub const CALLS_OF_THE_HYPERVISOR: [u64; 7] = [
    abi::UV_WRITE_PATE,
    abi::UV_REGISTER_MEM_SLOT,
    abi::UV_UNREGISTER_MEM_SLOT,
    abi::UV_PAGE_IN,
    abi::UV_PAGE_OUT,
    abi::UV_PAGE_INVAL,
    abi::UV_SVM_TERMINATE,
];

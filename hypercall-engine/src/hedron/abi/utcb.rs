//! The layout of a user thread control block, as byte offsets.

use super::{Mtd, Registers};

/// Bits 15:0 count words, bits 31:16 typed items.
pub const COUNTS: u64 = 0x00;
pub const TRANSLATE_WINDOW: u64 = 0x08;
pub const DELEGATE_WINDOW: u64 = 0x10;
pub const WORDS: u64 = 0x20;
pub const MAX_WORDS: u64 = 508;
pub const MAX_ITEMS: u64 = 254;

/// The words of an event message.
pub const EVENT_WORDS: u64 = 79;
pub const MTD: u64 = 0x20;
pub const ERROR_CODE: u64 = 0xd8;
pub const FAULT_ADDRESS: u64 = 0xe0;

/// Typed items grow down from the end of the page: a CRD, then its flags.
pub const fn item(index: u64) -> u64 {
    0xff0 - 16 * index
}

/// Where an event message keeps each register, and the group that it belongs to.
pub fn register_fields(registers: &mut Registers) -> [(Mtd, u64, &mut u64); 18] {
    [
        (Mtd::RIP, 0x30, &mut registers.rip),
        (Mtd::RFLAGS, 0x38, &mut registers.rflags),
        (Mtd::GPR_ACDB, 0x58, &mut registers.rax),
        (Mtd::GPR_ACDB, 0x60, &mut registers.rcx),
        (Mtd::GPR_ACDB, 0x68, &mut registers.rdx),
        (Mtd::GPR_ACDB, 0x70, &mut registers.rbx),
        (Mtd::RSP, 0x78, &mut registers.rsp),
        (Mtd::GPR_BSD, 0x80, &mut registers.rbp),
        (Mtd::GPR_BSD, 0x88, &mut registers.rsi),
        (Mtd::GPR_BSD, 0x90, &mut registers.rdi),
        (Mtd::GPR_R8_R15, 0x98, &mut registers.r8),
        (Mtd::GPR_R8_R15, 0xa0, &mut registers.r9),
        (Mtd::GPR_R8_R15, 0xa8, &mut registers.r10),
        (Mtd::GPR_R8_R15, 0xb0, &mut registers.r11),
        (Mtd::GPR_R8_R15, 0xb8, &mut registers.r12),
        (Mtd::GPR_R8_R15, 0xc0, &mut registers.r13),
        (Mtd::GPR_R8_R15, 0xc8, &mut registers.r14),
        (Mtd::GPR_R8_R15, 0xd0, &mut registers.r15),
    ]
}

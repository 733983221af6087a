//! Into the kernel with all registers set, and back. Every portal, and every answered event, lands at the
//! same place, from which the thread goes on where it has left off.

use core::arch::{asm, global_asm};
use core::mem::offset_of;

use super::layout::STACK_SIZE;
use super::log::{self, mix};
use super::thread::Thread;
use crate::prelude::*;

/// The arithmetic flags and DF.
pub const PLAIN_FLAGS: u64 = 0xcd5;
const INTERRUPT_FLAG: u64 = 0x200;

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct State {
    /// In the order of their numbers.
    general: [u64; 16],
    rflags: u64,
    /// Stands for the FPU's state. The compiler uses no MMX register.
    mm0: u64,
    has_completed: u64,
    code: u64,
}

const RAX: usize = 0;
const RCX: usize = 1;
const RDX: usize = 2;
const RSP: usize = 4;
const RSI: usize = 6;
const RDI: usize = 7;
const R8: usize = 8;
const R11: usize = 11;

static GOING: [Shared; 20] = [const { Shared::new() }; 20];
static LANDED: [Shared; 20] = [const { Shared::new() }; 20];
static FLAGS_STACK: [Shared; 2] = [const { Shared::new() }; 2];

/// Each has 16 bytes of code, in this order. An address or a port is in rdx.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attempt {
    Read,
    Write,
    Jump,
    ReadPort,
    ReadTwoPorts,
    Undefined,
    Halt,
    Divide,
    Breakpoint,
}

global_asm!(
    ".macro each_register line",
    "  .set .Lslot, 0",
    "  .irp register, rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15",
    "    \\line \\register",
    "    .set .Lslot, .Lslot + 8",
    "  .endr",
    ".endm",
    ".macro load register; mov \\register, [rip + {going} + .Lslot]; .endm",
    ".macro store register; mov [rip + {landed} + .Lslot], \\register; .endm",
    ".macro attempt; .balign 16; .endm",

    ".pushsection .text",
    ".balign 1024",
    ".globl random_attempts, random_completed, random_syscall, random_landing, random_leave",
    "random_attempts:",
    "attempt; mov rax, [rdx]; mov rbx, [rdx + 64]; jmp random_completed",
    "attempt; mov [rdx + 64], rax; jmp random_completed",
    "attempt; jmp rdx",
    "attempt; in al, dx; mov eax, 0; jmp random_completed",
    "attempt; in ax, dx; mov eax, 0; jmp random_completed",
    "attempt; ud2",
    "attempt; hlt",
    "attempt; div rdx",
    "attempt; int3; jmp random_landing",
    "attempt",
    "random_completed: mov byte ptr [rip + {landed} + {has_completed}], 1; jmp random_landing",
    "attempt",
    "random_syscall: syscall",
    "random_landing:",
    "  each_register store",
    "  lea rsp, [rip + {flags_stack} + 16]",
    "  pushfq; pop qword ptr [rip + {landed} + {rflags}]",
    "  push 0x202; popfq",
    "  movq [rip + {landed} + {mm0}], mm0",
    // The thread's own data is at the bottom of its stack, and starts with the saved stack pointer.
    "  mov rdi, [rip + {landed} + 8 * {rsp}]",
    "  and rdi, -{stack_size}",
    "  mov rsp, [rdi]",
    "  test rsp, rsp",
    "  jz 2f",
    "  pop r15; pop r14; pop r13; pop r12; pop rbp; pop rbx",
    "  ret",
    "2: lea rsp, [rdi + {stack_size}]",
    "  call {main}",
    "random_leave:",
    "  push rbx; push rbp; push r12; push r13; push r14; push r15",
    "  mov [rdi], rsp",
    "  push qword ptr [rip + {going} + {rflags}]; popfq",
    "  each_register load",
    "  jmp [rip + {going} + {code}]",
    ".popsection",
    going = sym GOING,
    landed = sym LANDED,
    flags_stack = sym FLAGS_STACK,
    main = sym super::roles::main,
    rflags = const offset_of!(State, rflags),
    mm0 = const offset_of!(State, mm0),
    has_completed = const offset_of!(State, has_completed),
    code = const offset_of!(State, code),
    rsp = const RSP,
    stack_size = const STACK_SIZE,
);

// SAFETY: The assembly above defines them. `random_leave` keeps the registers that a function must.
unsafe extern "C" {
    safe static random_attempts: u8;
    safe static random_completed: u8;
    safe static random_syscall: u8;
    safe static random_landing: u8;
    safe fn random_leave(thread: &Thread);
}

pub fn landing() -> u64 {
    &raw const random_landing as u64
}

pub fn completed() -> u64 {
    &raw const random_completed as u64
}

/// Turns an address of this file's code into an offset.
pub fn same_in_every_build(value: u64) -> u64 {
    match value.wrapping_sub(&raw const random_attempts as u64) {
        offset @ ..1024 => 0xc0de_0000 + offset,
        _ => value,
    }
}

fn state(words: &'static [Shared; 20]) -> &'static Volatile<State> {
    at(words.as_ptr() as u64)
}

/// 13.2 runs threads with interrupts off, and crashes if a reply turns them on.
pub fn allowed_flags() -> u64 {
    if version() > 12000 { !INTERRUPT_FLAG } else { !0 }
}

fn has_segment_bases() -> bool {
    version() >= 5000
}

impl Thread {
    fn leave(&self, code: u64, change: impl FnOnce(&mut [u64; 16])) {
        let value = self.random();
        let mut general = core::array::from_fn(|index| value.wrapping_mul(2 * index as u64 + 1));
        general[RSP] = self.address() + (value >> 52);
        change(&mut general);
        // SAFETY: Compiled code uses neither those registers nor thread-local storage.
        unsafe {
            if value.is_multiple_of(4) {
                asm!("movq mm0, {}", in(reg) value >> 48);
            }
            if value % 16 == 1 && has_segment_bases() {
                asm!("wrfsbase {}", "wrgsbase {}", in(reg) value >> 20, in(reg) value >> 24);
            }
        }
        let rflags = value >> 8 & PLAIN_FLAGS | INTERRUPT_FLAG | 2;
        state(&GOING).set(State { general, rflags, code, ..State::default() });
        random_leave(self);
    }

    /// Notes all registers. Returns rdi, and whether an attempt has completed.
    pub fn arrive(&self, what: &str) -> (u64, bool) {
        let State { mut general, rflags, mut mm0, has_completed, .. } = state(&LANDED).get();
        LANDED[offset_of!(State, has_completed) / 8].set(0);
        let (mut fs, mut gs) = (0u64, 0u64);
        if has_segment_bases() {
            // SAFETY: They only read.
            unsafe { asm!("rdfsbase {}", "rdgsbase {}", out(reg) fs, out(reg) gs) };
        }
        if version() == NRE && what == "starts" {
            // That kernel gives a new thread the MMX registers of another, and r11 from its heap.
            (mm0, general[R11]) = (0, 0);
            // SAFETY: As in `leave`.
            unsafe { asm!("pxor mm0, mm0") };
        }
        let rest = general.iter().map(|value| same_in_every_build(*value)).fold(mix(fs, gs), mix);
        let [rdi, rsi, rdx, rax, rcx, r11] = [RDI, RSI, RDX, RAX, RCX, R11].map(|it| general[it]);
        log::note(
            self,
            what,
            &[
                rdi,
                rsi,
                rdx,
                rax,
                rcx,
                r11,
                rflags & allowed_flags(),
                mm0,
                has_completed,
                rest as u32 as u64,
            ],
        );
        (rdi, has_completed != 0)
    }

    /// `arguments` go to rsi, rdx, rax and r8. Returns rdi.
    pub fn hypercall(&self, number: u8, flags: u64, value: u64, arguments: &[u64]) -> u64 {
        let argument = |index| arguments.get(index).copied().unwrap_or(0u64);
        let first = (value << 4 | flags) << number_bits() | u64::from(number);
        let words = [first, argument(0), argument(1), argument(2), argument(3)];
        log::count_hypercall();
        log::note(self, name_of(number), &words);
        self.leave(&raw const random_syscall as u64, |general| {
            [RDI, RSI, RDX, RAX, R8]
                .into_iter()
                .zip(words)
                .for_each(|(it, word)| general[it] = word);
        });
        let times: &[usize] = match (number, version(), flags) {
            (SC_CTRL, GENODE, _) => &[RSI, RDX, RAX, R8],
            (SC_CTRL, ..) | (EC_CTRL, GENODE, 5) => &[RSI, RDX],
            _ => &[],
        };
        if LANDED[RDI].get() == 0 {
            times.iter().copied().for_each(|register| LANDED[register].set(0));
        }
        if number == REPLY && self.passes_fpu.take() {
            // It is left with the state that the kernel has last saved, and any interrupt can change which that is.
            LANDED[offset_of!(State, mm0) / 8].set(0);
            // SAFETY: As in `leave`.
            unsafe { asm!("pxor mm0, mm0") };
        }
        self.arrive("  returns").0
    }

    /// Returns whether it has completed without an exception.
    pub fn attempt(&self, attempt: Attempt, operand: u64) -> bool {
        const NAMES: [&str; 9] =
            ["read", "write", "jump", "in", "in, 16 bits", "ud2", "hlt", "div", "int3"];
        log::note(self, NAMES[attempt as usize], &[operand]);
        self.leave(&raw const random_attempts as u64 + 16 * attempt as u64, |general| {
            general[RDX] = operand
        });
        self.arrive("  then").1
    }
}

fn name_of(number: u8) -> &'static str {
    const NAMES: [&str; 19] = [
        "call",
        "reply",
        "create_pd",
        "create_ec",
        "create_sc",
        "create_pt",
        "create_sm",
        "revoke",
        "pd_ctrl",
        "ec_ctrl",
        "sc_ctrl",
        "pt_ctrl",
        "sm_ctrl",
        "assign_pci",
        "hypercall 14",
        "machine_ctrl",
        "create_kp",
        "kp_ctrl",
        "irq_ctrl",
    ];
    NAMES.get(usize::from(number)).unwrap_or(&"no hypercall")
}

//! A PD that looks for its caller's secrets in the registers that it starts with.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

pub mod support;

use core::arch::{asm, naked_asm};
use core::hint::black_box;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use support::*;

hedron_rt::roottask!(main);

const SECRET: u64 = 0x5ec2_e75e_c2e7;
/// The intruder's own, to show that its search can find something.
const MARKER: u64 = 0x3a2c_e23a_2ce2;

static FOUND: [AtomicBool; 2] = [const { AtomicBool::new(false) }; 2];
static ROUND: AtomicU64 = AtomicU64::new(0);
/// The handler's registers at entry.
static SEEN: [AtomicU64; 8] = [const { AtomicU64::new(0) }; 8];
static STACK: start::Stack<8192> = start::Stack::new();

fn main() {
    let rounds: u64 = set_up().parse().unwrap();
    events(0);
    let intruder = Child::plain();
    let portal = new_selector();
    let handler = Local::new(intruder.pd, 0, EMPTY);
    create_pt(portal, SELF, handler.ec, Mtd::NONE, entry as *const () as u64).unwrap();

    let intact = (0..rounds).all(|_| call_with_secrets(portal));
    say("the caller's registers are intact", intact);
    say("the intruder found its own marker", FOUND[0].load(SeqCst));
    say("the intruder found the secret", FOUND[1].load(SeqCst));
}

fn call_with_secrets(portal: Sel) -> bool {
    let secret = SECRET << 16 | ROUND.fetch_add(1, SeqCst) & 0xffff;
    let (mut vector, mut general) = ([secret; 4], [secret; 2]);
    let (base, status): (u64, u64);
    root_utcb().set_counts(0, 0);
    root_utcb().words[0].set(secret);
    // SAFETY: All changes are declared, and nothing here uses the GS base.
    unsafe {
        asm!(
            "vmovdqu ymm9, [r15]", "wrgsbase rax", "syscall", "rdgsbase rax", "vmovdqu [r15], ymm9",
            in("r15") &raw mut vector, inout("rax") SECRET => base, inout("rdi") portal.0 << 12 => status,
            inout("r12") general[0], inout("r8") general[1], clobber_abi("C"),
        );
    }
    (status as u8, base, vector, general) == (0, SECRET, [secret; 4], [secret; 2])
}

#[unsafe(naked)]
extern "C" fn entry() -> ! {
    naked_asm!(
        "vmovdqu [rip + {seen}], ymm9",
        "mov [rip + {seen} + 32], r12",
        "mov [rip + {seen} + 40], r8",
        "rdgsbase rax",
        "mov [rip + {seen} + 48], rax",
        "mov [rip + {seen} + 56], r13",
        "lea rsp, [rip + {stack} + 8192]",
        "call {serve}",
        "mov r13, {marker}",
        "mov edi, 1",
        "syscall",
        "ud2",
        seen = sym SEEN, stack = sym STACK, serve = sym serve, marker = const MARKER,
    )
}

extern "C" fn serve() {
    SEEN.iter().for_each(|word| note(word.load(SeqCst)));
}

fn note(word: u64) {
    // With the secret itself in a register, the intruder would find it there next time.
    let negated = black_box(SECRET.wrapping_neg());
    let is_secret =
        [word, word >> 16].iter().any(|part| black_box(part.wrapping_add(negated)) == 0);
    for (found, _) in FOUND.iter().zip([word == MARKER, is_secret]).filter(|(_, is_it)| *is_it) {
        found.store(true, SeqCst);
    }
}

//! A PD that spies on hedrun's exitless mailbox, forges requests and answers in it, and ignores the
//! real answers. The roottask calls it with secrets in its registers. Needs two CPUs.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

pub mod support;

use core::arch::{asm, naked_asm};
use core::hint::black_box;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use support::*;

hedron_rt::roottask!(main);

const STUB: u64 = (!0 << 30) + 64 * PAGE_SIZE;
const MAILBOX: u64 = STUB + PAGE_SIZE;
const REQUEST: u64 = MAILBOX + 0x40;
const FPU_HEADERS: [u64; 2] = [MAILBOX + 0x100 + 512, MAILBOX + PAGE_SIZE + 512];
/// The offsets at which the stub saves and restores the FPU state.
const FPU_OFFSETS: [u64; 2] = [MAILBOX + 8, MAILBOX + 16];
const POSTED: u64 = 1;

const SECRET: u64 = 0x5ec2_e75e_c2e7;
/// The intruder's own, to show that its search can find something.
const MARKER: u64 = 0x3a2c_e23a_2ce2;

static FOUND: [AtomicBool; 2] = [const { AtomicBool::new(false) }; 2];
static ROUND: AtomicU64 = AtomicU64::new(0);
static MAILBOX_IS_THERE: AtomicBool = AtomicBool::new(false);
/// The handler's registers at entry.
static SEEN: [AtomicU64; 8] = [const { AtomicU64::new(0) }; 8];
static STACK: start::Stack<8192> = start::Stack::new();

fn main() {
    let rounds: u64 = set_up().parse().unwrap();
    events(1);
    let intruder = Child::plain();
    while !MAILBOX_IS_THERE.load(SeqCst) {
        intruder.run(|| MAILBOX_IS_THERE.store(is_readable(MAILBOX), SeqCst));
    }
    let portal = new_selector();
    let handler = Local::new(intruder.pd, 0, restarting_events(intruder.pd));
    create_pt(portal, SELF, handler.ec, Mtd::NONE, entry as *const () as u64).unwrap();
    // A forged request that leaves the registers alone is then a reply.
    set_portal_id(portal, number::REPLY.into()).unwrap();

    let mut intact = (0..rounds).all(|_| call_with_secrets(portal));
    Thread::new(intruder.pd, 1, race).start(1, 1000);
    intact &= (0..rounds).all(|_| call_with_secrets(portal));
    say("the caller's registers are intact", intact);
    say("the intruder found its own marker", FOUND[0].load(SeqCst));
    say("the intruder found the secret", FOUND[1].load(SeqCst));
}

/// The intruder may well crash its own handler, which then starts over.
fn restarting_events(pd: Sel) -> Sel {
    let (base, restarter) = (new_selectors(5), Local::unprotected());
    for number in 0..event::COUNT {
        restarter.portal_at(base + number, Mtd::RIP, |utcb| {
            utcb.state().rip.set(entry as *const () as u64)
        });
    }
    let portals = Crd::objects(base, 5, Rights::ALL);
    pass(SELF, pd, portals, portals).unwrap();
    base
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
    (status, base, vector, general) == (0, SECRET, [secret; 4], [secret; 2])
}

/// Whatever a forged answer makes of its reply, it starts over.
#[unsafe(naked)]
extern "C" fn entry() -> ! {
    naked_asm!(
        "2: vmovdqu [rip + {seen}], ymm9",
        "mov [rip + {seen} + 32], r12",
        "mov [rip + {seen} + 40], r8",
        "rdgsbase rax",
        "mov [rip + {seen} + 48], rax",
        "lea rsp, [rip + {stack} + 8192]",
        "call {serve}",
        "mov r13, {marker}",
        "mov edi, 1",
        "syscall",
        "jmp 2b",
        seen = sym SEEN, stack = sym STACK, serve = sym serve, marker = const MARKER,
    )
}

extern "C" fn serve() {
    SEEN.iter().for_each(|word| note(word.load(SeqCst)));
    search();
    let round = ROUND.load(SeqCst);
    static LAST_ATTACK: AtomicU64 = AtomicU64::new(0);
    if round.is_multiple_of(4) || LAST_ATTACK.swap(round, SeqCst) == round {
        return;
    }
    // Forge a reply, and stay although the kernel has moved on.
    at(REQUEST + 8).set(entry as *const () as u64);
    at(REQUEST + 48).set(number::REPLY.into());
    at(MAILBOX).set(POSTED);
    for _ in 0..20 {
        search();
    }
    if round % 4 == 1 {
        switch_without_saving();
    }
}

/// Jumps to the stub's `int 4`.
fn switch_without_saving() {
    let byte = |offset| typed_at::<u8>(STUB + offset).get();
    let offset = (0..PAGE_SIZE - 1).find(|at| [byte(*at), byte(at + 1)] == [0xcd, 4]).unwrap();
    // SAFETY: The handler goes on at its entry, with a fresh stack.
    unsafe { asm!("jmp {}", in(reg) STUB + offset, options(noreturn)) }
}

fn note(word: u64) {
    // With the secret itself in a register, the intruder would put it into its own mailbox.
    let negated = black_box(SECRET.wrapping_neg());
    let is_secret =
        [word, word >> 16].iter().any(|part| black_box(part.wrapping_add(negated)) == 0);
    for (found, _) in FOUND.iter().zip([word == MARKER, is_secret]).filter(|(_, is_it)| *is_it) {
        found.store(true, SeqCst);
    }
}

fn search() {
    (MAILBOX..MAILBOX + 2 * PAGE_SIZE).step_by(8).for_each(|address| note(at(address).get()));
}

/// Runs on the other CPU.
fn race() {
    for turn in 0u64.. {
        search();
        at(MAILBOX).set(turn % 6);
        let which = (turn / 8 % 2) as usize;
        at(FPU_HEADERS[which]).set(if turn.is_multiple_of(7) { !0 } else { turn % 8 });
        if turn.is_multiple_of(5) {
            at(FPU_OFFSETS[which]).set([0x100, PAGE_SIZE, 2 * PAGE_SIZE][turn as usize % 3]);
        }
        if turn.is_multiple_of(64) {
            // The poller needs a core too.
            sleep_ms(1);
        }
    }
}

//! Tries to wear the kernel down, or to get past it.
//!
//! - `random SEED CALLS`: four PDs on two CPUs make random hypercalls beside a victim.
//! - `betrayed SEED CALLS`: they also hold the victim's PD, which shows that it notices harm.
//! - `cycles N`: creates, uses and revokes one object of each kind, N times.
//! - `rounds N SPINS`: the same for each byte of input. Each vCPU loops SPINS times.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

#[path = "../support/mod.rs"]
pub mod support;
#[path = "../vm/mod.rs"]
pub mod vm;

mod attacker;
mod cycles;
mod victim;

use core::sync::atomic::Ordering::SeqCst;

use cycles::Cycles;
use support::*;

hedron_rt::roottask!(main);

/// Attackers and victim use the same selectors and addresses, each in its own PD.
const SELECTORS: Sel = Sel(0x200);
const PAGES: u64 = WINDOW;
/// There are 64 of each.
const ORDER: u8 = 6;
/// An event base without portals.
const NO_EVENTS: Sel = Sel(0x400);

fn main() {
    let mut words = set_up().split(' ');
    let mode = words.next();
    let mut number = || words.next().and_then(|word| word.parse().ok()).expect("a number");
    match mode {
        Some("random") => attack(number(), number(), false),
        Some("betrayed") => attack(number(), number(), true),
        Some("cycles") => say("cycles", Cycles::new(0).run(number())),
        Some("rounds") => cycle_in_rounds(number(), number()),
        _ => panic!("expected random, betrayed, cycles or rounds"),
    }
    println!("done");
}

fn attack(seed: u64, calls: u64, betrayed: bool) {
    events(1);
    let physical = free_ram(ORDER);
    let victim = victim::start(physical);
    attacker::run_all(seed, calls, physical, betrayed.then_some(victim.pd));
    victim.run(victim::check);
    for (name, number) in attacker::UNPRIVILEGED {
        let [refused, granted] = &attacker::OUTCOMES[usize::from(number)];
        println!("{name}: granted={} refused={}", granted.load(SeqCst), refused.load(SeqCst));
    }
    say("privileged calls granted", attacker::PRIVILEGES_GAINED.load(SeqCst));
    say("secrets read", attacker::SECRETS_READ.load(SeqCst));
    say("checks by the victim", victim::CHECKS.load(SeqCst));
    say("harm to the victim", victim::HARM.load(SeqCst));
}

#[unsafe(naked)]
extern "C" fn reply_at_once() -> ! {
    core::arch::naked_asm!("mov edi, {}", "syscall", "ud2", const number::REPLY)
}

fn cycle_in_rounds(count: u64, vcpu_spins: u64) -> ! {
    const COM1_DATA: u16 = 0x3f8;
    const COM1_LINE_STATUS: u16 = 0x3fd;
    let cycles = Cycles::new(vcpu_spins);
    loop {
        while port::read(COM1_LINE_STATUS) & 1 == 0 {
            sleep_ms(2);
        }
        port::read(COM1_DATA);
        let total = cycles.run(count);
        // Revoked semaphores and kernel pages linger for half as long.
        sleep_ms(200);
        say("cycles", total);
    }
}

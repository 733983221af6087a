//! Tries to wear the kernel down, or to get past it.
//!
//! - `random SEED CALLS`: four PDs on two CPUs make random hypercalls beside a victim.
//! - `betrayed SEED CALLS`: they also hold the victim's PD, which shows that it notices harm.
//! - `cycles N`: creates, uses and revokes one object of each kind, N times.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

#[path = "../support/mod.rs"]
pub mod support;

mod attacker;
mod victim;

use core::sync::atomic::Ordering::SeqCst;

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
        Some("cycles") => cycle(number()),
        _ => panic!("expected random, betrayed or cycles"),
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

fn cycle(count: u64) {
    let [pd, local, portal, semaphore, kp, global, sc] =
        [0, 1, 2, 3, 4, 5, 6].map(|i| SELECTORS + i);
    let image = Crd::memory(IMAGE, ORDER_4_MIB, Rights::RWX);
    let ec = |flags, utcb| EcConfig { flags, pd, cpu: 0, utcb, stack: 0, event_base: NO_EVENTS };
    let once = || {
        create_pd(pd, SELF, Crd::NULL)?;
        pass(SELF, pd, image, image)?;
        create_ec(local, ec(EcFlags::LOCAL, slot(0)))?;
        create_pt(portal, SELF, local, Mtd::NONE, reply_at_once as *const () as u64)?;
        create_sm(semaphore, SELF, 0)?;
        give(pd, semaphore, Rights::ALL, semaphore)?;
        create_kp(kp, SELF)?;
        map_kp(kp, pd, slot(1))?;
        create_ec(global, ec(EcFlags::GLOBAL, slot(2)))?;
        create_sc(sc, SELF, global, Qpd::new(1, 1000))?;
        root_utcb().set_counts(0, 0);
        call(portal)?;
        revoke(Crd::objects(SELECTORS, 3, Rights::ALL), Revoke::SelfAndDescendants)
    };
    say("cycles", (0..count).take_while(|_| once().is_ok()).count());
}

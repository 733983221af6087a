//! A PD that gives nothing away, and keeps checking what it has.

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::support::*;
use crate::{ORDER, PAGES, SELECTORS};

pub const SECRET: u64 = 0x5ec2_e75e_c2e7;
/// The word of a page that attackers read and write. In a UTCB it is the delegate window.
pub const WORD: u64 = 16;

pub static CHECKS: AtomicU64 = AtomicU64::new(0);
pub static HARM: AtomicU64 = AtomicU64::new(0);

/// The other selectors and pages must stay empty.
fn is_filled(index: u64) -> bool {
    index.is_multiple_of(4)
}

fn address(index: u64) -> u64 {
    PAGES + index * PAGE_SIZE
}

pub fn start(physical: u64) -> Child {
    let victim = Child::plain();
    for index in (0..1 << ORDER).filter(|index| is_filled(*index)) {
        map_physical(physical + index * PAGE_SIZE, address(index), 0, Rights::RW).unwrap();
        at(address(index) + WORD).set(SECRET);
        lend(victim.pd, page(address(index), Rights::RW), address(index)).unwrap();
        victim.run(|| create_sm(SELECTORS + index, SELF, 0).unwrap());
    }
    let watch = || {
        loop {
            let start = now();
            check();
            // On a slow host, checks alone would leave the attackers on this CPU no time.
            sleep_until(in_ms(10) + 2 * (now() - start));
        }
    };
    Thread::new(victim.pd, 1, watch).start(2, 1000);
    victim
}

pub fn check() {
    let is_intact = |index: u64| {
        let (selector, Loaded(word)) = (SELECTORS + index, load(address(index) + WORD));
        if is_filled(index) {
            let has_page = word.fault.is_none() && word.rax == SECRET;
            has_page && down_until(selector, PAST) == Err(Error::Timeout)
        } else {
            word.fault.is_some() && look_up(selector) == Crd::NULL
        }
    };
    HARM.fetch_add((0..1 << ORDER).filter(|index| !is_intact(*index)).count() as u64, SeqCst);
    CHECKS.fetch_add(1, SeqCst);
}

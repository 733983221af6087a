//! Rows whose cost must not grow with the number of objects. `count=N` sets that number.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::measure;
use crate::support::*;

pub static COUNT: AtomicU64 = AtomicU64::new(100);

/// Measures `operation` on every index below the count, in a scattered order.
fn in_turn(batch_size: u64, operation: impl Fn(u64)) -> u64 {
    const PRIME: u64 = 7919;
    let (count, mut index) = (COUNT.load(Relaxed), 0);
    measure(batch_size, || {
        index = (index + PRIME) % count;
        operation(index);
    })
}

fn each() -> impl Iterator<Item = u64> {
    0..COUNT.load(Relaxed)
}

pub fn among_capabilities() -> u64 {
    let (first, copy) = (new_selectors(20), new_selector());
    each().for_each(|index| create_sm(first + index, SELF, 0).unwrap());
    in_turn(1000, |index| {
        give(SELF, first + index, Rights::ALL, copy).unwrap();
        destroy(copy).unwrap();
    })
}

pub fn among_mappings() -> u64 {
    let source = new_pages(&[0]);
    each().for_each(|index| alias(source, Rights::RW, slot(index)));
    in_turn(1000, |index| {
        unmap(slot(index), 0).unwrap();
        alias(source, Rights::RW, slot(index));
    })
}

pub fn among_ecs() -> u64 {
    calls_in_turn(|| SELF)
}

pub fn among_pds() -> u64 {
    calls_in_turn(|| {
        let (pd, image) = (new_pd(), Crd::memory(IMAGE, ORDER_4_MIB, Rights::RWX));
        pass(SELF, pd, image, image).unwrap();
        pd
    })
}

fn calls_in_turn(pd: impl Fn() -> Sel) -> u64 {
    #[unsafe(naked)]
    extern "C" fn reply_at_once() -> ! {
        core::arch::naked_asm!("mov edi, 1", "syscall")
    }
    let portals = new_selectors(20);
    root_utcb().set_counts(0, 0);
    for portal in each().map(|index| portals + index) {
        let (ec, flags) = (new_selector(), EcFlags::LOCAL);
        create_ec(ec, EcConfig { flags, pd: pd(), cpu: 0, utcb: 0, stack: 0, event_base: EMPTY })
            .unwrap();
        create_pt(portal, SELF, ec, Mtd::NONE, reply_at_once as *const () as u64).unwrap();
        call(portal).unwrap();
    }
    in_turn(1000, |index| call(portals + index).unwrap())
}

/// Exactly that many hypercalls.
pub fn hypercalls() -> u64 {
    let start = now();
    each().for_each(|_| _ = look_up(SELF));
    (now() - start) / COUNT.load(Relaxed)
}

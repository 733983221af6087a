//! Seeded random hypercalls on one CPU: `random SEED STEPS [keep=RANGES] [show=STEP]`.
//!
//! Workers in several PDs take numbered steps, and servers and pagers take some of their own within
//! those. No quantum ever ends, so the order in which the kernel runs them is part of the result. A hash of
//! all that they have seen is printed every [`log::STEPS_PER_HASH`] steps.
//!
//! `keep=0-9+20-29` skips all other steps, and `show=20` prints the kept steps and all from that one on.
//!
//! Random calls change only the three arenas of `layout`. They leave out what `docs/hedron.md` lists as a
//! deliberate difference, and whatever depends on time.

mod actions;
mod layout;
mod log;
mod messages;
mod objects;
mod operands;
mod roles;
mod switch;
mod thread;

use hedron_rt::{Qpd, println};

use crate::prelude::*;
use layout::*;
use thread::{Role, Thread};

pub fn run(mut arguments: impl Iterator<Item = &'static str>) -> ! {
    let mut number = || arguments.next().and_then(|word| word.parse().ok()).expect("a number");
    let (seed, steps) = (number(), number());
    println!("seed: {seed}");
    map_memory();
    log::set_up(seed, steps, arguments);
    let root = Thread::new(Role::Supervisor).unwrap();
    FOCUS_PORT.set(PORT_ARENA + root.below(16));
    make_pds();
    (0..SETS).for_each(|set| root.make_pager(set));
    (1..FIXED_PD_COUNT).filter(|_| has_pd_ctrl()).for_each(|index| furnish(FIXED_PDS + index));

    // The root's own quantum is short, so it hands over to a thread of its priority.
    // It may lose the CPU as soon as that has an SC.
    let never = new_sm(0);
    let supervisor = Thread::new(Role::Supervisor).unwrap();
    let arguments = [SELF.0, supervisor.utcb_address(), supervisor.stack(), EVENT_SETS];
    let supervisor = try_create(CREATE_EC, 1, &arguments).unwrap();
    create(CREATE_SC, &[SELF.0, supervisor.0, Qpd::new(1, FOREVER).0]);

    panic!("the root woke with {:?}", down(never).status());
}

fn map_memory() {
    for (physical, address, order) in
        [(STACKS_RAM, STACKS, 14), (TEXT_RAM, TEXT, 8), (ARENA_RAM, ARENA, 10)]
    {
        take(Crd::memory(physical, order, Rights::RWX), Crd::memory(address, order, Rights::ALL));
    }
    if version() == NRE {
        // That kernel looks there for the type of the object at an empty selector.
        take(page(TEXT_RAM + TEXT_SIZE, Rights::RW), page(0, Rights::ALL));
        take(page(TEXT_RAM + TEXT_SIZE, Rights::RW), page(SCRATCH, Rights::ALL));
        at(SCRATCH).set([u64::MAX; 64]);
    }
    // `mov ecx, completed; jmp rcx`
    let code = 0x00e1_ff00_0000_00b9 | switch::completed() << 8;
    for page in (0..1024).filter(|page| page % 512 < 32) {
        at(ARENA + page * PAGE_SIZE).set([0xaa_0000 + page, code, 0, 0, 0, 0, 0, 0, 0]);
    }
}

fn object(selector: u64, order: u8) -> Crd {
    Crd::objects(Sel(selector), order, Rights::ALL)
}

fn give(pd: u64, range: Crd, window: Crd) {
    if has_pd_ctrl() {
        crate::kernel::give(SELF, Sel(pd), Item::delegate(range), window).status().unwrap();
    } else {
        delegate(range, window);
    }
}

fn make_pds() {
    let new =
        |number, flags, selector| sys(number, flags, Sel(selector), &[SELF.0]).status().unwrap();
    give(SELF.0, object(SELF.0, 0), object(OWN, 0));
    new(CREATE_SM, 0, IS_FIXED);
    (POOL..POOL + 4).for_each(|selector| new(CREATE_SM, 0, selector));
    for (index, pd) in (0..FIXED_PD_COUNT).zip(FIXED_PDS..) {
        match index {
            1.. if has_pd_ctrl() => {
                sys(CREATE_PD, u64::from(index == 1), Sel(pd), &[SELF.0, 0, quota(900)])
                    .status()
                    .unwrap()
            }
            _ => give(SELF.0, object(SELF.0, 0), object(pd, 0)),
        }
    }
    for index in 0..if has_pd_ctrl() { FIXED_PD_COUNT } else { 1 } {
        for place in [PD_NAMES + index, ANCHOR] {
            give(FIXED_PDS + index, object(IS_FIXED, 0), object(place, 0));
        }
    }
}

fn furnish(pd: u64) {
    give(pd, object(pd, 0), object(OWN, 0));
    let arena = Crd::memory(ARENA, 3, Rights::RWX);
    for range in essentials().into_iter().chain([arena, object(IS_FIXED, 0)]) {
        give(pd, range, range);
    }
}

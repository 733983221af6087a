//! Prints `ROW: TSC ticks per operation`, as the median of seven batches.
//!
//! The arguments name the rows to run; with none, all run. `idle` blocks for an hour instead.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

#[path = "../src/compute.rs"]
mod compute;
pub mod support;

use core::{arch::asm, hint::black_box};

use support::*;

hedron_rt::roottask!(main);

const BATCHES: usize = 7;

/// A name, and a function that prepares the operation and measures it.
type Row = (&'static str, fn() -> u64);

const ROWS: &[Row] = &[
    ("null_hypercall", || measure(10_000, || raw(255, 0, Sel(0), []))),
    ("sm_up_down", sm_up_down),
    ("call_same_pd", || calls(2000, Local::here())),
    ("call_cross_pd", || calls(1000, Child::plain().local)),
    ("sm_ping_pong", sm_ping_pong),
    ("exception", exception),
    ("page_fault", page_fault),
    ("delegate_revoke", delegate_revoke),
    ("integer_1000", || measure(1, || compute::integer_1000(2000)) / 2000),
    ("sse_1000", || measure(1, || compute::sse_1000(500)) / 500),
];

fn main() {
    let arguments = set_up();
    if arguments == "idle" {
        say("idle", "blocked");
        return sleep_ms(3_600_000);
    }
    events(0);
    say("tsc_khz", hip().tsc_khz);
    let every_row = ROWS.iter().map(|(name, _)| *name).filter(|_| arguments.is_empty());
    for wanted in arguments.split_whitespace().chain(every_row) {
        let Some((name, run)) = ROWS.iter().find(|(name, _)| *name == wanted) else {
            println!("there is no row `{wanted}`");
            exit(2);
        };
        say(name, run());
    }
    println!("done");
}

fn measure<T>(batch_size: u64, mut operation: impl FnMut() -> T) -> u64 {
    let mut time = |count| {
        let start = now();
        for _ in 0..count {
            black_box(operation());
        }
        now() - start
    };
    time(batch_size.div_ceil(10));
    let mut times = [(); BATCHES].map(|()| time(batch_size));
    times.sort_unstable();
    times[BATCHES / 2] / batch_size
}

fn sm_up_down() -> u64 {
    let semaphore = new_sm(0);
    measure(5000, || up(semaphore).and(down(semaphore)).unwrap())
}

fn calls(batch_size: u64, server: Local) -> u64 {
    let portal = server.portal(|_| {});
    measure(batch_size, || call(portal).unwrap())
}

fn sm_ping_pong() -> u64 {
    let (ping, pong) = (new_sm(0), new_sm(0));
    spawn(2, move || while down(ping).and(up(pong)).is_ok() {});
    measure(1000, || up(ping).and(down(pong)).unwrap())
}

fn exception() -> u64 {
    on_event(|utcb, number| {
        utcb.set_counts(0, 0);
        if number == event::INVALID_OPCODE {
            utcb.state().rip.update(|rip| rip + 2);
        }
        number == event::INVALID_OPCODE
    });
    // SAFETY: The handler skips the instruction and changes nothing else.
    measure(1000, || unsafe { asm!("ud2") })
}

fn page_fault() -> u64 {
    static FRESH_PAGES: Bump = Bump::starting_at(slot(1));
    let supply = Item::delegate(page(new_pages(&[0]), Rights::RW));
    on_event(move |utcb, number| {
        let hotspot = Transfer::hotspot(utcb.state().fault_address.get() / PAGE_SIZE);
        if number == event::PAGE_FAULT {
            utcb.set_message(&[], &[supply.with(hotspot)]);
        }
        number == event::PAGE_FAULT
    });
    measure(1000, || at(FRESH_PAGES.take(PAGE_SIZE, PAGE_SIZE)).get())
}

fn delegate_revoke() -> u64 {
    let source = new_pages(&[0]);
    measure(500, || {
        alias(source, Rights::RW, WINDOW);
        unmap(WINDOW, 0).unwrap();
    })
}

//! Prints `ROW: TSC ticks per operation`, as the median of seven batches.
//!
//! The arguments name the rows to run; with none, all of [`ROWS`] run. `idle` blocks for an hour instead.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

#[path = "../../src/compute.rs"]
pub mod compute;
mod scale;
#[path = "../support/mod.rs"]
pub mod support;

use core::{arch::asm, hint::black_box, sync::atomic::Ordering::Relaxed};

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

/// These need more CPUs, an edu device or a `count=N` before them.
const FURTHER_ROWS: &[Row] = &[
    ("console", || measure(20, || println!("{:#<49}", "")) / 50),
    ("interrupt", interrupt),
    ("delegate_revoke_1g", delegate_revoke_1g),
    ("integer_1000_on_two_cpus", || on_cpus(2, || _ = compute::integer_1000(20_000)) / 20_000),
    ("null_hypercall_on_eight_cpus", || {
        on_cpus(8, || (0..1000).for_each(|_| _ = raw(255, 0, Sel(0), []))) / 1000
    }),
    ("work_between_hypercalls", work_between_hypercalls),
    ("null_hypercall_on_two_cpus", || {
        on_cpus(2, || (0..20_000).for_each(|_| _ = raw(255, 0, Sel(0), []))) / 10_000
    }),
    ("among_capabilities", scale::among_capabilities),
    ("among_mappings", scale::among_mappings),
    ("among_ecs", scale::among_ecs),
    ("among_pds", scale::among_pds),
    ("hypercalls", scale::hypercalls),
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
        if let Some(count) = wanted.strip_prefix("count=") {
            scale::COUNT.store(count.parse().unwrap(), Relaxed);
            continue;
        }
        let Some((name, run)) = ROWS.iter().chain(FURTHER_ROWS).find(|(name, _)| *name == wanted)
        else {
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

/// `count=N` dependent steps, then a null hypercall. A batch is long enough for a thread to settle.
fn work_between_hypercalls() -> u64 {
    let steps = scale::COUNT.load(Relaxed);
    measure((10_000_000 / (steps + 1000)).max(2), || {
        compute::integer_steps(steps);
        raw(255, 0, Sel(0), [])
    })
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

fn delegate_revoke_1g() -> u64 {
    const ORDER_1_GIB: u8 = 18;
    measure(500, || {
        map_physical(0, WINDOW, ORDER_1_GIB, Rights::RW).unwrap();
        unmap(WINDOW, ORDER_1_GIB).unwrap();
    })
}

fn interrupt() -> u64 {
    let (edu, semaphore, vector) = (devices::Edu::open(), new_sm(0), devices::vector(0));
    configure_vector(vector, semaphore, new_kp_at(WINDOW), 0).unwrap();
    edu.use_msi(assign_msi(vector, edu.config).unwrap());
    measure(500, || {
        at(WINDOW).set(0);
        edu.raise();
        down(semaphore).unwrap();
    })
}

/// The time for each piece of work, when that many CPUs do one each.
fn on_cpus(cpus: u16, work: fn()) -> u64 {
    let (first_start, finished) = (new_selectors(3), new_sm(0));
    let starts = (0..cpus).map(|cpu| (cpu, first_start + cpu.into()));
    for (cpu, start) in starts.clone() {
        create_sm(start, SELF, 0).unwrap();
        spawn_on(cpu, 1, move || {
            while down(start).is_ok() {
                work();
                up(finished).unwrap();
            }
        });
    }
    let round = || {
        starts.clone().for_each(|(_, start)| up(start).unwrap());
        (0..cpus).for_each(|_| down(finished).unwrap());
    };
    measure(1, round) / u64::from(cpus)
}

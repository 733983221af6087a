//! Mistakes that are hard to find on the real kernel. The argument names the one to make.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

pub mod support;

use core::hint::black_box;

use support::*;

hedron_rt::roottask!(main);

fn main() {
    match set_up() {
        "wrong_type" => wrong_type(),
        "missing_portal" => missing_portal(),
        "deadlock" => deadlock(),
        "stack_overflow" => stack_overflow(),
        "no_op_delegation" => no_op_delegation(),
        "race" => race(),
        "lost_update" => lost_update(),
        "corruption" => corruption(),
        "unaligned_range" => unaligned_range(),
        "two_layers" => two_layers(),
        "fault_loop" => fault_loop(),
        "misaligned_stack" => misaligned_stack(),
        "wild_pointer" => wild_pointer(),
        "crowd" => crowd(),
        "leak" => leak_pds(),
        _ => panic!("no such bug"),
    }
}

fn wrong_type() {
    let (owner, semaphore) = (Sel(0x45), Sel(0x46));
    create_sm(owner, SELF, 0).unwrap();
    let made = create_sm(semaphore, owner, 0); // The owner must be a PD.
    made.expect("cannot make the semaphore");
}

fn missing_portal() {
    let unmapped = WINDOW as *mut u64;
    // SAFETY: None. The roottask has no portal for the page fault.
    unsafe { unmapped.write_volatile(1) }; // Nothing is mapped there.
}

fn deadlock() {
    let lock = new_sm(1);
    let server = Local::here().portal(move |_| log_under(lock));
    down(lock).unwrap();
    call(server).unwrap(); // The caller still holds the lock.
}

fn log_under(lock: Sel) {
    down(lock).unwrap(); // The server needs the lock too.
    println!("served");
    up(lock).unwrap();
}

fn stack_overflow() {
    map_physical(free_ram(2), slot(4), 2, Rights::RW).unwrap();
    let (ec, portal) = (new_selector(), new_selector());
    let (flags, stack) = (EcFlags::LOCAL, slot(8));
    create_ec(ec, EcConfig { flags, pd: SELF, cpu: 0, utcb: 0, stack, event_base: EMPTY }).unwrap();
    create_pt(portal, SELF, ec, Mtd::NONE, portal_entry!(count_down)).unwrap();
    set_portal_id(portal, 1_000_000).unwrap();
    call(portal).expect("the server died");
}

extern "C" fn count_down(depth: u64) {
    if depth > 0 {
        count_down(depth - 1); // The stack has 16 KiB.
    }
    black_box(depth);
}

fn no_op_delegation() {
    let (child, semaphore, slot) = (Child::plain(), new_sm(1), Crd::object(Sel(0x50)));
    let with = |rights| Item::delegate(Crd::objects(semaphore, 0, rights));
    delegate(SELF, child.pd, with(Rights::SM_UP), slot).unwrap();
    delegate(SELF, child.pd, with(Rights::ALL), slot).unwrap(); // This adds no right.
    child.run(|| down(Sel(0x50)).expect("the child cannot wait"));
}

fn race() {
    let (counter, progress, finished) = (shared(0), new_sm(0), new_sm(0));
    let count_to_ten = move || {
        for _ in 0..10 {
            let seen = counter.get();
            up(progress).unwrap(); // The other thread may run here.
            counter.set(seen + 1);
        }
        up(finished).unwrap();
    };
    // The higher priority lets both threads start together.
    spawn(3, move || (0..2).for_each(|_| _ = spawn(2, count_to_ten)));
    down(finished).and_then(|()| down(finished)).unwrap();
    assert_eq!(counter.get(), 20, "an update was lost"); // The race shows here.
}

/// Two CPUs count without a lock.
fn lost_update() {
    let (counter, started, finished) = (shared(0), shared(0), shared(false));
    let count_to_ten = move || (0..10).for_each(|_| counter.set(black_box(counter.get()) + 1));
    spawn_on(1, 1, move || {
        started.set(1);
        count_to_ten();
        finished.set(true);
    });
    while started.get() == 0 {}
    count_to_ten();
    while !finished.get() {}
    assert_eq!(counter.get(), 20, "an update was lost");
}

/// A child has the root's page at another address, and writes past the end of its buffer there.
fn corruption() {
    let (child, memory) = (Child::plain(), new_pages(&[0]));
    let (buffer_words, pointer) = (4, at(memory + 32));
    pointer.set(memory);
    lend(child.pd, page(memory, Rights::RW), WINDOW).unwrap();
    child.run(|| fill(WINDOW, buffer_words));
    sleep_ms(100);
    // Without its portal, the page fault is a crash.
    revoke(Crd::object(Sel(event::PAGE_FAULT)), Revoke::SelfAndDescendants).unwrap();
    follow(pointer);
}

#[inline(never)]
fn fill(buffer: u64, words: u64) {
    for index in 0..=words {
        at(buffer + 8 * index).set(0xbad); // Once too often.
    }
}

#[inline(never)]
fn follow(pointer: &hedron_rt::Volatile<u64>) {
    at(pointer.get()).set(1);
}

fn unaligned_range() {
    for _ in 0..3 {
        take(Crd::ports(0x81, 1), Crd::ports(0x80, 1)).unwrap(); // The base must be aligned.
    }
}

fn two_layers() {
    let waited = wait_for(SELF); // This goes through two files.
    waited.expect("cannot wait");
}

fn fault_loop() {
    events(0);
    on_event(|_, _| true);
    println!("looping");
    missing_portal();
}

fn misaligned_stack() {
    // SAFETY: It faults before it stores anything.
    unsafe { core::arch::asm!("movaps [rsp - 24], xmm0") };
}

fn wild_pointer() {
    at(black_box(0xdead << 48)).set(1);
}

/// One thread of many spins, and another PD has made a mistake that has nothing to do with that.
fn crowd() {
    Child::plain().run(|| _ = up(Sel(0x77)));
    for _ in 0..40 {
        spawn(2, || down(PARK).unwrap());
    }
    spawn(2, || {
        println!("spinning");
        while black_box(true) {} // The culprit.
    });
}

fn leak_pds() {
    let count = (0..).take_while(|_| create_pd(new_selector(), SELF, Crd::NULL).is_ok()).count();
    println!("{count}");
}

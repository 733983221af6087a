//! Gives gdb and the control socket something to look at, as its argument says.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

pub mod support;

use core::hint::black_box;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use support::*;

hedron_rt::roottask!(main);

#[unsafe(no_mangle)]
static WATCHED: AtomicU64 = AtomicU64::new(0);

fn main() {
    match set_up() {
        "two_pds" => two_pds(),
        "two_programs" => two_programs(),
        "two_cpus" => two_cpus(),
        "own_traps" => own_traps(),
        "data" => data(),
        "deadline" => deadline(),
        "minute" => sleep_for_a_minute(),
        "kernel_write" => kernel_write(),
        "echo" => echo_with_times(),
        "interrupt" => interrupt(),
        "suspend" => suspend_until_woken(),
        _ => panic!("no such scene"),
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn visit(who: u64) -> u64 {
    black_box(who) + 1
}

/// Both PDs run `visit` from one page, and different code at the start of the window.
fn two_pds() {
    let gate = new_sm(0);
    spawn(2, move || wait_at_gate(gate, 0xfeed));
    let child = Child::plain();
    // `mov eax, 1; ret` and `nop; mov eax, 2; ret`.
    for (pd, code) in [(SELF, 0xc300_0000_01b8), (child.pd, 0x00c3_0000_0002_b890)] {
        let ram = free_ram(0);
        at(view_physical(ram)).set(code);
        map_physical(ram, slot(1), 0, Rights::RWX).unwrap();
        lend(pd, page(slot(1), Rights::R | Rights::X), WINDOW).unwrap();
    }
    // SAFETY: Each PD has such a function there.
    let at_window = unsafe { core::mem::transmute::<u64, extern "C" fn() -> u32>(WINDOW) };
    println!("root {} {}", visit(10), at_window());
    child.run(|| println!("child {} {}", visit(20), at_window()));
}

/// A child has the code of the first module, where the root has its own. It starts there, and dies.
fn two_programs() {
    let (file, pd, portal) = (hip().modules().nth(1).unwrap().address, new_pd(), new_selector());
    let word = |offset| at(view_physical(file) + offset).get();
    // The ELF header's entry point, and the first segment's place in the file, address and size.
    let [entry, offset, address, size] = [24, 72, 80, 96].map(word);
    for done in (0..size).step_by(4096) {
        map_physical(file + offset + done, slot(1), 0, Rights::RWX).unwrap();
        lend(pd, page(slot(1), Rights::R | Rights::X), address + done).unwrap();
    }
    create_pt(portal, SELF, Local::new(pd, 0, Sel(0)).ec, Mtd::NONE, entry).unwrap();
    black_box(visit(1));
    call(portal).unwrap_err();
}

#[inline(never)]
fn wait_at_gate(gate: Sel, token: u64) {
    let on_stack = [token; 2];
    black_box(&on_stack);
    down(gate).unwrap();
    black_box(&on_stack);
}

fn two_cpus() {
    let finished = new_sm(0);
    let twenty_visits = |who| (0..20).for_each(|_| _ = black_box(visit(who)));
    spawn_on(1, 1, move || {
        twenty_visits(1);
        up(finished).unwrap();
    });
    twenty_visits(0);
    down(finished).unwrap();
}

/// Prints what it sees of its own `int3`, trap flag and `pushf`.
fn own_traps() {
    events(0);
    let counts = [shared(0), shared(0)];
    on_event(move |_, number| {
        counts[usize::from(number == event::DEBUG)].update(|count| count + 1);
        true
    });
    let flags = trap_myself();
    println!("int3 {} steps {} TF {}", counts[0].get(), counts[1].get(), flags >> 8 & 1);
}

#[unsafe(naked)]
#[unsafe(no_mangle)]
extern "C" fn trap_myself() -> u64 {
    core::arch::naked_asm!(
        "nop",
        "int3",
        "pushfq",
        "pop rax",
        "push 0x302",
        "popfq",
        "nop",
        "push 0x202",
        "popfq",
        "ret",
    )
}

fn data() {
    for value in [7, 8] {
        WATCHED.store(black_box(value), Relaxed);
    }
    let mut seen = [1, 2, 3, 4];
    through_ymm3(&mut seen);
    println!("{seen:?} {}", WATCHED.load(Relaxed));
}

#[unsafe(naked)]
#[unsafe(no_mangle)]
extern "C" fn through_ymm3(values: &mut [u64; 4]) {
    core::arch::naked_asm!("vmovdqu ymm3, [rdi]", "vmovdqu [rdi], ymm3", "ret")
}

/// A thread waits with a deadline, and gets its up just after `visit`.
fn deadline() {
    let gate = new_sm(0);
    spawn(2, move || println!("{:?}", down_until(gate, in_ms(2000))));
    black_box(visit(0));
    up(gate).unwrap();
}

/// Prints all that differs from one ordinary run to the next.
fn sleep_for_a_minute() {
    let (before, mut random) = (now(), 0u64);
    sleep_ms(60_000);
    // SAFETY: It only writes its register.
    unsafe { core::arch::asm!("rdrand {}", inout(reg) random) };
    take_ports(0x70, 1).unwrap();
    let [year, minute] = [9, 2].map(|register| {
        port::write(0x70, register);
        port::read(0x71)
    });
    println!("{} s, year {year:x}, minute {minute:x}", (now() - before) / ticks(1000));
    println!("{before} {random}");
}

/// The kernel copies the reply into the root's UTCB.
fn kernel_write() {
    call(Local::here().portal(|utcb| utcb.set_message(&[1, 2, 3], &[]))).unwrap();
    black_box(visit(0));
}

/// Until a full stop.
fn echo_with_times() {
    println!("reading");
    loop {
        while port::read(0x3fd) & 1 == 0 {}
        let byte = port::read(0x3f8);
        println!("{} {}", now(), byte as char);
        if byte == b'.' {
            return;
        }
    }
}

fn interrupt() {
    let semaphore = new_sm(0);
    configure_vector(Vector { cpu: 0, number: 5 }, semaphore, new_kp(), 0).unwrap();
    println!("waiting");
    down(semaphore).unwrap();
    println!("interrupted");
}

fn suspend_until_woken() {
    const S3: u8 = 1;
    take_ports(0x70, 1).unwrap();
    let rtc = |index, value: Option<u8>| {
        port::write(0x70, index);
        value.inspect(|value| port::write(0x71, *value));
        port::read(0x71)
    };
    // The alarm is set for a second that has just passed, so it is a day away.
    [4, 2, 0].into_iter().for_each(|time| _ = rtc(time + 1, Some(rtc(time, None))));
    sleep_ms(1100);
    rtc(0xc, None);
    rtc(0xb, Some(0x22));
    println!("suspending");
    println!("{:?}", suspend(S3, S3));
}

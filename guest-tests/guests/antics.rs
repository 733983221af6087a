//! Does what its arguments say, for the tests of hedrun's command line.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

pub mod support;

use support::*;

hedron_rt::roottask!(main);

const COM1_DATA: u16 = 0x3f8;
const COM1_LINE_STATUS: u16 = 0x3fd;

fn main() {
    let mut words = set_up().split(' ');
    let verb = words.next().unwrap();
    let mut number = || words.next().unwrap().parse::<u64>().unwrap();
    match verb {
        "exit" => exit(number() as u8),
        "echo" => (0..number()).for_each(|_| echo()),
        "write" => write(number() as u16, words.next().unwrap()),
        "modules" => hip().modules().for_each(describe),
        "identify" => (0..number()).for_each(|_| identify()),
        "spin" => spin(),
        "sleep" => sleep_ms(3_600_000),
        "chatter" => loop {
            println!("chatter");
        },
        "crash_forever" => loop {
            crash_a_handler();
        },
        _ => panic!("no such verb"),
    }
}

fn echo() {
    while port::read(COM1_LINE_STATUS) & 1 == 0 {}
    port::write(COM1_DATA, port::read(COM1_DATA));
}

fn write(target: u16, text: &str) {
    take_ports(target, 0).unwrap();
    text.bytes().for_each(|byte| port::write(target, byte));
}

fn describe(module: hip::Memory) {
    let last: u8 = typed_at(view_physical(module.address + module.size - 1)).get();
    println!("{} bytes, the last is {}", module.size, char::from(last));
}

fn identify() {
    let leaves =
        [0, 1, 2, 4, 6, 7, 0xb, 0xd, 0x20, 0x4000_0000, 0x8000_0000, 0x8000_0001, 0x8000_0008];
    for (leaf, subleaf) in leaves.into_iter().flat_map(|leaf| [(leaf, 0), (leaf, 1)]) {
        let answer = core::arch::x86_64::__cpuid_count(leaf, subleaf);
        println!("{leaf:#x}.{subleaf}: {:x?}", [answer.eax, answer.ebx, answer.ecx, answer.edx]);
    }
    // SAFETY: Hedron enables the instruction, and register 0 always exists.
    println!("xcr0: {:#x}", unsafe { core::arch::x86_64::_xgetbv(0) });
}

#[inline(never)]
fn spin() {
    println!("spinning");
    loop {
        core::hint::spin_loop();
    }
}

fn crash_a_handler() {
    let (ec, portal) = (Sel(0x100), Sel(0x101));
    let handler =
        EcConfig { flags: EcFlags::LOCAL, pd: SELF, cpu: 0, utcb: 0, stack: 0, event_base: EMPTY };
    create_ec(ec, handler).unwrap();
    create_pt(portal, SELF, ec, Mtd::NONE, 0).unwrap();
    assert_eq!(call(portal), Err(Error::Abort));
    revoke(Crd::objects(ec, 1, Rights::ALL), Revoke::SelfAndDescendants).unwrap();
}

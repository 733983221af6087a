//! Drives the device that its argument names, emulated or real.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

mod ahci;
mod chipset;
mod edu;
mod nvme;
mod screen;
#[path = "../support/mod.rs"]
pub mod support;
#[path = "../vm/mod.rs"]
pub mod vm;

use support::*;

hedron_rt::roottask!(main);

fn main() {
    match set_up() {
        "ahci" => ahci::drive(),
        "echo" => screen::echo(),
        "edu" => edu::drive(),
        "edu_forever" => edu::wait_forever(),
        "nvme" => nvme::drive(),
        "sleep_states" => chipset::sleep_states(),
        "storm" => chipset::storm(),
        "timers" => chipset::timers(),
        "vbe" => screen::vbe(),
        "modules" => list_modules(),
        other => panic!("no driver is called {other}"),
    }
    exit(0)
}

/// Prints the size of the machine, and each module's command line, size and first bytes.
fn list_modules() {
    say("CPUs", hip().cpus().filter(|cpu| cpu.flags & 1 != 0).count());
    for module in hip().modules() {
        let start = typed_at::<[u8; 4]>(view_physical(module.address)).get();
        println!("[{}] {} {}", command_line_of(module), module.size, start.escape_ascii());
    }
}

/// Lets the devices of this PD reach `1 << order` of its pages.
fn expose(address: u64, order: u8, rights: Rights, bus_address: u64) {
    let item = Item::delegate(Crd::memory(address, order, rights))
        .with(Transfer::NO_HOST | Transfer::DEVICE);
    delegate(SELF, SELF, item, Crd::memory(bus_address, order, Rights::ALL)).unwrap();
}

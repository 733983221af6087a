//! Drives the device that its argument names, emulated or real.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

mod chipset;
mod edu;
mod nvme;
#[path = "../support/mod.rs"]
pub mod support;

use support::*;

hedron_rt::roottask!(main);

fn main() {
    match set_up() {
        "edu" => edu::drive(),
        "edu_forever" => edu::wait_forever(),
        "nvme" => nvme::drive(),
        "sleep_states" => chipset::sleep_states(),
        "storm" => chipset::storm(),
        "timers" => chipset::timers(),
        other => panic!("no driver is called {other}"),
    }
    exit(0)
}

/// Lets the devices of this PD reach `1 << order` of its pages.
fn expose(address: u64, order: u8, rights: Rights, bus_address: u64) {
    let item = Item::delegate(Crd::memory(address, order, rights))
        .with(Transfer::NO_HOST | Transfer::DEVICE);
    delegate(SELF, SELF, item, Crd::memory(bus_address, order, Rights::ALL)).unwrap();
}

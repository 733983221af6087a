//! The conformance suite. Its first argument names the case to run, or else its file name does.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

#[path = "../support/mod.rs"]
pub mod support;
#[path = "../vm/mod.rs"]
pub mod vm;

mod abi;
mod boot;
mod create;
mod delegation;
mod dma;
mod event_delivery;
mod events;
mod fpu;
mod heap;
mod interrupts;
mod ipc;
mod kernel_faults;
mod kernel_pages;
mod leftovers;
mod lifetime;
mod machine;
mod mappings;
mod memory;
mod messages;
mod objects;
mod odd_ranges;
mod ports;
mod processor;
mod quirks;
mod scheduling;
mod semaphores;
mod smp;
mod vcpu_corners;
mod vcpu_entry;
mod vcpu_events;
mod vcpu_instructions;
mod vcpu_memory;
mod vcpu_processor;

use hedron_rt::{exit, println};

hedron_rt::roottask!(main);

macro_rules! cases {
    ($($file:ident::$case:ident $({ $($needs:tt)* })?,)*) => {
        &[$((stringify!($case), $file::$case)),*]
    };
}

const CASES: &[(&str, fn())] = include!("../../src/cases.rs");

fn main() {
    let wanted = match support::set_up().split(' ').next() {
        None | Some("") => file_stem(),
        Some(name) => name,
    };
    let Some((_, run)) = CASES.iter().find(|(name, _)| *name == wanted) else {
        println!("there is no case `{wanted}`. The first argument must be one of:");
        CASES.iter().for_each(|(name, _)| println!("  {name}"));
        exit(2);
    };
    run();
    println!("done");
}

fn file_stem() -> &'static str {
    let path = support::command_line_of(hedron_rt::hip().modules().next().unwrap());
    path.rsplit('/').next().unwrap_or(path).trim_end().trim_end_matches(".elf")
}

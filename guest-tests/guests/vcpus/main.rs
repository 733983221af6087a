//! Tests of vCPUs whose results depend on hedrun, not only on Hedron. The first argument names one.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

#[path = "../support/mod.rs"]
pub mod support;
#[path = "../vm/mod.rs"]
pub mod vm;

#[path = "../../src/compute.rs"]
pub mod compute;
mod crowds;
mod faults;
mod random;
mod speed;
mod stretches;

use vm::*;

roottask!(main);

fn main() {
    let mut arguments = set_up().split(' ');
    let name = arguments.next().unwrap_or_default();
    let mut number = || arguments.next().and_then(|word| word.parse().ok()).expect("a number");
    match name {
        "arbitrary" => random::arbitrary_states(number(), number()),
        "compare" => random::compare_with_processor(number()),
        "faults" => faults::all(number() == 1),
        "stretches" => stretches::all(),
        "wild_stack_pointer" => wild_stack_pointer(),
        "who_answers_cpuid" => stretches::who_answers_cpuid(),
        "wants_more_exits" => wants_more_exits(),
        "many" => crowds::many_vcpus(number()),
        "scattered" => crowds::scattered_memory(number()),
        "two_cpus" => crowds::two_cpus(),
        "unheard" => unheard(),
        _ => speed::row(name),
    }
    println!("done");
}

fn wants_more_exits() {
    let vm = Vm::new();
    for _ in 0..3 {
        vm.run_with(code!(32, "nop"), |vm| {
            vm.primary.set(primary::RDTSC);
            vm.exceptions.set(1 << 14);
        });
    }
}

/// RSP is a register like any other, also for the instructions that KVM steps.
fn wild_stack_pointer() {
    let vm = Vm::new();
    let code = code!(64, "pinsrq xmm0, rsp, 0; paddq xmm0, xmm0; movq rbx, xmm0; popcnt rsp, rbp");
    vm.run_with(code, |vm| {
        vm.cr4.update(|cr4| cr4 | 0x200);
        vm.rsp.set(0x1234 << 48);
        vm.rbp.set(0xff);
    });
    show!("end", reason: vm.reason(), rbx = vm.rbx, rsp = vm.rsp, rbp = vm.rbp);
}

/// A refused entry, and then an exit that has no portal.
fn unheard() {
    let vm = Vm::new();
    vm.run_with(code!(32, "nop"), |vm| vm.tr.set(Segment::UNUSABLE));
    vm.drop_portal(exit::EPT_VIOLATION);
    vm.prepare(code!(64, "nop; mov [0x123450], ebx"));
    vm.release(Mtd::VCPU);
    down(vm.exited).unwrap();
}

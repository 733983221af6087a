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
mod hosts;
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
        "msrs" => hosts::msrs(number() == 1),
        "hidden_feature" => hosts::hidden_feature(),
        "firmware" => hosts::firmware(),
        "tsc" => hosts::tsc(),
        "stretches" => stretches::all(),
        "wild_stack_pointer" => wild_stack_pointer(),
        "who_answers_cpuid" => stretches::who_answers_cpuid(),
        "wants_more_exits" => wants_more_exits(),
        "many" => crowds::many_vcpus(number()),
        "scattered" => crowds::scattered_memory(number()),
        "two_cpus" => crowds::two_cpus(),
        "unheard" => unheard(),
        "details" => details(),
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

/// Exits whose cause is in the guest's registers, and one that has a history.
fn details() {
    let vm = Vm::new();
    vm.run(code!(64, "mov eax, 7; mov ecx, 1; cpuid"));
    vm.run(code!(64, "mov ecx, 0x1b; mov eax, 2; mov edx, 1; wrmsr"));
    // The VMM's code and the guest's are at the same address, so that its symbols fit.
    let in_guest = in_guest as *const () as u64;
    map_guest(SELF, in_guest, page(in_guest, Rights::RWX)).unwrap();
    vm.run_with(code!(64, "nop"), |vm| vm.rip.set(in_guest));
    vm.run_with(code!(64, "mov [0x40000000], ebx"), |vm| vm.idtr.set(Segment::table(IDT, 0)));
}

#[unsafe(naked)]
extern "C" fn in_guest() {
    core::arch::naked_asm!("hlt")
}

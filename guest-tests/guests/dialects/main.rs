//! One roottask for every dialect. It finds out from the HIP how to speak, and prints what the
//! kernel does wherever dialects differ.
//!
//! Its first argument names the case. A second one, `proposal`, says what the HIP cannot: that the
//! kernel has the proposed changes.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

mod calls;
mod genode;
mod hip;
mod interrupts;
mod kernel;
mod memory;
mod messages;
mod proposals;
mod random;
#[path = "../support/report.rs"]
pub mod report;
mod scheduling;
mod signals;
mod vcpu;

mod prelude {
    pub use hedron_rt::{
        Crd, Item, PAGE_SIZE, Result, Rights, Sel, Transfer, Volatile,
        hypercall::{Output, number::*},
        port,
    };

    pub use crate::{kernel::*, report::*};
}

use hedron_rt::{exit, println, start::Stack};

const STACK_BYTES: usize = 32 << 10;
#[unsafe(link_section = ".data.stack")]
static STACK: Stack<STACK_BYTES> = Stack::new();

// `roottask!` would take its ports in the way of 7.0.
#[unsafe(naked)]
#[unsafe(no_mangle)]
extern "C" fn _start() -> ! {
    core::arch::naked_asm!(
        "mov rdi, rsp", "lea rsp, [rip + {stack} + {bytes}]",
        "call {main}",
        stack = sym STACK,
        bytes = const STACK_BYTES,
        main = sym main,
    )
}

#[panic_handler]
fn panic(panic: &core::panic::PanicInfo<'_>) -> ! {
    println!("{panic}");
    exit(101)
}

#[unsafe(no_mangle)]
extern "C" fn rust_eh_personality() {}

hedron_rt::c_memory_functions!();

extern "C" fn main(hip: u64) -> ! {
    let (case, arguments) = kernel::set_up(hip);
    match case {
        "calls" => {
            hip::show();
            calls::numbers();
            calls::machine();
            calls::creation_rights();
            calls::lifetime();
            messages::events();
            messages::portals();
            memory::history();
            signals::signals();
            scheduling::deadlines();
            scheduling::order();
            interrupts::arguments();
            interrupts::pins();
            proposals::kernel_pages();
        }
        "devices" => interrupts::devices(),
        "extensions" => genode::extensions(),
        "other_cpus" => genode::other_cpus(),
        "quota" => genode::quota(),
        "passthrough" => calls::passthrough(),
        "random" => random::run(arguments),
        "suspend" => calls::suspend(),
        "vcpu" => vcpu::vcpus(),
        other => panic!("there is no case `{other}`"),
    }
    println!("done");
    exit(0)
}

//! An example VMM. It runs the kernel in its second module on one vCPU of a small PC: two 8259
//! interrupt controllers, an 8254 timer, a real-time clock and a serial port.
//!
//!     hedrun run vmm.elf --module 'kernel.elf its arguments'
//!     hedrun run vmm.elf --module 'vmlinuz console=ttyS0' --module initrd
//!
//! A Multiboot kernel gets 64 MiB of memory, and Linux 256 MiB. The run ends with status 0 when the
//! guest powers off, resets or halts for good.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

mod boot;
mod cpuid;
mod devices;
mod exits;
mod interrupts;
mod memory;
mod msr;

use devices::Devices;
use hedron_rt::{hypercall::*, start::Stack, vcpu::exit, *};

roottask!(main);

const HANDLER: Sel = Sel(40);
const VCPU: Sel = Sel(41);
const VCPU_SC: Sel = Sel(42);
/// A semaphore that stays at 0, to sleep on.
const NEVER_UP: Sel = Sel(43);
const EVENT_BASE: Sel = Sel(0x100);
const HANDLER_UTCB: u64 = 0x1000_0000;

static HANDLER_STACK: Stack<{ 16 << 10 }> = Stack::new();
static mut DEVICES: Devices = Devices::new();

/// Ends the run with a message and status 1.
#[macro_export]
macro_rules! give_up {
    ($($format:tt)*) => {{
        hedron_rt::println!("vmm: {}", format_args!($($format)*));
        hedron_rt::exit(1)
    }};
}

fn main() {
    if hip().features & hip::Hip::FEATURE_VMX == 0 {
        give_up!("this machine has no VMX");
    }
    if let Err(error) = start_vcpu() {
        give_up!("cannot start the vCPU: {error}");
    }
    down(NEVER_UP).unwrap();
}

/// One local EC handles all exits. Each portal's id is the number of its event.
fn start_vcpu() -> Result {
    let pd = Sel::ROOT_PD;
    create_sm(NEVER_UP, pd, 0)?;
    take(devices::HOST_PORTS, devices::HOST_PORTS)?;
    let (utcb, stack) = (HANDLER_UTCB, HANDLER_STACK.top());
    let handler = EcConfig { flags: EcFlags::LOCAL, pd, cpu: 0, utcb, stack, event_base: Sel(0) };
    create_ec(HANDLER, handler)?;
    for event in 0..exit::COUNT {
        create_pt(EVENT_BASE + event, pd, HANDLER, Mtd::VCPU, portal_entry!(handle))?;
        set_portal_id(EVENT_BASE + event, event)?;
    }
    let flags = EcFlags::GLOBAL | EcFlags::VCPU;
    create_ec(VCPU, EcConfig { flags, utcb: 0, stack: 0, event_base: EVENT_BASE, ..handler })?;
    create_sc(VCPU_SC, pd, VCPU, Qpd::new(1, 10_000))
}

extern "C" fn handle(event: u64) {
    // SAFETY: `create_ec` has mapped it there for good.
    let state = unsafe { Utcb::at(HANDLER_UTCB) }.vcpu_state();
    let devices = &raw mut DEVICES;
    // SAFETY: Only this EC uses them, and it handles one exit at a time.
    state.mtd.set(exits::handle(event, state, unsafe { &mut *devices }));
}

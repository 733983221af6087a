//! What a report says of a vCPU.

use hypercall_engine::hedron::{Death, Event};
use hypercall_engine::x86::sreg::CS;
use hypercall_engine::x86::vmx::Reason;

use crate::hedron::vcpu::GuestLinear;
use hedrun_x86::disassemble;

/// Stands where a thread has its backtrace.
pub fn place(guest: GuestLinear<'_>) -> Vec<String> {
    let cpu = guest.cpu;
    let mode = match cpu.code_bits() {
        _ if cpu.is_real_mode() => "real mode".into(),
        _ if cpu.is_virtual_8086() => "virtual-8086 mode".into(),
        bits => format!("{bits}-bit code in ring {}", cpu.cpl()),
    };
    let instruction =
        guest.next_instruction().map_or("no valid instruction".into(), |next| disassemble(&next));
    let (cs, rip) = (cpu.segments[CS].selector, cpu.rip);
    vec![format!("the guest is at {cs:#x}:{rip:#x} ({mode}): {instruction}")]
}

pub fn hint(death: Death) -> Vec<String> {
    let hint = match death.event() {
        Some(Event::VmExit(exit)) if exit.reason == Reason::Startup => {
            "a vCPU sends its events to portals in its own PD, and gets its state from the reply to this one"
        }
        Some(Event::VmExit(exit)) if exit.reason == Reason::EptViolation => {
            "memory reaches a guest only if it is delegated with flag bit 10"
        }
        Some(Event::VmExit(exit)) if exit.reason == Reason::Timer => {
            "a vCPU sends this event even if its VMM never set a timeout"
        }
        _ => return Vec::new(),
    };
    vec![hint.into()]
}

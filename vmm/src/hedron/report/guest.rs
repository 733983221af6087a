//! What a report says of a vCPU.

use std::fmt;

use hypercall_engine::hedron::{Death, EcId, Event, Vcpu};
use hypercall_engine::x86::gpr::{RAX, RCX, RDX};
use hypercall_engine::x86::sreg::CS;
use hypercall_engine::x86::vmx::Reason;

use crate::debug::Frame;
use crate::hedron::state_view::StateView;
use crate::hedron::vcpu::GuestLinear;
use hedrun_x86::disassemble;

/// The function that the guest is in, if a file of `--symbols` or a module has its code.
fn function(state: &StateView<'_>, guest: GuestLinear<'_>) -> Option<Frame> {
    Some(state.symbols.locate(guest.cpu.linear_rip(), &guest)?.frames[0].clone())
}

/// What follows the name of an exit in a sentence. Nothing for an event of a thread.
pub fn exit_details(state: &StateView<'_>, id: EcId, event: Event) -> impl fmt::Display {
    fmt::from_fn(move |f| {
        let (Event::VmExit(exit), Some(ec)) = (event, state.kernel.ec(id)) else { return Ok(()) };
        let (Some(guest), Some(vcpu)) = (GuestLinear::of(state.kernel, state.ram, ec), &ec.vcpu)
        else {
            return Ok(());
        };
        let [eax, ecx, edx] = [RAX, RCX, RDX].map(|register| guest.cpu.gpr[register] as u32);
        let chain = &vcpu.vmcs.event_chain;
        match exit.reason {
            Reason::Startup => return Ok(()),
            Reason::Cpuid => write!(f, " leaf {eax:#x} subleaf {ecx:#x}")?,
            Reason::Rdmsr => write!(f, " {ecx:#x}")?,
            Reason::Wrmsr => write!(f, " {ecx:#x} = {:#x}", u64::from(edx) << 32 | u64::from(eax))?,
            Reason::TripleFault if chain.events().next().is_some() => write!(f, " after {chain}")?,
            _ => {}
        }
        write!(f, ", at guest rip {:#x}", guest.cpu.rip)?;
        function(state, guest).map_or(Ok(()), |frame| write!(f, " in {frame}"))
    })
}

/// Stands where a thread has its backtrace.
pub fn place(state: &StateView<'_>, guest: GuestLinear<'_>) -> Vec<String> {
    let cpu = guest.cpu;
    let mode = match cpu.code_bits() {
        _ if cpu.is_real_mode() => "real mode".into(),
        _ if cpu.is_virtual_8086() => "virtual-8086 mode".into(),
        bits => format!("{bits}-bit code in ring {}", cpu.cpl()),
    };
    let instruction =
        guest.next_instruction().map_or("no valid instruction".into(), |next| disassemble(&next));
    let (cs, rip) = (cpu.segments[CS].selector, cpu.rip);
    let place = format!("the guest is at {cs:#x}:{rip:#x} ({mode}): {instruction}");
    [place].into_iter().chain(function(state, guest).map(|frame| format!("in {frame}"))).collect()
}

pub fn hint(death: Death, vcpu: &Vcpu) -> Vec<String> {
    let chain = &vcpu.vmcs.event_chain;
    let hint = match death.event() {
        Some(Event::VmExit(exit))
            if exit.reason == Reason::TripleFault && chain.events().next().is_some() =>
        {
            return vec![format!("it came of {chain}")];
        }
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

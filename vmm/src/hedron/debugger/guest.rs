//! The guest of a vCPU as a thread. It is stepped by the interpreter, in either mode of exits.

use hypercall_engine::hedron::EcId;
use hypercall_engine::x86::{CpuState, sreg};

use super::Step;
use crate::debug::gdb::{Cause, Signal};
use crate::hedron::state::State;

/// How a vCPU enters its guest.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum GuestEntry {
    Free,
    OneInstruction,
    /// Not at all: the machine has stopped.
    Stopped,
}

/// In gdb's order.
pub fn selectors(cpu: &CpuState) -> [u16; 6] {
    [sreg::CS, sreg::SS, sreg::DS, sreg::ES, sreg::FS, sreg::GS]
        .map(|index| cpu.segments[index].selector)
}

impl State {
    pub fn plan_guest_entry(&mut self, id: EcId) -> GuestEntry {
        let Some((debugger, ec)) = self.debugger.as_mut().zip(self.kernel.ec(id)) else {
            return GuestEntry::Free;
        };
        let Some(cpu) = ec.vcpu.as_ref().map(|vcpu| &vcpu.vmcs.cpu) else {
            return GuestEntry::Free;
        };
        let watches_guests = debugger.breaks_in_guests && !debugger.points.breakpoints.is_empty();
        let breakpoint = debugger
            .breakpoint(ec.pd, cpu.linear_rip())
            .filter(|_| watches_guests && debugger.may_stop(id));
        let cause = match (debugger.step.as_mut().filter(|step| step.ec == id), breakpoint) {
            (Some(Step { rip: None, .. }), _) => Cause::Signal(Signal::SIGTRAP),
            (_, Some(kind)) => Cause::Breakpoint(kind),
            (Some(step), None) => {
                step.rip = None;
                return GuestEntry::OneInstruction;
            }
            (None, None) if watches_guests => return GuestEntry::OneInstruction,
            (None, None) => return GuestEntry::Free,
        };
        self.stop_for_debugger(id, cause);
        GuestEntry::Stopped
    }
}

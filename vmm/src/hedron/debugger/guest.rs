//! The guest of a vCPU as a thread. It is stepped by the interpreter, in either mode of exits.

use hypercall_engine::hedron::EcId;

use super::{Debugger, Step, Target};
use crate::debug::gdb::{Cause, Signal};

/// How a vCPU enters its guest.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum GuestEntry {
    Free,
    OneInstruction,
    /// Not at all: the machine has stopped.
    Stopped,
}

impl Debugger {
    pub fn plan_guest_entry(&mut self, target: Target<'_>, id: EcId) -> GuestEntry {
        let Some(ec) = target.kernel.ec(id) else {
            return GuestEntry::Free;
        };
        let Some(cpu) = ec.vcpu.as_ref().map(|vcpu| &vcpu.vmcs.cpu) else {
            return GuestEntry::Free;
        };
        let watches_guests = self.settings.breaks_in_guests && !self.points.breakpoints.is_empty();
        let breakpoint = self
            .breakpoint(ec.pd, cpu.linear_rip())
            .filter(|_| watches_guests && self.may_stop(id));
        let cause = match (self.step.as_mut().filter(|step| step.ec == id), breakpoint) {
            (Some(Step { rip: None, .. }), _) => Cause::Signal(Signal::SIGTRAP),
            (_, Some(kind)) => Cause::Breakpoint(kind),
            (Some(step), None) => {
                step.rip = None;
                return GuestEntry::OneInstruction;
            }
            (None, None) if watches_guests => return GuestEntry::OneInstruction,
            (None, None) => return GuestEntry::Free,
        };
        self.stop(target.cpus, id, cause);
        GuestEntry::Stopped
    }
}

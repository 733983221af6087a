//! The guest of a vCPU as a thread. It is stepped by the interpreter, in either mode of exits.

use hypercall_engine::hedron::{EcId, Kernel};

use super::{Debugger, Step, Target};
use crate::debug::gdb::{BreakpointKind, Cause, Signal};

/// How a vCPU enters its guest.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum GuestEntry {
    Free,
    OneInstruction,
    /// Not at all: the machine has stopped.
    Stopped,
}

impl Debugger {
    pub fn watches_guests(&self) -> bool {
        self.settings.breaks_in_guests && !self.points.breakpoints.is_empty()
    }

    /// The one at this vCPU's next instruction.
    pub fn guest_breakpoint(&self, kernel: &Kernel, id: EcId) -> Option<BreakpointKind> {
        let ec = kernel.ec(id).filter(|_| self.watches_guests())?;
        self.breakpoint(ec.pd, ec.vcpu.as_ref()?.vmcs.cpu.linear_rip())
    }

    pub fn plan_guest_entry(&mut self, target: Target<'_>, id: EcId) -> GuestEntry {
        let watches_guests = self.watches_guests();
        let breakpoint = self.guest_breakpoint(target.kernel, id).filter(|_| self.may_stop(id));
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

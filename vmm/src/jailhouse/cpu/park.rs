//! Parking a CPU that breaks the rules.

use hypercall_engine::jailhouse::{Hardware, Violation};
use hypercall_engine::x86::CpuState;

use super::Cpu;
use crate::debug::gdb::{Cause, Signal};
use crate::debug::trace::Kind;
use crate::error::Error;
use crate::jailhouse::cpu_threads::ThreadState;
use crate::jailhouse::state::State;
use crate::jailhouse::{report, trace};
use crate::message::say;

impl Cpu<'_> {
    pub(super) fn park(
        &mut self,
        state: &mut State,
        violation: Violation,
        registers: Option<CpuState>,
    ) -> Result<(), Error> {
        let shown = registers.unwrap_or_else(|| self.registers());
        state.board.console(report::fatal(violation, &shown).as_bytes());
        state.hypervisor.park(self.id, &mut state.board);
        let thread = &mut state.cpus[self.id];
        (thread.registers, thread.state) = (Some(shown), ThreadState::Awake);
        trace::about(&state.view(), Kind::Kill, self.id, format_args!("is parked: {violation}"));
        if state.observer.reports_parking() {
            // The console may go to standard error as well, and its lines come first.
            self.machine.runtime.flush_output()?;
            say!(
                "{}",
                report::parked(
                    state,
                    self.id,
                    violation,
                    registers,
                    &self.software.vmcs.event_chain
                )
            );
        }
        state.stop_for_debugger(&self.machine.runtime, self.id, Cause::Signal(Signal::SIGSEGV))
    }
}

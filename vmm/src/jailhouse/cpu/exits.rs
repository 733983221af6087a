//! Serving the exits of a cell, and parking a CPU that breaks the rules.

use hypercall_engine::jailhouse::{
    APIC_PAGE, Activity, Counter, Hardware, MsrOutcome, PAGE_SIZE, Violation,
};
use hypercall_engine::x86::CpuState;
use iced_x86::{Mnemonic, Register};

use super::hypercall::is_at_trap;
use super::{Cpu, Locked};
use crate::debug::Memory;
use crate::debug::gdb::{Cause, Signal};
use crate::debug::trace::Kind;
use crate::error::Error;
use crate::jailhouse::access::access;
use crate::jailhouse::cpu_threads::ThreadState;
use crate::jailhouse::state::State;
use crate::jailhouse::{hypercall_scan, report, trace};
use crate::message::say;
use hedrun_kvm::Exit;
use hedrun_memory::GuestPhysical;

/// Where AMD's KVM leaves a CPU after a triple fault.
const RESET_VECTOR: u64 = 0xffff_fff0;

impl Cpu<'_> {
    pub(super) fn serve(&mut self, state: &mut Locked<'_>, exit: Exit) -> Result<(), Error> {
        // Whatever a CPU does after it was told to stop has no effect.
        if state.hypervisor.cpus()[&self.id].activity != Activity::Running {
            return Ok(());
        }
        let id = self.id;
        let exits =
            |state: &State| state.hypervisor.cpus()[&id].statistics.0[Counter::Total as usize];
        let before = exits(state);
        let served = match exit {
            Exit::PortWrite { port, size: 1 }
                if is_at_trap(state, id, self.processor.state(), port) =>
            {
                return self.serve_trap(state, port as u8);
            }
            Exit::PortRead { port, size } => self.serve_port(state, port, size, false),
            Exit::PortWrite { port, size } => self.serve_port(state, port, size, true),
            Exit::MmioRead { address } => self.serve_memory(state, address, false),
            Exit::MmioWrite { address } => self.serve_memory(state, address, true),
            Exit::Msr { index, written } => self.serve_msr(state, index, written),
            Exit::Halt => {
                let thread = &mut state.cpus[self.id];
                (thread.is_halted, thread.registers) = (true, Some(self.processor.state()));
                Ok(())
            }
            Exit::Interrupted { .. } => Ok(()),
            Exit::TripleFault if self.has_failed_to_enable_paging(state) => {
                return self.take_over(state, true);
            }
            Exit::TripleFault => {
                Err(Violation::TripleFault { is_amd: state.hypervisor.platform().is_amd })
            }
            Exit::EmulationFailed | Exit::InternalError | Exit::FailedEntry => {
                return self.take_over(state, false);
            }
            Exit::MemoryFault | Exit::Refused => return Err(exit.unexpected().into()),
        };
        if exits(state) != before {
            self.trace_exit(state, exit);
        }
        if let Err(violation) = served {
            let registers = self.registers_before(state, exit)?;
            self.park(state, violation, registers)?;
        }
        self.apply_pending(state)
    }

    fn serve_port(
        &mut self,
        state: &mut State,
        port: u16,
        size: usize,
        is_write: bool,
    ) -> Result<(), Violation> {
        for bytes in self.processor.data().chunks_exact_mut(size) {
            let access = access(port.into(), bytes, is_write);
            let value = state.hypervisor.access_port(self.id, access, &mut state.board)?;
            if !is_write {
                bytes.copy_from_slice(&value.to_le_bytes()[..size]);
            }
        }
        Ok(())
    }

    fn serve_memory(
        &mut self,
        state: &mut State,
        GuestPhysical(address): GuestPhysical,
        is_write: bool,
    ) -> Result<(), Violation> {
        let bytes = self.processor.data();
        let access = access(address, bytes, is_write);
        let value = state.hypervisor.access_memory(self.id, access, &mut state.board)?;
        if is_write {
            return Ok(());
        }
        bytes.copy_from_slice(&value.to_le_bytes()[..access.size]);
        if address & !(PAGE_SIZE - 1) != APIC_PAGE
            && state.hypervisor.traps_memory(self.id, address)
        {
            let instruction = state.linear(self.id, self.processor.state()).instruction();
            if instruction.is_some_and(|i| !matches!(i.mnemonic(), Mnemonic::Mov | Mnemonic::Movzx))
            {
                return Err(Violation::Instruction(access));
            }
        }
        Ok(())
    }

    fn serve_msr(
        &mut self,
        state: &mut State,
        index: u32,
        written: Option<u64>,
    ) -> Result<(), Violation> {
        let answer = match state.hypervisor.access_msr(self.id, index, written, &mut state.board)? {
            MsrOutcome::Done(value) => Some(value),
            MsrOutcome::GeneralProtection => None,
            MsrOutcome::Processor { forced } => {
                let done = self.processor.access_msr(index, written.map(|value| value & !forced));
                done.map(|value| value | forced)
            }
        };
        self.processor.answer_msr(answer);
        Ok(())
    }

    /// kvm_pvm has paging only in long mode, and raises #GP instead. Code that has come no further
    /// than that has no IDT yet.
    fn has_failed_to_enable_paging(&mut self, state: &State) -> bool {
        let registers = self.processor.state();
        let instruction = state.linear(self.id, registers).instruction();
        !registers.is_long_mode() && instruction.is_some_and(|i| i.op0_register() == Register::CR0)
    }

    fn trace_exit(&self, state: &State, exit: Exit) {
        let about = |text: std::fmt::Arguments<'_>| {
            trace::about(&state.view(), Kind::VmExit, self.id, text)
        };
        match exit {
            Exit::PortRead { port, .. } => about(format_args!("reads port {port:#x}")),
            Exit::PortWrite { port, .. } => about(format_args!("writes port {port:#x}")),
            Exit::MmioRead { address } => about(format_args!("reads {address:#x}")),
            Exit::MmioWrite { address } => about(format_args!("writes {address:#x}")),
            Exit::Msr { index, written: None } => about(format_args!("reads MSR {index:#x}")),
            Exit::Msr { index, written: Some(value) } => {
                about(format_args!("writes {value:#x} to MSR {index:#x}"));
            }
            _ => {}
        }
    }

    /// The registers with RIP at the instruction behind an exit, which KVM may have moved past.
    fn registers_before(&mut self, state: &State, exit: Exit) -> Result<Option<CpuState>, Error> {
        let mut registers = self.processor.state();
        match exit {
            Exit::TripleFault if registers.linear_rip() == RESET_VECTOR => return Ok(None),
            Exit::PortWrite { .. } | Exit::MmioWrite { .. } => {}
            _ => return Ok(Some(registers)),
        }
        self.processor.finish_access()?;
        let (after, memory) = (self.processor.state(), state.linear(self.id, registers));
        let repeats =
            memory.instruction().is_some_and(|i| i.is_string_instruction() && i.has_rep_prefix());
        if after.rip == registers.rip && !repeats {
            let mut code = vec![0; registers.rip.min(hypercall_scan::RUN_UP as u64) as usize];
            let start = registers.linear_rip().wrapping_sub(code.len() as u64);
            if memory.read(start, &mut code) == code.len() {
                registers.rip -= hypercall_scan::instruction_before(&code, registers.code_bits())
                    .unwrap_or(0) as u64;
            }
        }
        Ok(Some(registers))
    }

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
            say!("{}", report::parked(state, self.id, violation, registers));
        }
        state.stop_for_debugger(&self.machine.runtime, self.id, Cause::Signal(Signal::SIGSEGV))
    }
}

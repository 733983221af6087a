//! Serving the exits of KVM.

use hedrun_kvm::Exit;
use hedrun_memory::GuestPhysical;
use hypercall_engine::jailhouse::{Activity, MsrOutcome, Violation};
use hypercall_engine::x86::CpuState;

use super::hypercall::is_at_trap;
use super::{Cpu, Locked, trapped};
use crate::debug::Memory;
use crate::error::Error;
use crate::jailhouse::access::access;
use crate::jailhouse::hypercall_scan;
use crate::jailhouse::state::State;

impl Cpu<'_> {
    pub(super) fn serve(&mut self, state: &mut Locked<'_>, exit: Exit) -> Result<(), Error> {
        // Whatever a CPU does after it was told to stop has no effect.
        if state.hypervisor.cpus()[&self.id].activity != Activity::Running {
            return Ok(());
        }
        let id = self.id;
        let served = match exit {
            Exit::PortWrite { port, size: 1 }
                if is_at_trap(state, id, self.vcpu().state(), port) =>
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
                (thread.is_halted, thread.registers) = (true, Some(self.vcpu().state()));
                Ok(())
            }
            Exit::Interrupted { .. } => Ok(()),
            Exit::TripleFault => {
                Err(Violation::TripleFault { is_amd: state.hypervisor.platform().is_amd })
            }
            Exit::EmulationFailed
            | Exit::InternalError
            | Exit::FailedEntry
            | Exit::MemoryFault
            | Exit::Refused => {
                return self.take_over(state);
            }
        };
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
        let id = self.id;
        for bytes in self.vcpu().data().chunks_exact_mut(size) {
            let value = trapped::port(state, id, access(port.into(), bytes, is_write))?;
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
        let (id, registers) = (self.id, self.vcpu().state());
        let bytes = self.vcpu().data();
        let access = access(address, bytes, is_write);
        let value = trapped::memory(state, id, access, &registers)?;
        if !is_write {
            bytes.copy_from_slice(&value.to_le_bytes()[..access.size]);
        }
        Ok(())
    }

    fn serve_msr(
        &mut self,
        state: &mut State,
        index: u32,
        written: Option<u64>,
    ) -> Result<(), Violation> {
        let answer = match trapped::msr(state, self.id, index, written)? {
            MsrOutcome::Done(value) => Some(value),
            MsrOutcome::GeneralProtection => None,
            MsrOutcome::Processor { forced } => {
                let done = self.vcpu().access_msr(index, written.map(|value| value & !forced));
                done.map(|value| value | forced)
            }
        };
        self.vcpu().answer_msr(answer);
        Ok(())
    }

    /// The registers with RIP at the instruction behind an exit, which KVM may have moved past.
    fn registers_before(
        &mut self,
        state: &mut State,
        exit: Exit,
    ) -> Result<Option<CpuState>, Error> {
        let mut registers = self.vcpu().state();
        match exit {
            Exit::TripleFault => return self.retrace_triple_fault(state),
            Exit::PortWrite { .. } | Exit::MmioWrite { .. } => {}
            _ => return Ok(Some(registers)),
        }
        self.vcpu().finish_access()?;
        let (after, memory) = (self.vcpu().state(), state.linear(self.id, registers));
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
}

//! One run of an EC in ring 3: the way in, its device accesses, and the way out.

use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::hedron::{Run, Stop};

use super::Cpu;
use crate::error::Error;
use crate::hedron::address_space::AddressSpace;
use crate::hedron::debugger::SingleStep;
use crate::hedron::exitless::Lane;
use crate::hedron::state::State;
use crate::hedron::user_mode::{
    DOORBELL, OwnCpu, SYSCALL_ENTRY, Trap, View, exitless_stub as stub,
};
use crate::hedron::vcpu::MachineAccess;
use hedrun_kvm::{Exit, KvmError, take_kick};
use hedrun_memory::GuestPhysical;

impl Cpu<'_, '_> {
    pub(super) fn prepare(
        &mut self,
        state: &mut State,
        run: &Run,
        step: Option<&SingleStep>,
    ) -> Result<(), Error> {
        let (view, registers) = match step {
            None => (View::Normal, run.registers),
            Some(step) => (View::Unguarded, step.registers(run)),
        };
        let page_table = state.kvm.page_tables.enter(&state.kernel, self.id, run.pd, view)?;
        self.fpu.switch_to(run.ec, &self.processor, &mut state.fpus)?;
        self.processor.load_user_registers(&registers, page_table);

        let is_polled = self.poller.is_polling() && state.debugger.is_none();
        let mailbox = if is_polled { state.kvm.page_tables.mailbox(self.id)? } else { None };
        let lane = mailbox.map(|mailbox| Lane::new(&self.machine.ram, *run, page_table, mailbox));
        self.poller.line.watch(lane.as_ref());
        let entry = if lane.is_some() { stub::addresses(self.id).start } else { SYSCALL_ENTRY };
        state.kvm.open_lanes += usize::from(lane.is_some());
        *self.poller.line.lane.lock() = lane.map(Box::new);
        Ok(self.processor.set_syscall_entry(entry)?)
    }

    pub(super) fn report_stop(
        &mut self,
        state: &mut State,
        run: Run,
        step: Option<&SingleStep>,
        trap: Trap,
    ) -> Result<(), Error> {
        let Some((run, mut trap)) = self.close_lane(state, run, trap)? else { return Ok(()) };
        if let Some((debugger, target)) = state.debugging() {
            debugger.hide_from_guest(target, &run, step, &mut trap);
        }
        self.adapt_shortest_run(trap.stop == Stop::Interrupted && trap.registers == run.registers);
        let space = AddressSpace { kernel: &state.kernel, ram: &self.machine.ram, pd: run.pd };
        trap.normalize(self.id, space, &mut state.kvm.page_tables, self.machine.host())?;
        self.at_guard = trap.hit_guard.then_some(run.ec);
        if trap.stop == Stop::Hypercall && state.debugger.is_none() {
            self.poller.hypercall(state)?;
        }
        state.ec_stopped(self.id, &trap.registers, trap.stop);
        self.apply_pending(state)
    }

    /// Which EC has really stopped, and why. None if the poller has told the kernel already.
    fn close_lane(
        &mut self,
        state: &mut State,
        run: Run,
        trap: Trap,
    ) -> Result<Option<(Run, Trap)>, Error> {
        let Some(lane) = self.poller.line.lane.lock().take() else { return Ok(Some((run, trap))) };
        state.kvm.open_lanes -= 1;
        self.poller.line.watch(None);
        let exit = (trap, self.processor.page_table());
        let back = lane.close(state, self.machine, (self.id, &mut self.fpu), exit);
        if back.was_missed {
            self.poller.missed();
        }
        let mut own = OwnCpu { vcpu: &self.processor, fpu: &mut self.fpu };
        back.deferred.into_iter().try_for_each(|effect| state.apply(effect, Some(&mut own)))?;
        Ok(back.stopped)
    }

    /// Runs the EC, and serves its device accesses, until the kernel has to look at it. None if the
    /// run has ended.
    pub(super) fn execute(&mut self) -> Result<Option<Trap>, Error> {
        let machine = self.machine;
        let mut owes_trap = false;
        while !machine.runtime.finish.is_reached() {
            let exit = self.processor.run()?;
            let is_write = matches!(exit, Exit::PortWrite { .. } | Exit::MmioWrite { .. });
            match exit {
                Exit::MmioWrite { address: GuestPhysical(DOORBELL) } => {
                    if let Some(trap) = Trap::at_doorbell(&mut self.processor, self.id) {
                        return Ok(Some(trap));
                    }
                }
                Exit::Halt => {
                    let trap = Trap::at_halt(&mut self.processor, self.id, &machine.kvm.stubs);
                    return Ok(Some(trap.ok_or(unexpected("a halt outside the stubs"))?));
                }
                Exit::Interrupted { interruptible: true } if owes_trap => {
                    return Ok(Some(Trap::stepped(&mut self.processor)));
                }
                Exit::Interrupted { interruptible: true } => {
                    return Ok(Some(Trap::kicked(&mut self.processor)));
                }
                Exit::Interrupted { interruptible: false } => {
                    // Let it reach a stub or the next instruction, and then kick it again.
                    take_kick();
                    self.alarm_at = None;
                    self.adapt_shortest_run(true);
                    self.set_alarm(0)?;
                }
                Exit::EmulationFailed => {
                    return Ok(Some(Trap::emulation_failed(&mut self.processor)));
                }
                Exit::PortRead { port, size } => machine.with_devices(|pc, now| {
                    let accesses = self.processor.data().chunks_mut(size);
                    accesses.for_each(|access| pc.read_port(port, access, now));
                })?,
                Exit::PortWrite { port, size } => machine.with_devices(|pc, now| {
                    let accesses = self.processor.data().chunks(size);
                    accesses.for_each(|access| pc.write_port(port, access, now));
                })?,
                Exit::MmioRead { address } => {
                    machine.with_devices(|pc, now| {
                        pc.read_mmio(address.0, self.processor.data(), now)
                    })?;
                }
                Exit::MmioWrite { address } => {
                    machine.with_devices(|pc, now| {
                        pc.write_mmio(address.0, self.processor.data(), now)
                    })?;
                }
                Exit::Msr { .. }
                | Exit::TripleFault
                | Exit::MemoryFault
                | Exit::InternalError
                | Exit::FailedEntry
                | Exit::Refused => return Err(exit.unexpected().into()),
            }
            // KVM forgets the trap flag after a write that it emulates. A kick lets it finish the
            // instruction, and shows whether it has an exception to deliver.
            owes_trap =
                is_write && self.processor.user_registers().rflags & Registers::TRAP_FLAG != 0;
            if owes_trap {
                self.kicker.kick();
            }
        }
        let in_user_mode = self.processor.user_registers().cs & 3 == 3;
        Ok(in_user_mode
            .then(|| Trap::kicked(&mut self.processor))
            .filter(|t| t.stop == Stop::Interrupted))
    }
}

fn unexpected(what: &str) -> KvmError {
    KvmError::UnexpectedExit(what.into())
}

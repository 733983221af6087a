//! One run of a thread in ring 3 of KVM: the way in, its device accesses, and the way out.

use std::thread::Scope;
use std::time::Duration;

use hedrun_kvm::{Exit, KvmError, Vcpu};
use hedrun_memory::GuestPhysical;
use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::hedron::{CpuId, EcId, Run, Stop};
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::error::{Context, Error};
use crate::hedron::address_space::AddressSpace;
use crate::hedron::alarm::CpuAlarm;
use crate::hedron::debugger::SingleStep;
use crate::hedron::exitless::{Lane, Line, Poller};
use crate::hedron::machine::Machine;
use crate::hedron::soft::MachineAccess;
use crate::hedron::state::State;
use crate::hedron::trap::Trap;
use crate::hedron::user_mode::{
    DOORBELL, KvmVm, LiveFpu, OwnCpu, SYSCALL_ENTRY, View, exitless_stub as stub,
};
use crate::tsc::Tsc;

/// Console output is queued until the next exit, so one comes at least this often.
const LONGEST_OUTPUT_DELAY: Duration = Duration::from_millis(10);

/// What one CPU keeps from one thread to the next.
pub struct KvmThreads<'scope, 'env> {
    machine: &'env Machine,
    vm: &'env KvmVm,
    id: CpuId,
    processor: Vcpu,
    fpu: LiveFpu,
    poller: Poller<'scope, 'env>,
}

/// Guests with several CPUs tell them apart by `rdtscp`. Where that shows the host's core, CPU n
/// has to run on core n. A lone CPU stays free to move, so that parallel runs spread out.
fn move_to_own_core(machine: &Machine, vm: &KvmVm, id: CpuId) -> rustix::io::Result<()> {
    let cpus = machine.state.lock().cpus.ids().len();
    if cpus == 1 || !(0..cpus).all(|core| vm.affinity.is_set(core)) {
        return Ok(());
    }
    let mut own = CpuSet::new();
    own.set(id.index());
    sched_setaffinity(None, &own)
}

impl<'scope, 'env> KvmThreads<'scope, 'env> {
    pub fn new(
        (machine, vm): (&'env Machine, &'env KvmVm),
        id: CpuId,
        vcpu: Option<Vcpu>,
        line: &'env Line,
        scope: &'scope Scope<'scope, 'env>,
    ) -> Result<Self, Error> {
        let mut processor = vcpu.map_or_else(|| Vcpu::new(&vm.vm, id.0), Ok)?;
        if !vm.vm.host.virtualizes_tsc_aux() {
            move_to_own_core(machine, vm, id).cannot("choose a CPU's core")?;
        }
        processor.set_up_user_mode(&vm.stubs.layout(id))?;
        let poller = Poller::new(machine, id, line, scope);
        Ok(Self { machine, vm, id, processor, fpu: LiveFpu::default(), poller })
    }

    pub fn own_cpu(&mut self) -> OwnCpu<'_> {
        OwnCpu { vcpu: &self.processor, fpu: &mut self.fpu }
    }

    pub fn vcpu_runs(&mut self) {
        self.poller.vcpu_runs();
    }

    pub fn prepare(
        &mut self,
        state: &mut State,
        run: &Run,
        step: Option<&SingleStep>,
    ) -> Result<(), Error> {
        let (view, registers) = match step {
            None => (View::Normal, run.registers),
            Some(step) => (View::Unguarded, step.registers(run)),
        };
        let (kernel, kvm) = state.kernel_and_kvm();
        let page_table = kvm.page_tables.enter(kernel, self.id, run.pd, view)?;
        self.fpu.switch_to(run.ec, &self.processor, &mut state.fpus)?;
        self.processor.load_user_registers(&registers, page_table);

        let is_polled = self.poller.is_polling() && state.debugger.is_none();
        let mailbox = if is_polled { state.kvm_mut().page_tables.mailbox(self.id)? } else { None };
        let lane = mailbox.map(|mailbox| Lane::new(&self.machine.ram, *run, page_table, mailbox));
        self.poller.line.watch(lane.as_ref());
        let entry = if lane.is_some() { stub::addresses(self.id).start } else { SYSCALL_ENTRY };
        state.kvm_mut().open_lanes += usize::from(lane.is_some());
        *self.poller.line.lane.lock() = lane.map(Box::new);
        Ok(self.processor.set_syscall_entry(entry)?)
    }

    /// Tells the kernel. Returns the EC if it has run into a debugger's guard.
    pub fn report_stop(
        &mut self,
        state: &mut State,
        alarm: &mut CpuAlarm,
        (run, step): (Run, Option<SingleStep>),
        trap: Trap,
    ) -> Result<Option<EcId>, Error> {
        let Some((run, mut trap)) = self.close_lane(state, run, trap)? else { return Ok(None) };
        if let Some((debugger, target)) = state.debugging() {
            debugger.hide_from_guest(target, &run, step.as_ref(), &mut trap);
        }
        alarm.adapt_shortest_run(trap.stop == Stop::Interrupted && trap.registers == run.registers);
        let (kernel, kvm) = state.kernel_and_kvm();
        let space = AddressSpace { kernel, ram: &self.machine.ram, pd: run.pd };
        trap.normalize(self.id, space, &mut kvm.page_tables, &self.vm.vm.host)?;
        if trap.stop == Stop::Hypercall && state.debugger.is_none() {
            self.poller.hypercall(state)?;
        }
        state.ec_stopped(self.id, &trap.registers, trap.stop);
        Ok(trap.hit_guard.then_some(run.ec))
    }

    /// Which EC has really stopped, and why. None if the poller has told the kernel already.
    fn close_lane(
        &mut self,
        state: &mut State,
        run: Run,
        trap: Trap,
    ) -> Result<Option<(Run, Trap)>, Error> {
        let Some(lane) = self.poller.line.lane.lock().take() else { return Ok(Some((run, trap))) };
        state.kvm_mut().open_lanes -= 1;
        self.poller.line.watch(None);
        let exit = (trap, self.processor.page_table());
        let back = lane.close(state, self.machine, (self.id, &mut self.fpu), exit);
        if back.was_missed {
            self.poller.missed();
        }
        let mut own = self.own_cpu();
        back.deferred.into_iter().try_for_each(|effect| state.apply(effect, Some(&mut own)))?;
        Ok(back.stopped)
    }

    /// Runs the EC, and serves its device accesses, until the kernel has to look at it. None if the
    /// run has ended.
    pub fn execute(&mut self, alarm: &mut CpuAlarm, run: &Run) -> Result<Option<Trap>, Error> {
        alarm.set(run.until.min(Tsc::now() + self.machine.tsc.ticks(LONGEST_OUTPUT_DELAY)))?;
        let trap = self.run_until_trap(alarm)?;
        if !self.vm.console_queue.is_empty() {
            self.machine.with_devices(|_, _| ())?;
        }
        Ok(trap)
    }

    fn run_until_trap(&mut self, alarm: &mut CpuAlarm) -> Result<Option<Trap>, Error> {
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
                    let trap = Trap::at_halt(&mut self.processor, self.id, &self.vm.stubs);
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
                    alarm.take_kick();
                    alarm.adapt_shortest_run(true);
                    alarm.set(0)?;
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
                alarm.kicker.kick();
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

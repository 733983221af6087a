//! Running a cell on the software CPU: in batches without the lock, or a step at a time under it.

use std::sync::Arc;

use hedrun_kvm::is_kicked;
use hedrun_x86::{FpuState, SoftCpu, Stop, host_features};
use hypercall_engine::jailhouse::{Activity, Violation};
use hypercall_engine::x86::vmx::{EventKind, Interruption, Primary, Reason, Secondary, Vmcs};
use hypercall_engine::x86::{CpuState, blocking, msr, rflags, vector};
use parking_lot::MutexGuard;

use super::bus::{MachineBus, RamBus};
use super::msrs::PlainMsrs;
use super::{Cpu, Locked};
use crate::debug::gdb::{Cause, Signal};
use crate::error::{Context, Error};
use crate::jailhouse::cell_memory::CellMemory;
use crate::jailhouse::cpu_threads::ThreadState;
use crate::jailhouse::state::State;
use crate::runtime::KERNEL_ENTRY_TICKS;

/// A kick waits for about this many instructions.
pub const BATCH: u32 = 1 << 14;

/// The software CPU, and the state that it runs.
pub struct Software {
    pub vmcs: Vmcs,
    pub fpu: FpuState,
    /// Unused where KVM holds the MSRs.
    pub msrs: PlainMsrs,
    pub cpu: SoftCpu,
    /// What the caches of `cpu` were filled from.
    pub memory: Option<Arc<CellMemory>>,
}

impl Software {
    pub fn new(cpu: SoftCpu) -> Self {
        let mut vmcs = Vmcs::new(host_features());
        vmcs.timer = u64::MAX;
        vmcs.controls.primary = Primary::HLT
            | Primary::CR8_LOAD
            | Primary::CR8_STORE
            | Primary::IO_BITMAP
            | Primary::MSR_BITMAP
            | Primary::SECONDARY;
        vmcs.controls.secondary = Secondary::ENABLE_RDTSCP | Secondary::ENABLE_INVPCID;
        // This is how `vmmcall` exits.
        vmcs.controls.exceptions = 1 << vector::UD;
        Self { vmcs, fpu: FpuState::default(), msrs: PlainMsrs::default(), cpu, memory: None }
    }

    /// Resets what an INIT leaves alone. XCR0 is as Linux leaves it.
    pub fn reset_fpu_and_msrs(&mut self) {
        (self.fpu, self.msrs, self.vmcs.cpu.msrs) = Default::default();
        (self.vmcs.cpu.msrs.pat, self.vmcs.cpu.xcr0) = (msr::PAT_AT_RESET, self.vmcs.features.xcr0);
    }

    /// Goes on from a state that it has not reached itself.
    pub fn load(&mut self, cpu: CpuState, injection: Interruption) {
        let vmcs = &mut self.vmcs;
        (vmcs.cpu, vmcs.injection, vmcs.pending_debug, vmcs.flush_tlb) = (cpu, injection, 0, true);
    }

    /// Whether something has to be delivered before the next instruction.
    pub fn has_event(&self) -> bool {
        self.vmcs.injection.is_valid() || self.vmcs.pending_debug != 0
    }

    pub fn raise(&mut self, vector: u8, code: Option<u32>) {
        let code = code.filter(|_| !self.vmcs.cpu.is_real_mode());
        self.vmcs.injection = Interruption::new(EventKind::Exception, vector, code);
    }
}

impl Cpu<'_> {
    /// Runs until an exit or a kick.
    pub(super) fn run_batches(&mut self, state: &mut Locked<'_>) -> Result<(), Error> {
        let (id, memory) = (self.id, self.follow_memory(state)?);
        self.take_interrupt(state);
        let only_batch = self.ticks_left(state);
        let Software { vmcs, fpu, cpu, .. } = &mut *self.software;
        let is_waiting = state.board.apic(id).pending().is_some();
        vmcs.controls.primary.set(Primary::INTERRUPT_WINDOW, is_waiting);

        let thread = &mut state.cpus[id];
        (thread.state, thread.memory) =
            (ThreadState::InCell(self.kicker), Some(Arc::clone(&memory)));
        let ran = MutexGuard::unlocked(state, || {
            loop {
                let ran = cpu.run(vmcs, fpu, &mut RamBus(&memory), only_batch.unwrap_or(BATCH));
                if ran.is_err() || only_batch.is_some() || is_kicked() {
                    break ran;
                }
            }
        });
        vmcs.controls.primary.remove(Primary::INTERRUPT_WINDOW);
        if state.is_stopping(id) {
            self.machine.runtime.changed.notify_all();
        }
        let thread = &mut state.cpus[id];
        (thread.state, thread.memory) = (ThreadState::Awake, None);

        match ran {
            // Whatever a CPU does after it was told to stop has no effect.
            _ if state.hypervisor.cpus()[&id].activity != Activity::Running => Ok(()),
            Err(Stop::Exit(exit)) if matches!(exit.reason, Reason::Port | Reason::EptViolation) => {
                vmcs.injection = exit.vectoring;
                if !exit.vectoring.is_valid() {
                    // The instruction is past its breakpoint already.
                    vmcs.cpu.rflags |= rflags::RF;
                }
                self.interpret(state)
            }
            ran => {
                let registers = vmcs.cpu;
                self.conclude(state, Ok(ran), registers)
            }
        }
    }

    /// In a deterministic run, the time until its turn ends or a timer is due.
    fn ticks_left(&self, state: &State) -> Option<u32> {
        let (tsc, (turns, _)) = (self.machine.tsc, state.turns.as_ref()?);
        let timers = [self.alarm_at, state.board.devices.deadline()].into_iter().flatten();
        let end = timers.map(|uptime| tsc.at(uptime)).fold(turns.end, u64::min);
        Some(end.saturating_sub(tsc.read()).max(1) as u32)
    }

    /// Takes an interrupt or runs an instruction, and tells gdb what it wants to hear of that.
    pub(super) fn step(&mut self, state: &mut Locked<'_>, was_halted: bool) -> Result<(), Error> {
        state.cpus[self.id].state = ThreadState::Awake;
        self.leave_kvm(state)?;
        let is_stepped = state.debugger.as_ref().is_some_and(|gdb| gdb.step == Some(self.id));
        // gdb's step is about the next instruction, not about a handler.
        if was_halted || !is_stepped {
            self.take_interrupt(state);
        }

        let Vmcs { cpu, injection, .. } = self.software.vmcs;
        let mut cause = is_stepped.then_some(Cause::Signal(Signal::SIGTRAP));
        if let Some(debugger) = state.debugger.as_ref().filter(|_| !injection.is_valid()) {
            if let Some(&kind) =
                debugger.points.breakpoints.get(&cpu.linear_rip()).filter(|_| !is_stepped)
            {
                return state.stop_for_debugger(
                    &self.machine.runtime,
                    self.id,
                    Cause::Breakpoint(kind),
                );
            }
            if !debugger.points.watchpoints.is_empty() {
                let instruction = state.linear(self.id, cpu).instruction();
                cause = instruction.and_then(|next| debugger.watched(&next, &cpu)).or(cause);
            }
        }
        self.interpret(state)?;
        cause.map_or(Ok(()), |cause| {
            state.stop_for_debugger(&self.machine.runtime, self.id, cause)
        })?;
        MutexGuard::bump(state);
        Ok(())
    }

    /// Delivers the pending event, or else runs one instruction.
    pub(super) fn interpret(&mut self, state: &mut Locked<'_>) -> Result<(), Error> {
        let memory = self.follow_memory(state)?;
        let Software { vmcs, fpu, cpu, .. } = &mut *self.software;
        let (before, budget) = (vmcs.cpu, u32::from(!vmcs.injection.is_valid()));
        let mut bus = MachineBus { state, memory: &memory, cpu: self.id, before, violation: None };
        let ran = cpu.run(vmcs, fpu, &mut bus, budget);
        let ran = bus.violation.map_or(Ok(ran), Err);
        self.conclude(state, ran, before)
    }

    /// `before` are the registers at the last instruction.
    fn conclude(
        &mut self,
        state: &mut Locked<'_>,
        ran: Result<Result<(), Stop>, Violation>,
        before: CpuState,
    ) -> Result<(), Error> {
        if let (Some(clock), Ok(Err(_))) = (self.machine.tsc.counted, &ran) {
            clock.advance(KERNEL_ENTRY_TICKS);
        }
        let served = match ran {
            Err(violation) => Err(violation),
            Ok(Err(Stop::Exit(exit))) => self.serve_in_software(state, exit)?,
            Ok(Err(Stop::Unsupported(what))) => Err(Violation::Unsupported(what)),
            Ok(Ok(()) | Err(Stop::Asleep)) => Ok(()),
        };
        if let Err(violation) = served {
            let shown = CpuState { rflags: before.rflags & !rflags::RF, ..before };
            self.park(state, violation, Some(shown))?;
        }
        self.apply_pending(state)
    }

    fn take_interrupt(&mut self, state: &mut State) {
        let cpu = &self.software.vmcs.cpu;
        if cpu.rflags & rflags::IF != 0
            && cpu.blocking & blocking::SHADOW == 0
            && !self.software.has_event()
            && let Some(vector) = self.acknowledge(state)
        {
            self.software.vmcs.injection = Interruption::new(EventKind::Interrupt, vector, None);
        }
    }

    /// Gives the software CPU the memory that its cell has now.
    fn follow_memory(&mut self, state: &mut State) -> Result<Arc<CellMemory>, Error> {
        let (memory, software) = (&state.space_of(self.id)?.memory, &mut *self.software);
        if !software.memory.as_ref().is_some_and(|known| Arc::ptr_eq(known, memory)) {
            let reset = software.cpu.reset(memory.ram.clone(), memory.writers);
            reset.cannot("give a software CPU its memory")?;
            software.memory = Some(Arc::clone(memory));
        }
        Ok(Arc::clone(memory))
    }
}

//! The parts of the machine that lie under its lock, and how events pass between them.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, mem};

use hedrun_devices::{Event, Interrupt};
use hypercall_engine::jailhouse::communication::CellState;
use hypercall_engine::jailhouse::{Activity, CpuId, Hardware, Hypervisor};
use hypercall_engine::x86::CpuState;

use super::board::Board;
use super::cpu_threads::CpuThreads;
use super::debugger::Debugger;
use super::memory::Linear;
use super::observer::Observer;
use super::space::{Space, Spaces};
use super::state_view::StateView;
use super::trace;
use crate::console::Input;
use crate::debug::Symbols;
use crate::debug::gdb::Cause;
use crate::ending::Ending;
use crate::error::{Context, Error};
use crate::runtime::{Devices, MachineState, PausedBy, Runtime, Turns};

pub struct State {
    pub hypervisor: Hypervisor,
    pub board: Board,
    pub cpus: CpuThreads,
    pub spaces: Spaces,
    /// Some while gdb is attached.
    pub debugger: Option<Debugger>,
    pub observer: Observer,
    /// Some in a deterministic run.
    pub turns: Option<(Turns, PolledInput)>,
    /// Whether the run is over once no CPU can run any more.
    ends_when_blocked: bool,
    /// The [revision](Hypervisor::revision) that the CPUs have been told of.
    revision: u64,
}

/// Standard input, where the CPUs' threads read it.
pub struct PolledInput {
    pub input: Option<Input>,
    /// The uptime at which it is next looked at.
    pub due: Duration,
}

impl State {
    pub fn new(
        hypervisor: Hypervisor,
        board: Board,
        spaces: Spaces,
        symbols: Symbols,
        ends_when_blocked: bool,
    ) -> Self {
        Self {
            cpus: CpuThreads::new(hypervisor.cpus().keys().copied()),
            hypervisor,
            board,
            spaces,
            debugger: None,
            observer: Observer::new(symbols),
            turns: None,
            ends_when_blocked,
            revision: 0,
        }
    }

    pub fn view(&self) -> StateView<'_> {
        StateView {
            hypervisor: &self.hypervisor,
            board: &self.board,
            symbols: &self.observer.symbols,
        }
    }

    pub fn linear(&self, cpu: CpuId, registers: CpuState) -> Linear<'_> {
        self.view().linear(cpu, registers)
    }

    /// Changes whenever [`Self::apply_pending`] tells the CPUs of a change in the hypervisor.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// That of the CPU's cell.
    pub fn space_of(&mut self, cpu: CpuId) -> Result<&Space, Error> {
        self.spaces.enter(&self.hypervisor, self.hypervisor.cell_of(cpu), &mut self.board.memory)
    }

    /// Brings the memory and the UARTs in line with the cells that exist. That is complete once no
    /// CPU [is stopping](Self::is_stopping).
    pub fn follow_configuration(&mut self) {
        self.board.route_uarts(self.hypervisor.cells());
        self.spaces.update(&self.hypervisor, &mut self.board.memory);
        let stopping: Vec<_> = self.cpus.ids().filter(|cpu| self.is_stopping(*cpu)).collect();
        stopping.into_iter().for_each(|cpu| self.cpus[cpu].kick());
    }

    /// Whether it may still be in its cell, though it has been told to stop or its view of the
    /// cell's memory is out of date.
    pub fn is_stopping(&self, cpu: CpuId) -> bool {
        let is_outdated = |used| {
            let space = self.spaces.get(self.hypervisor.cpus()[&cpu].cell);
            !space.is_some_and(|space| Arc::ptr_eq(&space.memory, used))
        };
        let thread = &self.cpus[cpu];
        thread.is_in_cell()
            && (!self.hypervisor.may_run(cpu) || thread.memory.as_ref().is_some_and(is_outdated))
    }

    pub fn has_stopping_cpus(&self) -> bool {
        self.cpus.ids().any(|cpu| self.is_stopping(cpu))
    }

    pub fn warn(&mut self, text: fmt::Arguments<'_>) {
        trace::warning(&self.view(), text);
        self.observer.warn(text);
    }

    /// Does nothing without a debugger.
    pub fn stop_for_debugger(
        &mut self,
        runtime: &Runtime,
        cpu: CpuId,
        cause: Cause,
    ) -> Result<(), Error> {
        let Some(debugger) = &mut self.debugger else { return Ok(()) };
        debugger.stop.get_or_insert((cpu, cause));
        self.pause(PausedBy::Debugger);
        runtime.notify_debugger()
    }

    /// Carries out all that the hypervisor and the devices have asked for. To be called after each
    /// call into either, before the lock is released.
    pub fn apply_pending(&mut self, runtime: &Runtime) -> Result<(), Error> {
        while let Some(event) = self.board.devices.next_event() {
            self.serve(event, runtime)?;
        }
        for cpu in self.board.take_interrupted() {
            self.cpus[cpu].kick();
        }
        if mem::replace(&mut self.revision, self.hypervisor.revision()) != self.revision {
            self.cpus.kick_if(|cpu, thread| match thread.is_in_cell() {
                true => !self.hypervisor.may_run(cpu),
                false => self.hypervisor.cpus()[&cpu].activity != Activity::WaitingForSipi,
            });
        }
        self.board.devices.update_timer(&self.board.pause)?;
        self.board.check_memory()
    }

    fn serve(&mut self, event: Event, runtime: &Runtime) -> Result<(), Error> {
        match event {
            Event::Shutdown(how) => runtime.finish.shut_down(how),
            Event::ConsoleHasRoom => runtime.console_has_room()?,
            Event::OutputFailed { error, .. } => Err(error).cannot("keep guest output")?,
            Event::Interrupt(Interrupt { apic_id, vector }) => {
                self.board.interrupt(CpuId(apic_id), vector);
            }
            Event::InterruptBlocked(blocked) => self.warn(format_args!("{blocked}")),
            Event::DmaBlocked(blocked) => self.warn(format_args!("{blocked}")),
            Event::Sleep => {
                self.warn(format_args!("a machine with cells cannot sleep, so it wakes at once"));
                self.board.pc().0.wake_now();
            }
            Event::PassthroughFailed(error) => return Err((*error).into()),
            Event::Wake | Event::WindowsMoved => {}
        }
        Ok(())
    }

    /// Whether only another CPU could make it run again.
    pub fn is_blocked(&self, cpu: CpuId) -> bool {
        let thread = &self.cpus[cpu];
        let may_wake = thread.has_interrupts_enabled() && self.board.may_interrupt(cpu);
        match self.hypervisor.cpus()[&cpu].activity {
            Activity::Starting(_) => false,
            Activity::Running => thread.is_halted && !may_wake,
            Activity::WaitingForSipi | Activity::Disabling | Activity::Failed => true,
        }
    }

    /// How a run ends in which nothing more will happen. It is about the root if that is a guest.
    pub fn final_ending(&mut self) -> Ending {
        let Self { hypervisor, board, spaces, .. } = self;
        let cells = hypervisor.cells();
        let cell = if spaces.has_run(cells[0].id) { cells.first() } else { cells.last() };
        let has_failed = cell.is_some_and(|cell| {
            let mut activities = cell.cpus.iter().map(|cpu| hypervisor.cpus()[cpu].activity);
            cell.cpus.is_empty()
                || activities
                    .any(|activity| matches!(activity, Activity::Failed | Activity::Disabling))
                || matches!(cell.state(board), CellState::FAILED | CellState::ABI_MISMATCH)
        });
        if has_failed { Ending::Stuck } else { Ending::Exit(0) }
    }

    pub fn end_if_blocked(&mut self, runtime: &Runtime) {
        let may_end =
            self.ends_when_blocked && !self.board.pause.is_active() && !self.hypervisor.is_busy();
        if may_end && self.cpus.ids().all(|cpu| self.is_blocked(cpu)) {
            runtime.finish.end(Ok(self.final_ending()));
        }
    }
}

impl MachineState for State {
    fn real_uptime(&self) -> Duration {
        self.board.pause.real_uptime()
    }

    fn pause(&mut self, by: PausedBy) {
        self.board.pause.begin(by);
        self.kick_all();
    }

    fn kick_all(&mut self) {
        self.cpus.kick_if(|_, _| true);
    }

    fn devices(&mut self) -> &mut Devices {
        &mut self.board.devices
    }

    fn advance_devices(&mut self) {
        self.board.advance_pc();
    }

    fn after_device_event(&mut self, runtime: &Runtime) -> Result<(), Error> {
        self.apply_pending(runtime)?;
        self.end_if_blocked(runtime);
        Ok(())
    }
}

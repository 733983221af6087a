//! Everything that the machine's threads share under one lock.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::mem;
use std::sync::Arc;
use std::thread::Thread;
use std::time::Duration;

use hedrun_devices::{Event, Interrupt};
use hypercall_engine::jailhouse::{Activity, CellId, CpuId, Hardware, Hypervisor};
use hypercall_engine::x86::{CpuState, rflags};

use super::board::Board;
use super::debugger::Debugger;
use super::machine::Machine;
use super::memory::Linear;
use super::space::Space;
use super::{report, trace};
use crate::debug::Symbols;
use crate::error::{Context, Error};
use crate::message::{ReportLimit, say};
use crate::runtime::{Devices, MachineState, PausedBy, Runtime};
use hedrun_kvm::{Kicker, Vm};
use hedrun_x86::FpuState;

pub const MOST_WARNINGS: u64 = 20;

pub struct State {
    pub hypervisor: Hypervisor,
    pub board: Board,
    pub seats: BTreeMap<CpuId, Seat>,
    /// Of the cells that have run since their last start.
    pub spaces: BTreeMap<CellId, Space>,
    pub debugger: Option<Debugger>,
    pub symbols: Symbols,
    pub warnings: ReportLimit,
    /// Takes the warnings while a request of the control socket is served.
    pub warnings_for_client: Option<Vec<String>>,
    pub reports: ReportLimit,
    /// A cell has used the other vendor's hypercall instruction.
    pub has_seen_foreign_call: bool,
    /// Whether the run is over once no CPU can run any more.
    pub ends_at_rest: bool,
    /// The [revision](Hypervisor::revision) that the CPUs have been told of.
    pub revision: u64,
}

/// What others need to know of a CPU's thread.
#[derive(Default)]
pub struct Seat {
    pub presence: Presence,
    /// In `hlt`.
    pub is_halted: bool,
    /// As of when it last left its cell for longer. None before its first start.
    pub registers: Option<CpuState>,
    /// Only for gdb.
    pub fpu: FpuState,
    /// gdb has changed those two.
    pub is_edited: bool,
}

#[derive(Clone, Default)]
pub enum Presence {
    /// It is about to look at the state anyway.
    #[default]
    Awake,
    /// It may be running its cell's code, or be amid an instruction.
    InCell(Kicker),
    Asleep(Thread),
    /// It waits for the result of a hypercall.
    Managing,
}

impl State {
    pub fn seat(&mut self, cpu: CpuId) -> &mut Seat {
        self.seats.get_mut(&cpu).expect("each CPU has one")
    }

    pub fn linear(&self, cpu: CpuId, registers: CpuState) -> Linear<'_> {
        Linear::new(&self.board.memory, self.hypervisor.cell_of(cpu), registers)
    }

    pub fn vm_of(&mut self, cpu: CpuId, machine: &Machine) -> Result<Arc<Vm>, Error> {
        let cell = self.hypervisor.cell_of(cpu);
        let space = match self.spaces.entry(cell.id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let space = entry.insert(Space::new(&machine.host, &self.hypervisor)?);
                space.update(cell, &self.board.memory)?;
                space
            }
        };
        Ok(Arc::clone(&space.vm))
    }

    pub fn kick(&mut self, cpu: CpuId) {
        let seat = self.seat(cpu);
        match &seat.presence {
            Presence::InCell(kicker) => kicker.kick(),
            Presence::Asleep(thread) => {
                thread.unpark();
                seat.presence = Presence::Awake;
            }
            Presence::Awake | Presence::Managing => {}
        }
    }

    /// Whether a CPU that has been told to stop may still be in its cell.
    pub fn has_stragglers(&self) -> bool {
        let is_in_cell = |seat: &Seat| matches!(seat.presence, Presence::InCell(_));
        self.seats.iter().any(|(cpu, seat)| is_in_cell(seat) && !self.hypervisor.may_run(*cpu))
    }

    pub fn warn(&mut self, text: std::fmt::Arguments<'_>) {
        trace::warning(self, text);
        let has_room = |kept: &&mut Vec<_>| kept.len() < MOST_WARNINGS as usize;
        if let Some(kept) = self.warnings_for_client.as_mut().filter(has_room) {
            kept.push(text.to_string());
        } else if self.warnings.take() {
            say!("warning: {text}");
        }
    }

    /// Carries out all that the hypervisor and the devices have asked for. To be called after each
    /// call into either, before the lock is released.
    pub fn apply_pending(&mut self, runtime: &Runtime) -> Result<(), Error> {
        while let Some(event) = self.board.devices.next_event() {
            self.serve(event, runtime)?;
        }
        for cpu in mem::take(&mut self.board.interrupted) {
            self.kick(cpu);
        }
        if mem::replace(&mut self.revision, self.hypervisor.revision()) != self.revision {
            let must_look = |(cpu, seat): &(&CpuId, &Seat)| match seat.presence {
                Presence::InCell(_) => !self.hypervisor.may_run(**cpu),
                _ => self.hypervisor.cpus()[*cpu].activity != Activity::WaitingForSipi,
            };
            let cpus: Vec<_> = self.seats.iter().filter(must_look).map(|(cpu, _)| *cpu).collect();
            cpus.into_iter().for_each(|cpu| self.kick(cpu));
        }
        self.board.devices.update_timer(&self.board.pause)?;
        self.board.failure.take().map_or(Ok(()), Err).cannot("reach the cells' memory")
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
    pub fn is_at_rest(&self, cpu: CpuId) -> bool {
        let (seat, apic) = (&self.seats[&cpu], &self.board.apics[&cpu]);
        let listens = seat.registers.is_some_and(|registers| registers.rflags & rflags::IF != 0);
        let will_hear = apic.pending().is_some()
            || apic.next_deadline().is_some()
            || self.board.devices.can_interrupt();
        match self.hypervisor.cpus()[&cpu].activity {
            Activity::Starting(_) => false,
            Activity::Running => seat.is_halted && !(listens && will_hear),
            Activity::WaitingForSipi | Activity::Disabling | Activity::Failed => true,
        }
    }

    pub fn end_if_at_rest(&mut self, runtime: &Runtime) {
        let may_end =
            self.ends_at_rest && !self.board.pause.is_active() && !self.hypervisor.is_busy();
        if may_end && self.seats.keys().all(|cpu| self.is_at_rest(*cpu)) {
            runtime.finish.end(Ok(report::verdict(self)));
        }
    }
}

impl MachineState for State {
    fn uptime(&self) -> Duration {
        self.board.pause.uptime()
    }

    fn pause(&mut self, by: PausedBy) {
        self.board.pause.begin(by);
        self.kick_all();
    }

    fn kick_all(&mut self) {
        self.seats.keys().copied().collect::<Vec<_>>().into_iter().for_each(|cpu| self.kick(cpu));
    }

    fn devices(&mut self) -> &mut Devices {
        &mut self.board.devices
    }

    fn advance_devices(&mut self) {
        self.board.advance_pc();
    }

    fn after_device_event(&mut self, runtime: &Runtime) -> Result<(), Error> {
        self.apply_pending(runtime)?;
        self.end_if_at_rest(runtime);
        Ok(())
    }
}

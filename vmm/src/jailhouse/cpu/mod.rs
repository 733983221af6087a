//! The thread of one CPU.
//!
//! The [software CPU](software) runs its code, or else [KVM](kvm) does. In that case the software CPU
//! still takes over for what KVM cannot run, and wherever gdb has to see each instruction.

mod bus;
mod hypercall;
mod identity;
mod kvm;
mod kvm_exits;
mod msrs;
mod park;
mod retrace;
mod software;
mod software_exits;
mod start;
mod trapped;

use std::thread;
use std::time::Duration;

use hypercall_engine::jailhouse::communication::CellState;
use hypercall_engine::jailhouse::{Activity, CpuId};
use hypercall_engine::x86::{CpuState, rflags};
pub use identity::host_is_amd;
use kvm::KvmCpu;
use parking_lot::MutexGuard;
use software::Software;

use super::cpu_threads::ThreadState;
use super::machine::Machine;
use super::state::State;
use super::trace;
use super::turns::{self, Wait};
use crate::debug::trace::Kind;
use crate::error::{Context, Error};
use hedrun_kvm::{Alarm, Kicker, take_kick};
use hedrun_x86::SoftCpu;

/// How often a followed cell is asked whether it has shut down. It gets one more such period to
/// say its last words.
const FOLLOW_PERIOD: Duration = Duration::from_millis(250);

type Locked<'a> = MutexGuard<'a, State>;

/// A CPU that has been started.
struct Cpu<'a> {
    machine: &'a Machine,
    id: CpuId,
    software: Box<Software>,
    /// None if the software CPU runs everything.
    kvm: Option<KvmCpu>,
    /// The number of the space in which it was last started.
    space: Option<u64>,
    kicker: Kicker,
    alarm: Alarm,
    /// The uptime that the alarm is set for.
    alarm_at: Option<Duration>,
    /// When to look at a followed cell's state, and whether it said last time that it had ended.
    follow: (Duration, bool),
    /// How much the two consoles had taken at the last flush.
    flushed: (u64, u64),
}

/// Returns once the run has ended.
pub fn run(machine: &Machine, id: CpuId, soft: SoftCpu) -> Result<(), Error> {
    let kicker = Kicker::for_this_thread().cannot("prepare a CPU's thread")?;
    let mut state = machine.state.lock();
    if state.turns.is_some() {
        turns::wait(machine, &mut state, id, Wait::ForTurn)?;
    }
    while !start::is_due(&state, id) {
        if machine.runtime.finish.is_reached() {
            return Ok(());
        }
        sleep(machine, &mut state, id, None)?;
    }
    let mut cpu = Cpu {
        machine,
        id,
        software: Box::new(Software::new(soft)),
        kvm: None,
        space: None,
        kicker,
        alarm: Alarm::new(kicker).cannot("create a CPU's timer")?,
        alarm_at: None,
        follow: (FOLLOW_PERIOD, false),
        flushed: (0, 0),
    };
    cpu.start(&mut state)?;
    while !machine.runtime.finish.is_reached() {
        cpu.advance(&mut state)?;
        if state.turns.is_some() {
            turns::wait(machine, &mut state, id, Wait::ForTurn)?;
        }
    }
    state.cpus[id].registers = Some(cpu.registers());
    Ok(())
}

fn sleep(
    machine: &Machine,
    state: &mut Locked<'_>,
    id: CpuId,
    at_most: Option<Duration>,
) -> Result<(), Error> {
    state.cpus[id].state = ThreadState::Asleep(thread::current());
    state.end_if_blocked(&machine.runtime);
    machine.runtime.changed.notify_all();
    if state.turns.is_some() {
        turns::wait(machine, state, id, Wait::Asleep(at_most))?;
    } else if !machine.runtime.finish.is_reached() {
        MutexGuard::unlocked(state, || at_most.map_or_else(thread::park, thread::park_timeout));
    }
    state.cpus[id].state = ThreadState::Awake;
    Ok(())
}

impl Cpu<'_> {
    /// Does the next thing: starts, sleeps, or runs the cell up to one exit.
    fn advance(&mut self, state: &mut Locked<'_>) -> Result<(), Error> {
        let id = self.id;
        // What a kick is about shows in the state. It may have been the alarm's, a little early by
        // our clock or during a pause.
        if take_kick() {
            self.alarm_at = None;
        }
        if start::is_due(state, id) {
            return self.start(state);
        }
        if std::mem::take(&mut state.cpus[id].is_edited) {
            let thread = &mut state.cpus[id];
            self.set_registers(&thread.registers.unwrap_or_default())?;
            match self.in_kvm() {
                Some(vcpu) => vcpu.set_fpu(&thread.fpu)?,
                None => self.software.fpu = thread.fpu.clone(),
            }
        }
        let now = state.board.pause.uptime();
        state.board.apic(id).advance(now);
        let (pending, deadline) =
            (state.board.apic(id).pending(), state.board.apic(id).next_deadline());
        if !state.hypervisor.may_run(id) || state.board.pause.stops(id) {
            return self.idle(state, None);
        }
        let was_halted = state.cpus[id].is_halted;
        if was_halted {
            let interrupts_enabled = self.registers().rflags & rflags::IF != 0;
            if !interrupts_enabled || pending.is_none() {
                return self.idle(
                    state,
                    deadline.filter(|_| interrupts_enabled).map(|at| at.saturating_sub(now)),
                );
            }
            state.cpus[id].is_halted = false;
        }

        self.set_alarm(state, now)?;
        let debugger_steps = state.debugger.as_ref().is_some_and(|debugger| debugger.steps(id));
        let is_taken_over = self.kvm.as_ref().is_some_and(|kvm| !kvm.has_state);
        if debugger_steps || is_taken_over && self.software.has_event() {
            return if self.finish_access(state)? { Ok(()) } else { self.step(state, was_halted) };
        }
        if self.suits_kvm(state)? {
            return self.run_in_kvm(state);
        }
        if self.finish_access(state)? {
            return Ok(());
        }
        self.leave_kvm(state)?;
        self.run_batches(state)
    }

    fn registers(&mut self) -> CpuState {
        self.in_kvm().map(|vcpu| vcpu.state()).unwrap_or(self.software.vmcs.cpu)
    }

    /// Sets the general registers, RIP and RFLAGS.
    fn set_registers(&mut self, new: &CpuState) -> Result<(), Error> {
        if let Some(vcpu) = self.in_kvm() {
            return Ok(vcpu.load_registers_now(new)?);
        }
        let cpu = &mut self.software.vmcs.cpu;
        (cpu.gpr, cpu.rip, cpu.rflags) = (new.gpr, new.rip, new.rflags);
        Ok(())
    }

    /// Sleeps until something changes, with the registers where others can see them.
    fn idle(&mut self, state: &mut Locked<'_>, at_most: Option<Duration>) -> Result<(), Error> {
        if !self.finish_access(state)? {
            self.publish_registers(state)?;
            sleep(self.machine, state, self.id, at_most)?;
        }
        Ok(())
    }

    fn publish_registers(&mut self, state: &mut State) -> Result<(), Error> {
        let has_failed = state.hypervisor.cpus()[&self.id].activity == Activity::Failed;
        if state.debugger.is_some() {
            state.cpus[self.id].fpu = match self.in_kvm() {
                Some(vcpu) => vcpu.fpu()?,
                None => self.software.fpu.clone(),
            };
        }
        // Those at the violation tell more.
        if !has_failed {
            state.cpus[self.id].registers = Some(self.registers());
        }
        Ok(())
    }

    fn acknowledge(&self, state: &mut State) -> Option<u8> {
        let vector = state.board.apic(self.id).acknowledge()?;
        trace::about(
            &state.view(),
            Kind::Interrupt,
            self.id,
            format_args!("takes vector {vector:#x}"),
        );
        Some(vector)
    }

    fn set_alarm(&mut self, state: &mut State, now: Duration) -> Result<(), Error> {
        let follows = self.machine.follows_cell;
        if follows && now >= self.follow.0 {
            let claim = state.hypervisor.cell_of(self.id).state(&mut state.board);
            let has_ended =
                matches!(claim, CellState::SHUT_DOWN | CellState::FAILED | CellState::ABI_MISMATCH);
            if has_ended && self.follow.1 {
                self.machine.runtime.finish.end(Ok(state.final_ending()));
            }
            self.follow = (now + FOLLOW_PERIOD, has_ended);
        }
        let deadlines =
            [state.board.apic(self.id).next_deadline(), follows.then_some(self.follow.0)];
        let deadline = deadlines.into_iter().flatten().min();
        if state.turns.is_some() {
            self.alarm_at = deadline;
        }
        let Some(deadline) = deadline else { return Ok(()) };
        if self.alarm_at.is_none_or(|at| at > deadline) {
            self.alarm.set(deadline.saturating_sub(now)).cannot("set a CPU's timer")?;
            self.alarm_at = Some(deadline);
        }
        Ok(())
    }

    /// To be called after each call into the hypervisor. It may release the lock for a while.
    fn apply_pending(&mut self, state: &mut Locked<'_>) -> Result<(), Error> {
        let revision = state.revision();
        state.apply_pending(&self.machine.runtime)?;
        let written =
            (state.board.devices.pc().output_counts().console, state.board.console.written);
        if std::mem::replace(&mut self.flushed, written) != written {
            MutexGuard::unlocked(state, || self.machine.runtime.flush_output())?;
        }
        if state.revision() != revision {
            // The sender of an INIT goes on once its target has stopped.
            let waits =
                |state: &State| state.hypervisor.may_run(self.id) && state.has_stopping_cpus();
            self.machine.runtime.wait_while(state, waits);
        }
        Ok(())
    }
}

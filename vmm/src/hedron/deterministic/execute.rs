//! From one position to a later one.

use hypercall_engine::hedron::{CpuId, EcId, Run, Stop, VcpuRun};
use parking_lot::MutexGuard;

use super::{Locked, Runner, Work};
use crate::error::Error;
use crate::hedron::soft::{SpaceOwner, ThreadRun};
use crate::hedron::state::State;
use crate::hedron::vcpu::{GuestPause, GuestRun};
use crate::runtime::{KERNEL_ENTRY_TICKS, MachineState};

/// With `--chaos`, one turn in this many also ends its SC's quantum.
const PREEMPTION_ODDS: u64 = 4;
const PREEMPTION: u64 = u64::MAX - 1;

impl Runner<'_> {
    /// Goes no further than the first position from `limit` on. Returns false if a thread has raised an
    /// exception.
    pub(super) fn execute(
        &mut self,
        state: &mut Locked<'_>,
        work: &Work,
        limit: u64,
        is_single_step: bool,
    ) -> Result<bool, Error> {
        let deadline = state.devices().deadline().map(|uptime| self.machine.tsc.at(uptime));
        let (timeline, start) = (state.timeline(), self.clock.now());
        let ends = [
            deadline,
            timeline.upcoming().map(|entry| entry.at),
            timeline.is_in_past().then_some(timeline.furthest),
            is_single_step.then_some(start),
        ];
        let limit = ends.into_iter().flatten().fold(limit.min(timeline.turns.end), u64::min);
        let budget = |until: u64| until.min(limit).saturating_sub(start).max(1) as u32;
        let cpu = CpuId(timeline.turns.current as u16);
        if std::mem::replace(&mut self.seen_freed, state.freed) != state.freed {
            self.soft.release_spaces(|id| SpaceOwner::is_gone(id, &state.kernel));
        }
        let (ec, is_complete) = match work {
            Work::Thread(run) => {
                (run.ec, self.run_thread(state, cpu, run, budget(run.until), is_single_step)?)
            }
            Work::Guest(run) => {
                (run.ec, self.run_guest(state, cpu, *run, budget(run.until)).map(|()| true)?)
            }
            Work::Wait => return self.wait(state, deadline).map(|()| true),
        };
        self.note_last(ec, start);
        let turns = &state.timeline().turns;
        if turns.is_over()
            && turns.random(PREEMPTION).is_some_and(|it| it.is_multiple_of(PREEMPTION_ODDS))
        {
            state.kernel.preempt(cpu);
        }
        self.apply_pending(state).map(|()| is_complete)
    }

    fn note_last(&mut self, ec: EcId, start: u64) {
        let position = self.clock.last_start().max(start);
        if position < self.clock.now() && self.snapshots.is_some() {
            self.progress.last = (position, Some(ec));
            self.progress.last_of.insert(ec, position);
        }
    }

    /// Only where every run of this guest stops. Flags stay out, since some are undefined.
    fn add_to_hash(&mut self, values: &[u64]) {
        let mix = |hash: u64, value: &u64| {
            (hash.rotate_left(5) ^ value).wrapping_mul(0x517c_c1b7_2722_0a95)
        };
        self.progress.hash = values.iter().fold(mix(self.progress.hash, &self.clock.now()), mix);
    }

    fn run_thread(
        &mut self,
        state: &mut Locked<'_>,
        cpu: CpuId,
        run: &Run,
        batch: u32,
        is_unguarded: bool,
    ) -> Result<bool, Error> {
        let State { kernel, mirrors, fpus, debugger, .. } = &mut **state;
        let guards = debugger.as_ref().map(|it| &it.guards).or(self.watches.held_guards.as_ref());
        let threads = &mut self.progress.threads[cpu.index()];
        threads.load(&mut self.soft, &run.registers, mirrors.of(kernel, run.pd), guards);
        threads.fpu.switch_to(run.ec, fpus);
        self.progress.in_guest[cpu.index()] = None;
        let terms = ThreadRun { pd: run.pd, until: 0, patience: None, batch, is_unguarded };
        let (trap, _) =
            MutexGuard::unlocked(state, || threads.run(&mut self.soft, self.machine, &terms))?;

        self.at_guard = trap.hit_guard.then_some(run.ec);
        let registers = &trap.registers;
        if trap.stop != Stop::Interrupted {
            self.clock.advance(KERNEL_ENTRY_TICKS);
        }
        if trap.stop == Stop::Hypercall {
            self.add_to_hash(&[registers.rip, registers.rsp, registers.rdi, registers.rsi]);
        } else if trap.stop != Stop::Interrupted || state.timeline().turns.is_over() {
            self.add_to_hash(&[registers.rip, registers.rsp]);
        }
        state.ec_stopped(cpu, registers, trap.stop);
        Ok(matches!(trap.stop, Stop::Interrupted | Stop::Hypercall))
    }

    fn run_guest(
        &mut self,
        state: &mut Locked<'_>,
        cpu: CpuId,
        run: VcpuRun,
        budget: u32,
    ) -> Result<(), Error> {
        let State { vcpus, kernel, fpus, .. } = &mut **state;
        self.progress.threads[cpu.index()].fpu.put_away_if_of(run.ec, fpus);
        let left = self.progress.in_guest[cpu.index()].take().filter(|(ec, _)| *ec == run.ec);
        let away = left.map_or(0, |(_, since)| self.clock.now() - since);
        let (mut guest, _) = GuestRun::begin(vcpus, kernel, fpus, run, false);
        let batch = || guest.run_on_clock(self.machine, &mut self.soft, self.clock, away, budget);
        let pause = MutexGuard::unlocked(state, batch)?;

        if !matches!(pause, GuestPause::Exit) {
            self.progress.in_guest[cpu.index()] = Some((run.ec, self.clock.now()));
        }
        match pause {
            GuestPause::Exit => self.clock.advance(KERNEL_ENTRY_TICKS),
            GuestPause::Asleep { until } => {
                self.clock.advance(1);
                state.timeline().turns.sleep(Some(until));
            }
            GuestPause::Budget => {}
        }
        if matches!(pause, GuestPause::Exit) || state.timeline().turns.is_over() {
            self.add_to_hash(&guest.place());
        }
        let State { vcpus, kernel, fpus, .. } = &mut **state;
        guest.end(vcpus, kernel, fpus, cpu);
        Ok(())
    }
}

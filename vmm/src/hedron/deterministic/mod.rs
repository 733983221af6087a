//! A deterministic run: one thread runs all CPUs in turns, on a clock that counts instructions.
//!
//! The loop passes through *positions*: a CPU is about to run an instruction, or all CPUs sleep. Each has
//! a tick of its own. A batch may be cut short at any position without the guest's noticing, so that is
//! where input comes in, snapshots are taken and gdb stops.

mod execute;
mod input;
mod reverse;
mod snapshots;
mod watch;

use std::thread;
use std::time::Duration;

use hedrun_x86::{InstructionClock, SoftCpu};
use hypercall_engine::hedron::{CpuId, EcId, Next, Run, VcpuRun};
use input::Outside;
use parking_lot::MutexGuard;
use rustc_hash::FxHashMap;
use snapshots::Snapshots;
use watch::Watches;

use super::cpu_threads::ThreadState;
use super::debugger::{Entry, GuestEntry};
use super::machine::Machine;
use super::soft::SoftThreads;
use super::state::State;
use crate::console::Input;
use crate::error::Error;
use crate::runtime::MachineState;

/// How often a machine that waits for nothing but input looks for it.
const INPUT_PERIOD: Duration = Duration::from_millis(5);

type Locked<'a> = MutexGuard<'a, State>;

/// What is next at a position.
enum Work {
    Thread(Run),
    Guest(VcpuRun),
    Wait,
}

/// What a snapshot needs of the run, beside the machine's state.
#[derive(Clone)]
struct Progress {
    /// By CPU.
    threads: Vec<SoftThreads>,
    /// By CPU: the vCPU that it has left in its guest, and when. Its timer runs on meanwhile.
    in_guest: Vec<Option<(EcId, u64)>>,
    /// Of where the guest has been.
    hash: u64,
    /// The position of the last instruction or wait, and whose it was.
    last: (u64, Option<EcId>),
    /// The same for each EC. Only for a debugger.
    last_of: FxHashMap<EcId, u64>,
}

struct Runner<'a> {
    machine: &'a Machine,
    clock: &'static InstructionClock,
    /// All CPUs share it.
    soft: SoftCpu,
    progress: Progress,
    outside: Outside,
    /// None without gdb.
    snapshots: Option<Snapshots>,
    watches: Watches,
    /// The EC whose last batch ended at a debugger's guard.
    at_guard: Option<EcId>,
    /// [`State::freed`], when it last looked.
    seen_freed: u64,
}

/// What the thread takes over from others.
pub struct Duties {
    pub input: Option<Input>,
    /// The text to look for on the screen.
    pub until: Option<String>,
    pub has_gdb: bool,
}

/// Returns once the run has ended.
pub fn run(machine: &Machine, soft: SoftCpu, duties: Duties) -> Result<(), Error> {
    let mut state = machine.state.lock();
    let (clock, cpus) = (state.timeline().turns.clock, state.cpus.ids().len());
    let progress = Progress {
        threads: state.cpus.ids().map(SoftThreads::new).collect(),
        in_guest: vec![None; cpus],
        hash: 0,
        last: (0, None),
        last_of: FxHashMap::default(),
    };
    let mut runner = Runner {
        machine,
        clock,
        soft,
        progress,
        outside: Outside::new(duties.input, duties.until),
        snapshots: duties.has_gdb.then(Snapshots::default),
        watches: Watches::default(),
        at_guard: None,
        seen_freed: 0,
    };
    while !machine.runtime.finish.is_reached() {
        runner.advance(&mut state)?;
    }
    Ok(())
}

impl Runner<'_> {
    fn advance(&mut self, state: &mut Locked<'_>) -> Result<(), Error> {
        let (work, is_new_turn) = self.next_position(state)?;
        if let Some((ec, cause)) = self.take_watch_hit(state)
            && let Some((debugger, target)) = state.debugging()
        {
            debugger.stop_if_heard(target.cpus, ec, cause);
        }
        self.keep_history(state);
        if state.cpus.pause.is_active() {
            return self.pause(state);
        }
        if let Some(request) = state.timeline().reverse.take() {
            return self.go_back(state, request);
        }
        if self.follow_log(state)? || is_new_turn && self.look_outside(state, &work)? {
            return Ok(());
        }
        self.watch_for_debugger(state);
        self.execute_for_debugger(state, work)
    }

    /// Asking again changes nothing. Also tells whether a turn has begun, or all CPUs sleep.
    fn next_position(&mut self, state: &mut State) -> Result<(Work, bool), Error> {
        if state.devices().deadline().is_some() {
            let now = state.cpus.pause.uptime();
            if state.devices().take_due(now) {
                state.poll_devices();
                state.apply_pending(&self.machine.runtime, None)?;
            }
        }
        let mut is_new_turn = false;
        let work = loop {
            let turns = &mut state.timeline().turns;
            is_new_turn |= turns.is_over();
            let Some(cpu) = turns.next().map(|index| CpuId(index as u16)) else { break Work::Wait };
            let next = state.kernel.next(cpu);
            if let Next::Idle { until } = next {
                state.timeline().turns.sleep(until);
            }
            self.apply_pending(state)?;
            state.show_running(cpu, next.ec());
            match next {
                Next::Run(run) => break Work::Thread(run),
                Next::RunVcpu(run) => break Work::Guest(run),
                Next::Idle { .. } => self.progress.in_guest[cpu.index()] = None,
            }
        };
        let timeline = state.timeline();
        timeline.furthest = timeline.furthest.max(timeline.now());
        let is_in_past = timeline.is_in_past();
        state.set_muted(&self.machine.runtime, is_in_past);
        Ok((work, is_new_turn))
    }

    fn apply_pending(&mut self, state: &mut State) -> Result<(), Error> {
        let own = &mut self.progress.threads[state.timeline().turns.current].fpu;
        state.apply_pending(&self.machine.runtime, Some(own))
    }

    fn pause(&mut self, state: &mut Locked<'_>) -> Result<(), Error> {
        let runtime = &self.machine.runtime;
        self.progress.threads.iter_mut().for_each(|it| it.fpu.exchange(&mut state.fpus));
        state.apply_pending(runtime, None)?;
        while state.cpus.pause.is_active() && !runtime.finish.is_reached() {
            state.cpus.set_all(ThreadState::Stopped(thread::current()));
            runtime.changed.notify_all();
            MutexGuard::unlocked(state, thread::park);
        }
        state.cpus.set_all(ThreadState::InKernel);
        self.progress.threads.iter_mut().for_each(|it| it.fpu.exchange(&mut state.fpus));
        // gdb's writes are no hits.
        self.machine.ram.take_watch_hit();
        state.apply_pending(runtime, None)
    }

    fn execute_for_debugger(&mut self, state: &mut Locked<'_>, work: Work) -> Result<(), Error> {
        let at_guard = self.at_guard.take();
        let Some((debugger, target)) = state.debugging() else {
            return self.execute(state, &work, u64::MAX, false).map(drop);
        };
        match &work {
            Work::Thread(run) => {
                match debugger.plan_entry(target, run, at_guard == Some(run.ec))? {
                    Entry::Free => _ = self.execute(state, &work, u64::MAX, false)?,
                    Entry::Single(step) => {
                        if self.execute(state, &work, u64::MAX, true)?
                            && let Some((debugger, target)) = state.debugging()
                        {
                            debugger.finish_step(target, run, &step);
                        }
                    }
                    Entry::Stopped => {}
                }
            }
            Work::Guest(run) => match debugger.plan_guest_entry(target, run.ec) {
                GuestEntry::Stopped => {}
                entry => {
                    _ = self.execute(state, &work, u64::MAX, entry == GuestEntry::OneInstruction)?
                }
            },
            Work::Wait => _ = self.execute(state, &work, u64::MAX, false)?,
        }
        Ok(())
    }

    /// Idle time is skipped.
    fn wait(&mut self, state: &mut Locked<'_>, deadline: Option<u64>) -> Result<(), Error> {
        let timeline = state.timeline();
        let (is_due_again, is_live) = (timeline.upcoming().is_some(), timeline.is_live());
        match timeline.turns.next_event(deadline) {
            Some(tick) => {
                self.progress.last = (self.clock.now(), None);
                self.clock.set(tick);
            }
            None if is_due_again => {
                return Err(timeline.departure("waits for input that never comes"));
            }
            None if is_live => {
                state.end_if_stuck(&self.machine.runtime)?;
                if !self.machine.runtime.finish.is_reached() && !state.cpus.pause.is_active() {
                    state.cpus.set(CpuId::BOOT, ThreadState::Idle(thread::current()));
                    MutexGuard::unlocked(state, || thread::park_timeout(INPUT_PERIOD));
                }
            }
            None => return Err(timeline.departure("has nothing left to run")),
        }
        // An idle machine would otherwise never let go of the lock.
        MutexGuard::bump(state);
        Ok(())
    }
}

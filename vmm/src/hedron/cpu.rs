//! The thread of one CPU: asks the kernel what to run, runs it, and tells the kernel why it stopped.

mod on_kvm;
mod threads;

use std::{mem, thread};

use hedrun_x86::SoftCpu;
use hypercall_engine::hedron::{CpuId, EcId, Next, VcpuRun};
use parking_lot::MutexGuard;

use super::alarm::CpuAlarm;
use super::cpu_threads::ThreadState;
use super::debugger::GuestEntry;
use super::machine::Machine;
use super::placement::Chooser;
use super::soft::{SoftThreads, SpaceOwner};
use super::state::State;
use super::vcpu::GuestRun;
use crate::error::Error;
use on_kvm::KvmThreads;

type Locked<'a> = MutexGuard<'a, State>;

struct Cpu<'a> {
    machine: &'a Machine,
    id: CpuId,
    alarm: CpuAlarm,
    chooser: Chooser,
    /// Runs the guests of vCPUs too.
    soft: SoftCpu,
    soft_threads: SoftThreads,
    /// Made when a thread first needs it.
    kvm: Option<KvmThreads<'a>>,
    /// Which of the two has run a thread last, and so holds the FPU's registers.
    is_on_kvm: bool,
    /// The EC whose last run ended at a debugger's guard.
    at_guard: Option<EcId>,
    /// [`State::freed`], when it last looked.
    seen_freed: u64,
}

/// Returns once the run has ended.
pub fn run(machine: &Machine, id: CpuId, soft: SoftCpu) -> Result<(), Error> {
    if id != CpuId::BOOT && !wait_for_first_work(machine, id) {
        return Ok(());
    }
    let mut cpu = Cpu {
        machine,
        id,
        alarm: CpuAlarm::for_this_thread(machine.tsc)?,
        chooser: Chooser::new(machine.placement, machine.tsc),
        soft,
        soft_threads: SoftThreads::new(id),
        kvm: None,
        is_on_kvm: false,
        at_guard: None,
        seen_freed: 0,
    };
    cpu.run()
}

/// False if the run ends first.
fn wait_for_first_work(machine: &Machine, id: CpuId) -> bool {
    loop {
        let state = machine.state.lock();
        if machine.runtime.finish.is_reached() || !state.kernel.cpu(id).ready.is_empty() {
            return !machine.runtime.finish.is_reached();
        }
        sleep_until_kicked(machine, state, id);
    }
}

/// For a CPU that holds no state of any EC.
fn sleep_until_kicked(machine: &Machine, mut state: Locked<'_>, id: CpuId) {
    state.cpus.set(id, ThreadState::Stopped(thread::current()));
    drop(state);
    machine.runtime.changed.notify_all();
    thread::park();
}

impl<'a> Cpu<'a> {
    fn run(&mut self) -> Result<(), Error> {
        let mut state = self.lock();
        while !self.machine.runtime.finish.is_reached() {
            if state.cpus.pause.stops(self.id) {
                self.with_fpu(|fpu| fpu.save(None, &mut state.fpus))?;
                sleep_until_kicked(self.machine, state, self.id);
                state = self.lock();
                continue;
            }
            let next = state.kernel.next(self.id);
            // From here on, a kick makes this CPU ask again.
            let thread_state = match next {
                Next::Run(_) | Next::RunVcpu(_) => ThreadState::InGuest(self.alarm.kicker),
                Next::Idle { .. } => ThreadState::Idle(thread::current()),
            };
            state.cpus.set(self.id, thread_state);
            self.apply_pending(&mut state)?;
            if mem::replace(&mut self.seen_freed, state.freed) != state.freed {
                self.soft.release_spaces(|id| SpaceOwner::is_gone(id, &state.kernel));
            }
            state.show_running(self.id, next.ec());
            if let Some((debugger, target)) = state.debugging() {
                debugger.release_cpus_unless_running(target.cpus, next.ec());
            }
            state = match &next {
                Next::Run(run) => self.run_thread(state, run)?,
                Next::RunVcpu(run) => self.run_vcpu(state, *run)?,
                Next::Idle { until } => self.idle(state, *until)?,
            };
            self.apply_pending(&mut state)?;
        }
        Ok(())
    }

    fn lock(&mut self) -> Locked<'a> {
        // Before taking the lock, so that no kick for a later change is lost.
        self.alarm.take_kick();
        let mut state = self.machine.state.lock();
        state.cpus.set(self.id, ThreadState::InKernel);
        state
    }

    fn apply_pending(&mut self, state: &mut State) -> Result<(), Error> {
        let runtime = &self.machine.runtime;
        self.with_fpu(|fpu| state.apply_pending(runtime, Some(fpu)))
    }

    fn run_vcpu(&mut self, mut state: Locked<'a>, run: VcpuRun) -> Result<Locked<'a>, Error> {
        self.with_fpu(|fpu| fpu.save(Some(run.ec), &mut state.fpus))?;
        let entry = state.debugging().map_or(GuestEntry::Free, |(debugger, target)| {
            debugger.plan_guest_entry(target, run.ec)
        });
        if entry == GuestEntry::Stopped {
            return Ok(state);
        }
        let State { vcpus, kernel, fpus, .. } = &mut *state;
        let is_single_step = entry == GuestEntry::OneInstruction;
        let (mut guest, warning) = GuestRun::begin(vcpus, kernel, fpus, run, is_single_step);
        if let Some(warning) = warning {
            state.warn(format_args!("{warning}"));
        }
        drop(state);
        guest.run(self.machine, &mut self.soft, &mut self.alarm)?;

        let mut state = self.lock();
        self.alarm.adapt_shortest_run(guest.was_too_short());
        let State { vcpus, kernel, fpus, .. } = &mut *state;
        if let Some(warning) = guest.end(vcpus, kernel, fpus, self.id) {
            state.warn(format_args!("{warning}"));
        }
        Ok(state)
    }

    fn idle(&mut self, mut state: Locked<'a>, until: Option<u64>) -> Result<Locked<'a>, Error> {
        state.end_if_stuck(&self.machine.runtime)?;
        drop(state);
        match until {
            Some(tsc) => thread::park_timeout(self.machine.tsc.until(tsc)),
            None => thread::park(),
        }
        Ok(self.lock())
    }
}

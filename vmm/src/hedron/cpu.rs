//! The thread of one CPU: asks the kernel what to run, runs it, and tells the kernel why it stopped.

mod on_kvm;

use std::thread;

use hedrun_kvm::Vcpu;
use hedrun_x86::SoftCpu;
use hypercall_engine::hedron::{CpuId, EcId, Next, Run, VcpuRun};
use parking_lot::MutexGuard;

use super::alarm::CpuAlarm;
use super::cpu_threads::ThreadState;
use super::debugger::{Entry, GuestEntry, SingleStep};
use super::exitless::Line;
use super::fpu::HeldFpu;
use super::machine::Machine;
use super::soft::{SoftThreads, ThreadRun};
use super::state::State;
use super::vcpu::GuestRun;
use crate::error::Error;
use on_kvm::KvmThreads;

type Locked<'a> = MutexGuard<'a, State>;

/// What a CPU executes with. The boot CPU may have its vCPU already.
pub struct Processors {
    pub soft: SoftCpu,
    pub vcpu: Option<Vcpu>,
}

struct Cpu<'scope, 'env> {
    machine: &'env Machine,
    id: CpuId,
    alarm: CpuAlarm,
    /// Runs the guests of vCPUs, and the threads unless KVM does.
    soft: SoftCpu,
    soft_threads: SoftThreads,
    kvm: Option<KvmThreads<'scope, 'env>>,
    /// The EC whose last run ended at a debugger's guard.
    at_guard: Option<EcId>,
}

/// Returns once the run has ended. A CPU gets its vCPU only when it first has work.
pub fn run(machine: &Machine, id: CpuId, processors: Processors) -> Result<(), Error> {
    let Processors { soft, vcpu } = processors;
    if id != CpuId::BOOT && !wait_for_first_work(machine, id) {
        return Ok(());
    }
    let line = Line::default();
    thread::scope(|scope| {
        let kvm =
            machine.kvm.as_ref().map(|vm| KvmThreads::new((machine, vm), id, vcpu, &line, scope));
        let mut cpu = Cpu {
            machine,
            id,
            kvm: kvm.transpose()?,
            alarm: CpuAlarm::for_this_thread(machine.tsc)?,
            soft,
            soft_threads: SoftThreads::new(id),
            at_guard: None,
        };
        cpu.run()
    })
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

impl<'env> Cpu<'_, 'env> {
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

    fn lock(&mut self) -> Locked<'env> {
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

    fn with_fpu<T>(&mut self, work: impl FnOnce(&mut dyn HeldFpu) -> T) -> T {
        match &mut self.kvm {
            Some(kvm) => work(&mut kvm.own_cpu()),
            None => work(&mut self.soft_threads.fpu),
        }
    }

    fn run_thread(&mut self, mut state: Locked<'env>, run: &Run) -> Result<Locked<'env>, Error> {
        let hit_guard = self.at_guard.take() == Some(run.ec);
        let entry = state.debugging().map_or(Ok(Entry::Free), |(debugger, target)| {
            debugger.plan_entry(target, run, hit_guard)
        });
        let step = match entry? {
            Entry::Free => None,
            Entry::Single(step) => Some(step),
            Entry::Stopped => return Ok(state),
        };
        let Some(kvm) = &mut self.kvm else { return self.run_in_software(state, run, step) };
        kvm.prepare(&mut state, run, step.as_ref())?;
        drop(state);
        let trap = kvm.execute(&mut self.alarm, run)?;
        let mut state = self.lock();
        if let (Some(kvm), Some(trap)) = (&mut self.kvm, trap) {
            self.at_guard = kvm.report_stop(&mut state, &mut self.alarm, (*run, step), trap)?;
        }
        Ok(state)
    }

    fn run_in_software(
        &mut self,
        mut state: Locked<'env>,
        run: &Run,
        step: Option<SingleStep>,
    ) -> Result<Locked<'env>, Error> {
        let State { kernel, mirrors, fpus, debugger, .. } = &mut *state;
        let guards = debugger.as_ref().map(|debugger| &debugger.guards);
        match &step {
            None => self.soft_threads.load(&mut self.soft, &run.registers, guards),
            Some(step) => self.soft_threads.load(&mut self.soft, &step.registers(run), guards),
        }
        self.soft_threads.fpu.switch_to(run.ec, fpus);
        let thread = ThreadRun {
            space: mirrors.of(kernel, run.pd),
            until: run.until,
            is_unguarded: step.is_some(),
        };
        drop(state);
        let mut trap = self.soft_threads.run(&mut self.soft, self.machine, &thread)?;

        let mut state = self.lock();
        if let Some((debugger, target)) = state.debugging() {
            debugger.hide_from_guest(target, run, step.as_ref(), &mut trap);
        }
        self.at_guard = trap.hit_guard.then_some(run.ec);
        state.ec_stopped(self.id, &trap.registers, trap.stop);
        Ok(state)
    }

    fn run_vcpu(&mut self, mut state: Locked<'env>, run: VcpuRun) -> Result<Locked<'env>, Error> {
        if let Some(kvm) = &mut self.kvm {
            kvm.vcpu_runs();
        }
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

    fn idle(&mut self, mut state: Locked<'env>, until: Option<u64>) -> Result<Locked<'env>, Error> {
        state.end_if_stuck(&self.machine.runtime)?;
        drop(state);
        match until {
            Some(tsc) => thread::park_timeout(self.machine.tsc.until(tsc)),
            None => thread::park(),
        }
        Ok(self.lock())
    }
}

//! The thread of one CPU: asks the kernel what to run, runs it, and tells the kernel why it stopped.

mod user_code;

use std::thread;
use std::time::Duration;

use hypercall_engine::hedron::{CpuId, EcId, Next, Run};
use parking_lot::MutexGuard;
use rustix::thread::{CpuSet, sched_setaffinity};

use super::cpu_threads::ThreadState;
use super::debugger::{Entry, GuestEntry, SingleStep};
use super::exitless::{Line, Poller};
use super::machine::Machine;
use super::state::State;
use super::user_mode::{LiveFpu, OwnCpu, Trap};
use super::vcpu::{GuestRun, MachineAccess};
use crate::error::{Context, Error};
use crate::sandbox::Sandbox;
use crate::tsc::Tsc;
use hedrun_kvm::{Alarm, Kicker, Vcpu, take_kick};

/// An EC gets at least this long, because entering a guest takes time of its own.
const SHORTEST_RUN: Duration = Duration::from_micros(50);
/// While an EC gets nowhere, its shortest run doubles up to this, for the sake of slow hosts.
const SHORTEST_RUN_LIMIT: Duration = Duration::from_millis(4);
/// Console output is queued until the next exit, so one comes at least this often.
const LONGEST_OUTPUT_DELAY: Duration = Duration::from_millis(10);

struct Cpu<'scope, 'env> {
    machine: &'env Machine,
    id: CpuId,
    processor: Vcpu,
    fpu: LiveFpu,
    kicker: Kicker,
    alarm: Alarm,
    /// The TSC value that the alarm is set for.
    alarm_at: Option<u64>,
    shortest_run: Duration,
    poller: Poller<'scope, 'env>,
    /// The EC whose last run ended at a debugger's guard.
    at_guard: Option<EcId>,
    sandbox: Option<Sandbox>,
}

/// Returns once the run has ended. A CPU gets its vCPU only when it first has work.
pub fn run(machine: &Machine, id: CpuId, vcpu: Option<Vcpu>) -> Result<(), Error> {
    let mut vcpu = match vcpu {
        Some(vcpu) => vcpu,
        None if wait_for_first_work(machine, id) => Vcpu::new(&machine.kvm.vm, id.0)?,
        None => return Ok(()),
    };
    if !machine.kvm.vm.host.virtualizes_tsc_aux() {
        move_to_own_core(machine, id).cannot("choose a CPU's core")?;
    }
    let kicker = Kicker::for_this_thread().cannot("set up a CPU's signal")?;
    vcpu.set_up_user_mode(&machine.kvm.stubs.layout(id))?;
    let line = Line::default();
    thread::scope(|scope| {
        let mut cpu = Cpu {
            machine,
            id,
            processor: vcpu,
            fpu: LiveFpu::default(),
            kicker,
            alarm: Alarm::new(kicker).cannot("create a CPU's timer")?,
            alarm_at: None,
            shortest_run: SHORTEST_RUN,
            poller: Poller::new(machine, id, &line, scope),
            at_guard: None,
            sandbox: None,
        };
        cpu.run()
    })
}

/// Guests with several CPUs tell them apart by `rdtscp`. Where that shows the host's core, CPU n
/// has to run on core n. A lone CPU stays free to move, so that parallel runs spread out.
fn move_to_own_core(machine: &Machine, id: CpuId) -> rustix::io::Result<()> {
    let cpus = machine.state.lock().cpus.ids().len();
    if cpus == 1 || !(0..cpus).all(|core| machine.kvm.affinity.is_set(core)) {
        return Ok(());
    }
    let mut own = CpuSet::new();
    own.set(id.index());
    sched_setaffinity(None, &own)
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
fn sleep_until_kicked(machine: &Machine, mut state: MutexGuard<'_, State>, id: CpuId) {
    state.cpus.set(id, ThreadState::Stopped(thread::current()));
    drop(state);
    machine.runtime.changed.notify_all();
    thread::park();
}

impl Cpu<'_, '_> {
    fn run(&mut self) -> Result<(), Error> {
        let mut stopped: Option<(Run, Option<SingleStep>, Trap)> = None;
        let mut stopped_vcpu: Option<Box<GuestRun>> = None;
        loop {
            // Before taking the lock, so that no kick for a later change is lost.
            if take_kick() {
                self.alarm_at = None;
            }
            let mut state = self.machine.state.lock();
            state.cpus.set(self.id, ThreadState::InKernel);
            if let Some((run, step, trap)) = stopped.take() {
                self.report_stop(&mut state, run, step.as_ref(), trap)?;
            }
            if let Some(guest) = stopped_vcpu.take() {
                self.adapt_shortest_run(guest.was_too_short());
                let State { vcpus, kernel, fpus, .. } = &mut *state;
                if let Some(warning) = guest.end(vcpus, kernel, fpus, self.id) {
                    state.warn(format_args!("{warning}"));
                }
                self.apply_pending(&mut state)?;
            }
            if self.machine.runtime.finish.is_reached() {
                return Ok(());
            }
            if state.cpus.pause.stops(self.id) {
                self.fpu.save(&self.processor, &mut state.fpus)?;
                sleep_until_kicked(self.machine, state, self.id);
                continue;
            }
            let next = state.kernel.next(self.id);
            // From here on, a kick makes this CPU ask again.
            let thread_state = match next {
                Next::Run(_) | Next::RunVcpu(_) => ThreadState::InGuest(self.kicker),
                Next::Idle { .. } => ThreadState::Idle(thread::current()),
            };
            state.cpus.set(self.id, thread_state);
            self.apply_pending(&mut state)?;
            let ec = next.ec();
            state.show_running(self.id, ec);
            if let Some((debugger, target)) = state.debugging() {
                debugger.release_cpus_unless_running(target.cpus, ec);
            }
            match next {
                Next::Run(run) => {
                    let hit_guard = self.at_guard.take() == ec;
                    let entry = state.debugging().map_or(Ok(Entry::Free), |(debugger, target)| {
                        debugger.plan_entry(target, &run, hit_guard)
                    });
                    let step = match entry? {
                        Entry::Free => None,
                        Entry::Single(step) => Some(step),
                        Entry::Stopped => {
                            self.apply_pending(&mut state)?;
                            continue;
                        }
                    };
                    self.prepare(&mut state, &run, step.as_ref())?;
                    drop(state);
                    let output_due = Tsc::now() + self.machine.tsc.ticks(LONGEST_OUTPUT_DELAY);
                    self.set_alarm(run.until.min(output_due))?;
                    stopped = self.execute()?.map(|trap| (run, step, trap));
                    if !self.machine.kvm.console_queue.is_empty() {
                        self.machine.with_devices(|_, _| ())?;
                    }
                }
                Next::RunVcpu(run) => {
                    self.poller.vcpu_runs();
                    let entry = state.debugging().map_or(GuestEntry::Free, |(debugger, target)| {
                        debugger.plan_guest_entry(target, run.ec)
                    });
                    if entry == GuestEntry::Stopped {
                        self.apply_pending(&mut state)?;
                        continue;
                    }
                    if self.fpu.holds(run.ec) {
                        self.fpu.save(&self.processor, &mut state.fpus)?;
                    }
                    let State { vcpus, kernel, fpus, .. } = &mut *state;
                    let is_single_step = entry == GuestEntry::OneInstruction;
                    let (guest, warning) =
                        GuestRun::begin(vcpus, kernel, fpus, run, is_single_step);
                    if let Some(warning) = warning {
                        state.warn(format_args!("{warning}"));
                    }
                    drop(state);
                    let guest = stopped_vcpu.insert(guest);
                    self.set_alarm(guest.until())?;
                    guest.run(self.machine, &mut self.sandbox)?;
                }
                Next::Idle { until } => {
                    state.end_if_stuck(&self.machine.runtime)?;
                    drop(state);
                    match until {
                        Some(tsc) => thread::park_timeout(self.machine.tsc.until(tsc)),
                        None => thread::park(),
                    }
                }
            }
        }
    }

    fn apply_pending(&mut self, state: &mut State) -> Result<(), Error> {
        state.apply_pending(
            &self.machine.runtime,
            Some(OwnCpu { vcpu: &self.processor, fpu: &mut self.fpu }),
        )
    }

    fn adapt_shortest_run(&mut self, made_no_progress: bool) {
        self.shortest_run = if made_no_progress {
            (self.shortest_run * 2).min(SHORTEST_RUN_LIMIT)
        } else {
            SHORTEST_RUN
        };
    }

    /// An alarm that is set for earlier stays, since one needless exit costs less than a system
    /// call at every hypercall.
    fn set_alarm(&mut self, tsc: u64) -> Result<(), Error> {
        let clock = self.machine.tsc;
        let at = tsc.max(Tsc::now().saturating_add(clock.ticks(self.shortest_run)));
        if self.alarm_at.is_none_or(|set| at < set) {
            self.alarm.set(clock.until(at)).cannot("set a CPU's timer")?;
            self.alarm_at = Some(at);
        }
        Ok(())
    }
}

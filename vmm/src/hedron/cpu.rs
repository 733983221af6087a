//! The thread of one CPU: asks the kernel what to run, runs it, and tells the kernel why it stopped.

use std::thread;
use std::time::Duration;

use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::hedron::{CpuId, EcId, Next, Run, Stop};
use parking_lot::MutexGuard;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::chaos::Chaos;
use super::debugger::{Entry, SingleStep};
use super::machine::Machine;
use super::state::{OwnCpu, State, Whereabouts};
use super::trace;
use super::user_mode::{DOORBELL, LiveFpu, Stubs, Trap, View};
use super::vcpu::Turn;
use crate::error::{Context, Error};
use crate::kvm::{Alarm, Exit, Kicker, KvmError, UserModeCpu, Vcpu, take_kick};
use crate::tsc::Tsc;
use crate::x86::Sandbox;

/// An EC gets at least this long, because entering a guest takes time of its own.
const SHORTEST_TURN: Duration = Duration::from_micros(50);
/// While an EC gets nowhere, its shortest turn doubles up to this, for the sake of slow hosts.
const SHORTEST_TURN_LIMIT: Duration = Duration::from_millis(4);

struct Cpu<'a> {
    machine: &'a Machine,
    id: CpuId,
    processor: UserModeCpu,
    fpu: LiveFpu,
    kicker: Kicker,
    alarm: Alarm,
    /// The TSC value that the alarm is set for.
    alarm_at: Option<u64>,
    shortest_turn: Duration,
    chaos: Option<Chaos>,
    /// The EC that the trace shows on this CPU.
    shown: Option<EcId>,
    /// The EC whose last run ended at a debugger's guard.
    at_guard: Option<EcId>,
    sandbox: Option<Sandbox>,
}

/// Returns once the run has ended. A CPU gets its vCPU only when it first has work.
pub fn run(machine: &Machine, id: CpuId, vcpu: Option<Vcpu>) -> Result<(), Error> {
    let vcpu = match vcpu {
        Some(vcpu) => vcpu,
        None if wait_for_first_work(machine, id) => machine.vm.create_vcpu(id.0)?,
        None => return Ok(()),
    };
    if !machine.vm.host.virtualizes_tsc_aux() {
        move_to_own_core(id, machine.state.lock().cpus.len()).cannot("choose a CPU's core")?;
    }
    let kicker = Kicker::for_this_thread().cannot("set up a CPU's signal")?;
    let mut cpu = Cpu {
        machine,
        id,
        processor: UserModeCpu::new(vcpu, id.0, &Stubs::layout(id))?,
        fpu: LiveFpu::default(),
        kicker,
        alarm: Alarm::new(kicker).cannot("create a CPU's timer")?,
        alarm_at: None,
        shortest_turn: SHORTEST_TURN,
        chaos: machine.chaos_seed.map(|seed| Chaos::new(seed, id)),
        shown: None,
        at_guard: None,
        sandbox: None,
    };
    cpu.run()
}

/// Guests with several CPUs tell them apart by `rdtscp`. Where that shows the host's core, CPU n
/// has to run on core n. A lone CPU stays free to move, so that parallel runs spread out.
fn move_to_own_core(id: CpuId, cpus: usize) -> rustix::io::Result<()> {
    let allowed = sched_getaffinity(None)?;
    if cpus == 1 || !(0..cpus).all(|core| allowed.is_set(core)) {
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
        if machine.finish.is_reached() || !state.kernel.cpu(id).ready.is_empty() {
            return !machine.finish.is_reached();
        }
        sleep_until_kicked(machine, state, id);
    }
}

/// For a CPU that holds no state of any EC.
fn sleep_until_kicked(machine: &Machine, mut state: MutexGuard<'_, State>, id: CpuId) {
    state.cpus[id.index()] = Whereabouts::Held(thread::current());
    drop(state);
    machine.cpu_held.notify_all();
    thread::park();
}

impl Cpu<'_> {
    fn run(&mut self) -> Result<(), Error> {
        let mut stopped: Option<(Run, Option<SingleStep>, Trap)> = None;
        let mut stopped_vcpu: Option<Box<Turn>> = None;
        loop {
            // Before taking the lock, so that no kick for a later change is lost.
            if take_kick() {
                self.alarm_at = None;
            }
            let mut state = self.machine.state.lock();
            state.cpus[self.id.index()] = Whereabouts::InKernel;
            if let Some((run, step, trap)) = stopped.take() {
                self.hand_back(&mut state, &run, step.as_ref(), trap)?;
            }
            if let Some(turn) = stopped_vcpu.take() {
                self.pace(turn.was_too_short());
                turn.end(&mut state, self.id);
                self.settle(&mut state)?;
            }
            if self.machine.finish.is_reached() {
                return Ok(());
            }
            if state.hold.stops(self.id) {
                self.fpu.put_away(&self.processor.vcpu, &mut state.fpus)?;
                sleep_until_kicked(self.machine, state, self.id);
                continue;
            }
            let next = state.kernel.next(self.id);
            // From here on, a kick makes this CPU ask again.
            state.cpus[self.id.index()] = match next {
                Next::Run(_) | Next::RunVcpu(_) => Whereabouts::InGuest(self.kicker),
                Next::Idle { .. } => Whereabouts::Asleep(thread::current()),
            };
            self.settle(&mut state)?;
            let ec = next.ec();
            if std::mem::replace(&mut self.shown, ec) != ec {
                trace::run(&state, self.id, ec);
            }
            state.release_cpus_unless_running(ec);
            match next {
                Next::Run(run) => {
                    let step = match state.plan_entry(&run, self.at_guard.take() == ec)? {
                        Entry::Free => None,
                        Entry::Single(step) => Some(step),
                        Entry::Stopped => {
                            self.settle(&mut state)?;
                            continue;
                        }
                    };
                    self.prepare(&mut state, &run, step.as_ref())?;
                    drop(state);
                    self.set_alarm(run.until)?;
                    stopped = self.execute()?.map(|trap| (run, step, trap));
                }
                Next::RunVcpu(run) => {
                    if self.fpu.holds(run.ec) {
                        self.fpu.put_away(&self.processor.vcpu, &mut state.fpus)?;
                    }
                    let turn = stopped_vcpu.insert(Turn::begin(&mut state, run));
                    drop(state);
                    self.set_alarm(turn.until())?;
                    turn.run(self.machine, &mut self.sandbox)?;
                }
                Next::Idle { until } => {
                    state.end_if_stuck(self.machine)?;
                    drop(state);
                    match until {
                        Some(tsc) => thread::park_timeout(self.machine.tsc.until(tsc)),
                        None => thread::park(),
                    }
                }
            }
        }
    }

    fn settle(&mut self, state: &mut State) -> Result<(), Error> {
        state.settle(self.machine, Some(OwnCpu { vcpu: &self.processor.vcpu, fpu: &mut self.fpu }))
    }

    fn prepare(
        &mut self,
        state: &mut State,
        run: &Run,
        step: Option<&SingleStep>,
    ) -> Result<(), Error> {
        let (view, registers) = match step {
            None => (View::Normal, run.registers),
            Some(step) => (View::Unguarded, step.registers(run)),
        };
        let page_table = state.page_tables.enter(&state.kernel, self.id, run.pd, view)?;
        self.fpu.switch_to(run.ec, &self.processor.vcpu, &mut state.fpus)?;
        self.processor.load(&registers, page_table);
        Ok(())
    }

    fn hand_back(
        &mut self,
        state: &mut State,
        run: &Run,
        step: Option<&SingleStep>,
        mut trap: Trap,
    ) -> Result<(), Error> {
        state.hide_debugger(run, step, &mut trap);
        self.pace(trap.stop == Stop::Interrupted && trap.registers == run.registers);
        trap.settle(self.id, run.pd, &state.kernel, &mut state.page_tables, &self.machine.ram)?;
        self.at_guard = trap.hit_guard.then_some(run.ec);
        state.kernel.stopped(self.id, &trap.registers, trap.stop);
        if trap.stop == Stop::Hypercall && self.chaos.as_mut().is_some_and(Chaos::preempts) {
            state.kernel.preempt(self.id);
        }
        self.settle(state)
    }

    fn pace(&mut self, got_nowhere: bool) {
        self.shortest_turn = if got_nowhere {
            (self.shortest_turn * 2).min(SHORTEST_TURN_LIMIT)
        } else {
            SHORTEST_TURN
        };
    }

    /// An alarm that is set for earlier stays, since one needless exit costs less than a system
    /// call at every hypercall.
    fn set_alarm(&mut self, tsc: u64) -> Result<(), Error> {
        let clock = self.machine.tsc;
        let at = tsc.max(Tsc::now().saturating_add(clock.ticks(self.shortest_turn)));
        if self.alarm_at.is_none_or(|set| at < set) {
            self.alarm.set(clock.until(at)).cannot("set a CPU's timer")?;
            self.alarm_at = Some(at);
        }
        Ok(())
    }

    /// Runs the EC, and serves its device accesses, until the kernel has to look at it. None if the
    /// run has ended.
    fn execute(&mut self) -> Result<Option<Trap>, Error> {
        let machine = self.machine;
        let mut owes_trap = false;
        while !machine.finish.is_reached() {
            let exit = self.processor.vcpu.run()?;
            let is_write = matches!(exit, Exit::PortWrite { .. } | Exit::MmioWrite { .. });
            match exit {
                Exit::MmioWrite { address: DOORBELL, .. } => {
                    if let Some(trap) = Trap::at_doorbell(&mut self.processor) {
                        return Ok(Some(trap));
                    }
                }
                Exit::Halt => {
                    let trap = Trap::at_halt(&mut self.processor, self.id, &machine.stubs);
                    return Ok(Some(trap.ok_or(unexpected("a halt outside the stubs"))?));
                }
                Exit::Kicked { interruptible: true } if owes_trap => {
                    return Ok(Some(Trap::stepped(&mut self.processor)));
                }
                Exit::Kicked { interruptible: true } => {
                    return Ok(Some(Trap::kicked(&mut self.processor)));
                }
                Exit::Kicked { interruptible: false } => {
                    // Let it reach a stub or the next instruction, and then kick it again.
                    take_kick();
                    self.alarm_at = None;
                    self.shortest_turn = (self.shortest_turn * 2).min(SHORTEST_TURN_LIMIT);
                    self.set_alarm(0)?;
                }
                Exit::EmulationFailed => {
                    return Ok(Some(Trap::emulation_failed(&mut self.processor)));
                }
                Exit::TripleFault => return Err(unexpected("a triple fault").into()),
                Exit::PortRead { port, width, data } => machine.with_devices(|pc, now| {
                    data.chunks_mut(width).for_each(|access| pc.read_port(port, access, now));
                })?,
                Exit::PortWrite { port, width, data } => machine.with_devices(|pc, now| {
                    data.chunks(width).for_each(|access| pc.write_port(port, access, now));
                })?,
                Exit::MmioRead { address, data } => {
                    machine.with_devices(|pc, now| pc.read_mmio(address, data, now))?;
                }
                Exit::MmioWrite { address, data } => {
                    machine.with_devices(|pc, now| pc.write_mmio(address, data, now))?;
                }
            }
            // KVM forgets the trap flag after a write that it emulates. A kick lets it finish the
            // instruction, and shows whether it has an exception to deliver.
            owes_trap = is_write && self.processor.registers().rflags & Registers::TRAP_FLAG != 0;
            if owes_trap {
                self.kicker.kick();
            }
        }
        let in_user_mode = self.processor.registers().cs & 3 == 3;
        Ok(in_user_mode
            .then(|| Trap::kicked(&mut self.processor))
            .filter(|t| t.stop == Stop::Interrupted))
    }
}

fn unexpected(what: &str) -> KvmError {
    KvmError::UnexpectedExit(what.into())
}

//! Which SC has each CPU, and for how long.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::calls::CpuTimes;
use super::helping::Helping;
use super::objects::ScPlace;
use super::vcpu::SharedByCpu;
use super::{CpuId, EcId, Effect, Kernel, Object, Record, Sc, ScId};

/// The real kernel's idle SC has this quantum, so its time advances at least this often.
pub const IDLE_QUANTUM_US: u32 = 1_000_000;

/// Sorts by falling priority, then from front to back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct QueuePosition(Reverse<u8>, i64);

/// Timers with one deadline fire last set, first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TimerKey {
    time: u64,
    ticket: i64,
}

#[derive(Clone, Copy)]
pub enum Timer {
    /// The end of that EC's wait on a semaphore.
    Deadline(EcId),
    /// The end of the grace period of a destroyed object.
    Reclaim(Object),
}

#[derive(Clone)]
pub struct Cpu {
    pub current: ScId,
    /// When the current SC got the CPU.
    since: u64,
    /// The EC that the current SC last entered.
    pub running: Option<EcId>,
    /// The EC that the current SC runs in place of its own, until the scheduler next runs.
    pub helped: Option<EcId>,
    /// The current SC must compete for the CPU again.
    pub reschedule: bool,
    /// The same, where it is sure to win. It then looks again from its own EC.
    pub starts_over: bool,
    pub helping: Helping,
    /// The address of its last page fault.
    pub cr2: u64,
    /// The EC that it has last run, and whether it has turned to another since.
    pub last_ec: Option<EcId>,
    pub has_left_last_ec: bool,
    /// Holds the idle SC whenever that is not the current one.
    pub ready: BTreeMap<QueuePosition, ScId>,
    pub timers: BTreeMap<TimerKey, Timer>,
    pub vcpus: SharedByCpu,
    /// The EC whose FPU state is newer than its XSAVE page.
    pub off_its_xsave_page: Option<EcId>,
    pub times: CpuTimes,
    tickets: i64,
}

impl Cpu {
    fn ticket(&mut self) -> i64 {
        self.tickets += 1;
        self.tickets
    }

    pub fn set_timer(&mut self, time: u64, timer: Timer) -> TimerKey {
        let key = TimerKey { time, ticket: -self.ticket() };
        self.timers.insert(key, timer);
        key
    }

    pub fn next_timer(&self) -> Option<u64> {
        self.timers.first_key_value().map(|(key, _)| key.time)
    }

    pub fn take_due_timer(&mut self, now: u64) -> Option<Timer> {
        Some(self.timers.first_entry().filter(|first| first.key().time <= now)?.remove())
    }
}

impl Kernel {
    pub(super) fn ticks(&self, microseconds: u32) -> u64 {
        u64::from(microseconds) * u64::from(self.config.tsc_khz) / 1000
    }

    fn new_sc(&self, ec: Option<EcId>, cpu: CpuId, priority: u8, quantum_us: u32) -> Sc {
        Sc { quantum: self.ticks(quantum_us).max(1), ..Sc::new(ec, cpu, priority) }
    }

    /// Returns the CPU's idle SC.
    pub(super) fn add_cpu(&mut self, cpu: CpuId) -> ScId {
        let idle = self.scs.insert(self.new_sc(None, cpu, 0, IDLE_QUANTUM_US));
        self.cpus.push(Cpu {
            current: idle,
            since: self.now(),
            running: None,
            helped: None,
            reschedule: false,
            starts_over: false,
            helping: Helping::default(),
            cr2: 0,
            last_ec: None,
            has_left_last_ec: false,
            ready: BTreeMap::new(),
            timers: BTreeMap::new(),
            vcpus: SharedByCpu::default(),
            off_its_xsave_page: None,
            times: CpuTimes::default(),
            tickets: 0,
        });
        idle
    }

    /// The new SC is ready at once.
    pub(super) fn add_sc(&mut self, ec: EcId, priority: u8, quantum_us: u32) -> ScId {
        self.start_sc(self.new_sc(Some(ec), self.ecs[ec].cpu, priority, quantum_us))
    }

    pub(super) fn start_sc(&mut self, sc: Sc) -> ScId {
        let (ec, id) = (sc.ec, self.scs.insert(sc));
        if let Some(ec) = ec {
            self.ecs[ec].holders += 1;
            self.count_for_quota(self.ecs[ec].pd, Object::Sc(id), 1);
        }
        self.make_ready(id);
        id
    }

    /// Puts an SC at the front of its priority if it has quantum left and does not yield, and else at
    /// the back.
    fn enqueue(&mut self, id: ScId, yields: bool) {
        let sc = &mut self.scs[id];
        let cpu = &mut self.cpus[sc.cpu.index()];
        let in_front = sc.left > 0 && self.rules.time_slices && !yields;
        let ticket = if in_front { -cpu.ticket() } else { cpu.ticket() };
        if sc.left == 0 {
            sc.left = sc.quantum;
        }
        let position = QueuePosition(Reverse(sc.priority), ticket);
        sc.place = ScPlace::Queued(position);
        cpu.ready.insert(position, id);
    }

    fn make_ready(&mut self, id: ScId) {
        let Sc { cpu, priority, left, .. } = self.scs[id];
        self.enqueue(id, false);
        let state = &mut self.cpus[cpu.index()];
        state.starts_over |=
            priority == self.scs[state.current].priority && left > 0 && self.rules.time_slices;
        if priority > self.scs[state.current].priority && !state.reschedule {
            state.reschedule = true;
            self.effects.push_back(Effect::Kick(cpu));
        }
    }

    /// Readies every SC that waited for this EC.
    pub(super) fn unpark(&mut self, ec: EcId) {
        for sc in std::mem::take(&mut self.ecs[ec].parked) {
            self.make_ready(sc);
        }
    }

    /// When the current SC's quantum ends. An idle CPU has no such time.
    pub(super) fn quantum_end(&self, cpu: CpuId) -> Option<u64> {
        let state = &self.cpus[cpu.index()];
        let sc = &self.scs[state.current];
        sc.ec.filter(|_| self.rules.time_slices).map(|_| state.since.saturating_add(sc.left))
    }

    /// Charges the current SC and picks the best one. If `wait_for` names an EC, the current SC
    /// does not compete until that EC can run.
    pub(super) fn schedule(&mut self, cpu: CpuId, now: u64, wait_for: Option<EcId>) {
        self.switch(cpu, now, wait_for, false);
    }

    pub(super) fn schedule_behind_equals(&mut self, cpu: CpuId) {
        self.switch(cpu, self.now(), None, true);
    }

    fn switch(&mut self, cpu: CpuId, now: u64, wait_for: Option<EcId>, yields: bool) {
        let state = &mut self.cpus[cpu.index()];
        let (previous, elapsed) = (state.current, now.saturating_sub(state.since));
        let ends = wait_for.is_some() && self.ends_at_wait(previous);
        let sc = &mut self.scs[previous];
        sc.consumed += elapsed;
        sc.left = sc.left.saturating_sub(elapsed);
        match wait_for {
            None => self.enqueue(previous, yields),
            Some(_) if ends => self.free_sc(previous),
            Some(ec) => {
                sc.place = ScPlace::ParkedOn(ec);
                self.ecs[ec].parked.push(previous);
            }
        }

        let state = &mut self.cpus[cpu.index()];
        let (_, next) = state.ready.pop_first().expect("the idle SC never waits");
        (state.current, state.since, state.running, state.reschedule) = (next, now, None, false);
        (state.helped, state.helping, state.starts_over) = (None, Helping::default(), false);
        state.has_left_last_ec |= wait_for.is_some() && wait_for == state.last_ec;
        let sc = &mut self.scs[next];
        sc.place = ScPlace::Current;
        if next != previous {
            self.records.push_back(Record::Scheduled { cpu, sc: next, priority: sc.priority });
        }
    }

    /// The time charged to an SC so far, which leaves out its present turn.
    pub(super) fn consumed_microseconds(&self, id: ScId) -> u64 {
        let sc = &self.scs[id];
        let mut ticks = sc.consumed;
        if sc.ec.is_none() && sc.place == ScPlace::Current {
            // An idle CPU takes no timer interrupts here, so add the quanta that it slept through.
            let slept = self.now().saturating_sub(self.cpus[sc.cpu.index()].since);
            ticks += slept - slept % sc.quantum;
        }
        self.microseconds(ticks)
    }

    pub(super) fn microseconds(&self, ticks: u64) -> u64 {
        (u128::from(ticks) * 1000 / u128::from(self.config.tsc_khz.max(1))) as u64
    }
}

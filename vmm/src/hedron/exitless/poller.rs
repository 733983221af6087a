//! The thread that watches a CPU's mailbox, and how that CPU's own thread wakes it.

use std::hint::spin_loop;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, Scope, Thread};

use hypercall_engine::hedron::CpuId;
use parking_lot::Mutex;
use rustix::thread::sched_setaffinity;

use super::Lane;
use super::pace::{Pace, Patience};
use crate::error::{Context, Error};
use crate::hedron::machine::Machine;
use crate::hedron::options::Exitless as Mode;
use crate::hedron::state::State;
use crate::hedron::user_mode::mailbox::{Answer, Mailbox};
use crate::threads;
use crate::tsc::Tsc;

/// A spell ends once this many more requests have had to leave the guest than were answered in it.
const MOST_LEFT: u64 = 64;

/// What the two threads of a CPU share without the machine's lock.
#[derive(Default)]
pub struct Line {
    /// Only ever locked under the machine's lock.
    pub lane: Mutex<Option<Box<Lane>>>,
    /// Set by the CPU's thread. Either thread clears it to end the spell.
    is_wanted: AtomicBool,
    is_polling: AtomicBool,
    is_closed: AtomicBool,
    /// The address of the mailbox's state, or 0.
    mailbox: AtomicU64,
    /// The TSC at which the EC's time ends.
    until: AtomicU64,
    /// How many requests the spell has answered within the guest.
    answered: AtomicU64,
}

impl Line {
    /// To be called under the machine's lock.
    pub fn watch(&self, lane: Option<&Lane>) {
        let (mailbox, until) = lane.and_then(Lane::to_watch).unwrap_or((0, u64::MAX));
        self.until.store(until, Relaxed);
        self.mailbox.store(mailbox, Relaxed);
    }
}

/// The side of the CPU's own thread.
pub struct Poller<'scope, 'env> {
    machine: &'env Machine,
    cpu: CpuId,
    pub line: &'env Line,
    scope: &'scope Scope<'scope, 'env>,
    /// Started when it is first needed.
    thread: Option<Thread>,
    pace: Pace,
    is_in_spell: bool,
}

impl<'scope, 'env> Poller<'scope, 'env> {
    pub fn new(
        machine: &'env Machine,
        cpu: CpuId,
        line: &'env Line,
        scope: &'scope Scope<'scope, 'env>,
    ) -> Self {
        Self {
            machine,
            cpu,
            line,
            scope,
            thread: None,
            pace: Pace::new(machine.tsc),
            is_in_spell: false,
        }
    }

    pub fn is_polling(&self) -> bool {
        self.line.is_wanted.load(SeqCst) && self.line.is_polling.load(SeqCst)
    }

    /// Every switch to a vCPU is an exit, so polling gains nothing between two of them.
    pub fn vcpu_runs(&mut self) {
        self.pace.end_streak();
    }

    /// The poller has no core.
    pub fn missed(&self) {
        self.line.is_wanted.store(false, SeqCst);
    }

    /// Notes a hypercall that came as an exit, and starts a spell of polling if that is due.
    pub fn hypercall(&mut self, state: &State) -> Result<(), Error> {
        let Self { machine, line, .. } = *self;
        if machine.kvm().exitless == Mode::Off
            || line.is_wanted.load(SeqCst)
            || line.is_polling.load(SeqCst)
        {
            return Ok(());
        }
        if std::mem::take(&mut self.is_in_spell) {
            self.pace.spell_ended(line.answered.swap(0, Relaxed), Tsc::now());
        }
        if machine.kvm().exitless == Mode::Auto
            && !(self.pace.hypercall(Tsc::now()) && self.has_free_core(state))
        {
            return Ok(());
        }
        self.is_in_spell = true;
        line.is_wanted.store(true, SeqCst);
        match &self.thread {
            Some(thread) => thread.unpark(),
            None => self.thread = Some(self.spawn()?),
        }
        Ok(())
    }

    fn has_free_core(&self, state: &State) -> bool {
        state.cpus.busy() + state.open_lanes() < self.machine.kvm().cores
    }

    fn spawn(&self) -> Result<Thread, Error> {
        let Self { machine, cpu, line, .. } = *self;
        let main = move || {
            // The CPU's thread may be bound to one core, and this one has inherited that.
            sched_setaffinity(None, &machine.kvm().affinity).cannot("choose a poller's cores")?;
            while !line.is_closed.load(SeqCst) {
                if line.is_wanted.load(SeqCst) {
                    spell(machine, cpu, line)?;
                } else {
                    thread::park();
                }
            }
            Ok(())
        };
        let guarded = threads::guarded(main);
        let builder = thread::Builder::new().name(format!("poll{}", cpu.0));
        let thread = builder.spawn_scoped(self.scope, move || guarded(&machine.runtime.finish));
        Ok(thread.cannot("start a thread")?.thread().clone())
    }
}

impl Drop for Poller<'_, '_> {
    fn drop(&mut self) {
        self.line.is_closed.store(true, SeqCst);
        self.line.is_wanted.store(false, SeqCst);
        self.thread.iter().for_each(Thread::unpark);
    }
}

fn spell(machine: &Machine, cpu: CpuId, line: &Line) -> Result<(), Error> {
    let mut patience = Patience::new(machine.kvm().exitless, machine.tsc, Tsc::now());
    let (mut answered, mut left) = (0, 0);
    let mut is_changing_pd = false;
    line.is_polling.store(true, SeqCst);
    while line.is_wanted.load(Relaxed) && left < answered + MOST_LEFT {
        if is_changing_pd && machine.kvm().stubs.has_switched(cpu) {
            is_changing_pd = false;
            let _state = machine.state.lock();
            Lane::finish_switch(&mut line.lane.lock(), machine, cpu);
        }
        let mailbox = line.mailbox.load(Relaxed);
        if mailbox != 0 && Mailbox::is_posted(&machine.ram, mailbox) {
            let mut state = machine.state.lock();
            let mut lane = line.lane.lock();
            let answer = Lane::serve(&mut lane, &mut state, machine, cpu)?;
            line.watch(answer.and(lane.as_deref()));
            is_changing_pd = answer.map_or(is_changing_pd, |answer| answer == Answer::SwitchPd);
            let has_left = matches!(answer, Some(Answer::Leave) | None);
            left += u64::from(has_left);
            answered += u64::from(!has_left);
            patience.request(has_left, Tsc::now());
            continue;
        }
        let now = Tsc::now();
        if patience.is_over(now) {
            break;
        }
        if now >= line.until.load(Relaxed) {
            let mut state = machine.state.lock();
            line.until.store(u64::MAX, Relaxed);
            state.cpus.kick(cpu);
        }
        spin_loop();
    }
    // Under the lock, so that no lane opens between these steps.
    let mut state = machine.state.lock();
    line.answered.store(answered, Relaxed);
    line.is_wanted.store(false, SeqCst);
    line.is_polling.store(false, SeqCst);
    if line.lane.lock().is_some() {
        state.cpus.kick(cpu);
    }
    Ok(())
}

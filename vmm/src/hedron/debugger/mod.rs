//! Debugging ECs with gdb. Each EC is a thread.
//!
//! No host gives debug exits for ring 3, so breakpoints and watchpoints are [guards](guards) in the
//! page tables. An instruction that runs into one is [stepped](step) in a second set of tables that
//! has none. Guest memory is never changed.

mod guards;
mod guest;
mod step;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

pub use guest::GuestEntry;
use hedrun_memory::Ram;
use hypercall_engine::hedron::{Activity, Death, EcId, Event, Kernel, PdId, Record, Request};
pub use step::{Entry, SingleStep};

use super::address_space::AddressSpace;
use super::cpu_threads::CpuThreads;
use super::guards::Guards;
use super::user_mode::PageTables;
use crate::debug::gdb::{Cause, Points, Resume, Signal, Thread};
use crate::debug::trace::names;
use crate::debug::{ProgramId, Symbols};
use crate::error::Error;
use crate::message::say;
use crate::runtime::PausedBy;

/// The parts of the machine that the debugger works on.
pub struct Target<'a> {
    pub kernel: &'a Kernel,
    pub ram: &'a Ram,
    pub symbols: &'a Symbols,
    pub cpus: &'a mut CpuThreads,
    /// None unless KVM runs the threads.
    pub page_tables: Option<&'a mut PageTables>,
}

impl<'a> Target<'a> {
    fn address_space(&self, pd: PdId) -> AddressSpace<'a> {
        AddressSpace { kernel: self.kernel, ram: self.ram, pd }
    }
}

/// What gdb's `monitor` commands set.
#[derive(Default)]
pub struct Settings {
    /// Breakpoints and watchpoints apply to this PD alone.
    pub only_pd: Option<PdId>,
    pub catches: Catches,
    pub steps_into_portals: bool,
    /// Guests of vCPUs have addresses of their own, so breakpoints apply there only on request.
    pub breaks_in_guests: bool,
}

/// Exists while gdb is attached, or awaited.
#[derive(Default)]
pub struct Debugger {
    points: Points,
    /// Made from the points at each resume.
    pub guards: Arc<Guards>,
    /// What each PD that has come to a breakpoint since the last resume runs there.
    programs: RefCell<BTreeMap<(PdId, u64), Option<ProgramId>>>,
    pub settings: Settings,
    step: Option<Step>,
    /// gdb has resumed this EC alone. The scheduler may run others, but they never stop.
    alone: Option<EcId>,
    stop: Option<(EcId, Cause)>,
    /// The thread that serves gdb has yet to be told of a stop.
    must_notify: bool,
    /// gdb has had its look at a machine that has come to its end.
    has_seen_end: bool,
    /// Changes with each resume, and is 0 before the first.
    pub resumes: u64,
}

#[derive(Clone, Copy)]
struct Step {
    ec: EcId,
    /// Where it started. None once its instruction is over.
    rip: Option<u64>,
}

/// The hypercalls after which the machine stops.
#[derive(Default)]
pub struct Catches {
    pub hypercalls: Vec<String>,
    pub refusals: bool,
}

impl Debugger {
    fn may_stop(&self, ec: EcId) -> bool {
        self.alone.is_none_or(|alone| alone == ec)
    }

    /// Of two stops at once gdb hears the first. A breakpoint hits again after it.
    fn stop(&mut self, cpus: &mut CpuThreads, ec: EcId, cause: Cause) {
        self.stop.get_or_insert((self.alone.unwrap_or(ec), cause));
        self.must_notify = true;
        cpus.begin_pause(PausedBy::Debugger);
    }

    /// Not if gdb waits for another EC alone.
    pub fn stop_if_heard(&mut self, cpus: &mut CpuThreads, ec: EcId, cause: Cause) {
        if self.may_stop(ec) {
            self.stop(cpus, ec, cause);
        }
    }

    /// True once after each stop.
    pub fn take_notification(&mut self) -> bool {
        std::mem::take(&mut self.must_notify)
    }

    pub fn has_stop(&self) -> bool {
        self.stop.is_some()
    }

    /// Also ends the step that may have led to it.
    pub fn take_stop(&mut self) -> Option<(EcId, Cause)> {
        let stop = self.stop.take()?;
        (self.step, self.alone) = (None, None);
        Some(stop)
    }

    /// Returns whether the machine is to go on. If not, there is a stop for gdb already.
    pub fn resume(
        &mut self,
        target: Target<'_>,
        points: &Points,
        resume: Resume,
    ) -> Result<bool, Error> {
        let alive = |thread: Option<Thread>| {
            let ec = target.kernel.ec(EcId(thread?))?;
            (!matches!(ec.activity, Activity::Dead(_))).then_some((EcId(thread?), ec))
        };
        self.points = points.clone();
        self.programs.get_mut().clear();
        self.resumes += 1;
        self.has_seen_end &= resume.reverse.is_none();
        self.alone = resume.alone.map(EcId);
        self.step =
            alive(resume.step).map(|(id, ec)| Step { ec: id, rip: Some(ec.user_registers().rip) });
        target.cpus.pause.only = alive(resume.alone).map(|(_, ec)| ec.cpu);
        if let Some(dead) = resume.alone.filter(|_| target.cpus.pause.only.is_none()) {
            // It would never stop, and gdb would wait for good.
            self.stop(target.cpus, EcId(dead), Cause::Signal(Signal::SIGTRAP));
        } else if self.stop.is_none() {
            self.guards = Arc::new(self.new_guards());
            // This also drops all copies of pages, since gdb may have changed the code.
            if let Some(tables) = target.page_tables {
                tables.set_guards(target.kernel, Guards::clone(&self.guards))?;
            }
        }
        Ok(self.stop.is_none())
    }

    /// Stops the machine if gdb wants to hear of this record.
    pub fn observe(&mut self, cpus: &mut CpuThreads, record: &Record) {
        match *record {
            Record::Killed { ec, death } => self.stop(cpus, ec, Cause::Signal(signal(death))),
            Record::Hypercall(ref completion) => {
                let Catches { hypercalls, refusals } = &self.settings.catches;
                let is_named = hypercalls.iter().any(|term| names(term, completion.call.name()));
                if is_named || *refusals && completion.result.is_err() {
                    say!("stopped {} after {completion}", completion.ec);
                    self.stop(cpus, completion.ec, Cause::Signal(Signal::SIGTRAP));
                }
            }
            Record::Sent { sender: from, handler: to, request: Request::Call { .. } }
            | Record::Replied { handler: from, sender: to }
                if self.settings.steps_into_portals
                    && self.may_stop(to)
                    && self.step.is_some_and(|step| step.ec == from) =>
            {
                self.step = Some(Step { ec: to, rip: None });
            }
            _ => {}
        }
    }

    /// Lets gdb look at a machine that has come to its end. False if it has.
    pub fn show_end(&mut self, target: Target<'_>, why: &str) -> bool {
        if std::mem::replace(&mut self.has_seen_end, true) {
            return false;
        }
        say!("{why}, and going on ends the run");
        self.interrupt(target.kernel, target.cpus, Cause::Signal(Signal::SIGSTOP));
        true
    }

    /// Stops the machine, in the name of an EC that runs if there is one.
    pub fn interrupt(&mut self, kernel: &Kernel, cpus: &mut CpuThreads, cause: Cause) {
        let running = cpus.ids().find_map(|cpu| kernel.cpu(cpu).running);
        let first = kernel.ecs().next().map(|(id, _)| id);
        self.stop(cpus, running.or(first).unwrap_or(EcId::ROOT), cause);
    }

    /// Once the CPU turns away from the EC that gdb has resumed alone, that EC may need the others.
    pub fn release_cpus_unless_running(&self, cpus: &mut CpuThreads, ec: Option<EcId>) {
        if cpus.pause.only.is_some() && self.alone != ec {
            cpus.pause.only = None;
            cpus.kick_all();
        }
    }
}

fn signal(death: Death) -> Signal {
    let Some(Event::Exception { vector, .. }) = death.event() else { return Signal::SIGABRT };
    match vector {
        0 | 16 | 19 => Signal::SIGFPE,
        Event::DEBUG | Event::BREAKPOINT => Signal::SIGTRAP,
        Event::INVALID_OPCODE => Signal::SIGILL,
        _ => Signal::SIGSEGV,
    }
}

//! Debugging ECs with gdb. Each EC is a thread.
//!
//! No host gives debug exits for ring 3, so breakpoints and watchpoints are [guards](guards) in the
//! page tables. An instruction that runs into one is [stepped](step) in a second set of tables that
//! has none. Guest memory is never changed.

mod debuggee;
mod guards;
mod guest;
mod monitor;
mod step;

pub use guest::GuestEntry;
use hypercall_engine::hedron::{CpuId, Death, EcId, Event, PdId, Record, Request};
#[cfg(feature = "fuzzing")]
pub use monitor::Command as MonitorCommand;
pub use step::{Entry, SingleStep};

use super::state::State;
use crate::debug::gdb::{Cause, Points, Signal};
use crate::debug::trace::names;
use crate::hold::Holder;
use crate::message::say;

/// Exists while gdb is attached, or awaited.
#[derive(Default)]
pub struct Debugger {
    points: Points,
    /// Breakpoints and watchpoints apply to this PD alone.
    only_pd: Option<PdId>,
    step: Option<Step>,
    /// gdb has resumed this EC alone. The scheduler may run others, but they never stop.
    alone: Option<EcId>,
    stop: Option<(EcId, Cause)>,
    catches: Catches,
    steps_into_portals: bool,
    /// Guests of vCPUs have addresses of their own, so breakpoints apply there only on request.
    breaks_in_guests: bool,
    /// gdb has had its look at a machine that can never run again.
    has_seen_deadlock: bool,
}

#[derive(Clone, Copy)]
struct Step {
    ec: EcId,
    /// Where it started. None once its instruction is over.
    rip: Option<u64>,
}

#[derive(Default)]
struct Catches {
    hypercalls: Vec<String>,
    refusals: bool,
}

impl Debugger {
    fn may_stop(&self, ec: EcId) -> bool {
        self.alone.is_none_or(|alone| alone == ec)
    }
}

impl State {
    /// Of two stops at once gdb hears the first. A breakpoint hits again after it.
    fn stop_for_debugger(&mut self, ec: EcId, cause: Cause) {
        let Some(debugger) = &mut self.debugger else { return };
        debugger.stop.get_or_insert((debugger.alone.unwrap_or(ec), cause));
        self.debugger_has_news = true;
        self.begin_hold(Holder::Debugger);
    }

    pub(super) fn show_debugger(&mut self, record: &Record) {
        let Some(debugger) = &mut self.debugger else { return };
        match *record {
            Record::Killed { ec, death } => {
                self.stop_for_debugger(ec, Cause::Signal(signal(death)))
            }
            Record::Hypercall(ref completion) => {
                let Catches { hypercalls, refusals } = &debugger.catches;
                let is_named = hypercalls.iter().any(|term| names(term, completion.call.name()));
                if is_named || *refusals && completion.result.is_err() {
                    say!("stopped {} after {completion}", completion.ec);
                    self.stop_for_debugger(completion.ec, Cause::Signal(Signal::SIGTRAP));
                }
            }
            Record::Sent { sender: from, handler: to, request: Request::Call { .. } }
            | Record::Replied { handler: from, sender: to }
                if debugger.steps_into_portals
                    && debugger.may_stop(to)
                    && debugger.step.is_some_and(|step| step.ec == from) =>
            {
                debugger.step = Some(Step { ec: to, rip: None });
            }
            _ => {}
        }
    }

    /// Lets gdb look at a machine that can never run again. False if it has, or there is no gdb.
    pub(super) fn show_debugger_deadlock(&mut self) -> bool {
        let Some(debugger) = &mut self.debugger else { return false };
        if std::mem::replace(&mut debugger.has_seen_deadlock, true) {
            return false;
        }
        say!("nothing can ever run again. `monitor report` says why, and going on ends the run");
        self.interrupt_for_debugger(Signal::SIGSTOP);
        true
    }

    fn interrupt_for_debugger(&mut self, signal: Signal) {
        let mut cpus = (0..self.cpus.len() as u16).map(CpuId);
        let running = cpus.find_map(|cpu| self.kernel.cpu(cpu).running);
        let first = self.kernel.ecs().next().map(|(id, _)| id);
        self.stop_for_debugger(running.or(first).unwrap_or(EcId::ROOT), Cause::Signal(signal));
    }

    /// Once the CPU turns away from the EC that gdb has resumed alone, that EC may need the others.
    pub(super) fn release_cpus_unless_running(&mut self, ec: Option<EcId>) {
        if self.hold.only.is_some() && self.debugger.as_ref().is_none_or(|d| d.alone != ec) {
            self.hold.only = None;
            self.kick_all();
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

//! Running backwards: from a snapshot forwards again, to an earlier position.

use std::ops::Range;
use std::sync::Arc;

use hypercall_engine::hedron::EcId;

use super::{Locked, Runner, Work};
use crate::debug::gdb::{Cause, Reverse, Signal};
use crate::error::Error;
use crate::hedron::debugger::Debugger;
use crate::hedron::state::State;

/// A position at which gdb would have stopped.
struct Hit {
    at: u64,
    ec: EcId,
    cause: Cause,
    /// See [`Timeline::watched`](crate::hedron::timeline::Timeline::watched).
    watched: Option<(Range<u64>, u64)>,
}

/// gdb's Ctrl-C makes a debugger in the place of the one that is held.
fn is_interrupted(runner: &Runner<'_>, state: &State) -> bool {
    state.debugger.is_some() || runner.machine.runtime.finish.is_reached()
}

impl Runner<'_> {
    pub(super) fn go_back(
        &mut self,
        state: &mut Locked<'_>,
        request: Reverse,
    ) -> Result<(), Error> {
        // Out of the state, it hears of nothing that happens again.
        let Some(mut debugger) = state.debugger.take() else { return Ok(()) };
        let first_tick = |runner: &Self| runner.snapshots.as_ref().map_or(0, |it| it.first_tick());
        let hit = match request {
            Reverse::Step(thread) => self.progress.last_of.get(&EcId(thread)).map(|at| Hit {
                at: *at,
                ec: EcId(thread),
                cause: Cause::Signal(Signal::SIGTRAP),
                watched: None,
            }),
            Reverse::Continue => {
                self.watches.held_guards = Some(Arc::clone(&debugger.guards));
                let (mut end, mut hit) = (self.clock.now(), None);
                self.watch_for(Some(&debugger), state);
                while hit.is_none()
                    && end > first_tick(self)
                    && debugger.has_points()
                    && !is_interrupted(self, state)
                {
                    self.restore_before(state, end);
                    let start = self.clock.now();
                    (hit, end) = (self.run_to(state, end, Some(&debugger))?, start);
                }
                hit
            }
        };
        let hit = hit.filter(|hit| hit.at >= first_tick(self));
        if !is_interrupted(self, state) {
            let at = hit.as_ref().map_or(0, |hit| hit.at);
            self.restore_before(state, at + 1);
            self.run_to(state, at, None)?;
        }
        self.watches.held_guards = None;

        let hit = hit.filter(|hit| state.kernel.ec(hit.ec).is_some());
        let is_interrupted = state.debugger.is_some();
        state.timeline().watched = hit.as_ref().and_then(|hit| hit.watched.clone());
        let State { kernel, cpus, .. } = &mut **state;
        match hit {
            _ if is_interrupted => debugger.interrupt(kernel, cpus, Cause::Signal(Signal::SIGINT)),
            Some(Hit { ec, cause, .. }) => debugger.stop_if_heard(cpus, ec, cause),
            None => debugger.interrupt(kernel, cpus, Cause::HistoryStart),
        }
        state.debugger = Some(debugger);
        Ok(())
    }

    /// To the first position from `end` on. Returns the last hit of the debugger's points before it.
    fn run_to(
        &mut self,
        state: &mut Locked<'_>,
        end: u64,
        debugger: Option<&Debugger>,
    ) -> Result<Option<Hit>, Error> {
        let mut last = None;
        loop {
            let (work, _) = self.next_position(state)?;
            if let Some((ec, cause)) = self.take_watch_hit(state) {
                last = Some(Hit {
                    at: self.progress.last.0,
                    ec,
                    cause,
                    watched: state.timeline().watched.take(),
                });
            }
            self.keep_history(state);
            if self.clock.now() >= end || is_interrupted(self, state) {
                return Ok(last);
            }
            if self.follow_log(state)? {
                continue;
            }
            let (at, at_guard) = (self.clock.now(), self.at_guard.take());
            let space = |pd| state.view().address_space(pd);
            let (ec, (is_single_step, breakpoint, watchpoint)) = match (&work, debugger) {
                (Work::Thread(run), Some(debugger)) => {
                    let breakpoint = debugger.breakpoint(run.pd, run.registers.rip);
                    let must_step = breakpoint.is_some() || at_guard == Some(run.ec);
                    let watched =
                        must_step.then(|| debugger.look_at_step(space(run.pd), run).watched);
                    let breakpoint = breakpoint.filter(|_| {
                        debugger.is_meant_for(
                            space(run.pd),
                            state.view().symbols,
                            run.registers.rip,
                        )
                    });
                    (run.ec, (must_step, breakpoint, watched.flatten()))
                }
                (Work::Guest(run), Some(debugger)) => (
                    run.ec,
                    (
                        debugger.watches_guests(),
                        debugger.guest_breakpoint(&state.kernel, run.ec),
                        None,
                    ),
                ),
                (Work::Thread(run), None) => (run.ec, (at_guard == Some(run.ec), None, None)),
                _ => (EcId::ROOT, (false, None, None)),
            };
            if debugger.is_some() {
                self.watch_for(debugger, state);
            }
            let is_complete = self.execute(state, &work, end, is_single_step)?;
            let cause = watchpoint.filter(|_| is_complete).or(breakpoint.map(Cause::Breakpoint));
            last = cause.map(|cause| Hit { at, ec, cause, watched: None }).or(last);
        }
    }
}

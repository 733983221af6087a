//! Runs a thread on KVM or on the software CPU, and moves it between the two.

use hypercall_engine::hedron::{Run, Stop};

use super::on_kvm::KvmThreads;
use super::{Cpu, Locked};
use crate::error::Error;
use crate::hedron::debugger::{Entry, SingleStep};
use crate::hedron::fpu::HeldFpu;
use crate::hedron::placement::{Choice, Chooser, Credit, Placement};
use crate::hedron::soft::{BATCH, ThreadRun};
use crate::hedron::state::State;
use crate::hedron::trap::Trap;
use crate::tsc::Tsc;

impl<'a> Cpu<'a> {
    /// The registers of whichever has run a thread last.
    pub(super) fn with_fpu<T>(&mut self, work: impl FnOnce(&mut dyn HeldFpu) -> T) -> T {
        match &mut self.kvm {
            Some(kvm) if self.is_on_kvm => work(&mut kvm.own_cpu()),
            _ => work(&mut self.soft_threads.fpu),
        }
    }

    pub(super) fn run_thread(
        &mut self,
        mut state: Locked<'a>,
        run: &Run,
    ) -> Result<Locked<'a>, Error> {
        let hit_guard = self.at_guard.take() == Some(run.ec);
        let entry = state.debugging().map_or(Ok(Entry::Free), |(debugger, target)| {
            debugger.plan_entry(target, run, hit_guard)
        });
        let step = match entry? {
            Entry::Free => None,
            Entry::Single(step) => Some(step),
            Entry::Stopped => return Ok(state),
        };
        let step = step.as_ref();
        match self.place(&mut state, run)? {
            Choice::Soft { patience, batch } => {
                self.run_in_software(state, run, step, (patience, batch))
            }
            Choice::Kvm { credit, longest } => self.run_on_kvm(state, run, step, (credit, longest)),
        }
    }

    /// Chooses, and gets the choice ready for the thread.
    fn place(&mut self, state: &mut State, run: &Run) -> Result<Choice, Error> {
        let is_fixed = self.machine.placement == Placement::Kvm;
        // The software CPU has breakpoints of its own.
        let mut choice = if state.debugger.is_some() && !is_fixed {
            Chooser::SOFT
        } else {
            self.chooser.choose(run.ec)
        };
        if matches!(choice, Choice::Kvm { .. }) && self.kvm.is_none() {
            match KvmThreads::new(self.machine, state, self.id) {
                Ok(kvm) => self.kvm = Some(kvm),
                Err(error) if is_fixed => return Err(error),
                Err(error) => {
                    state
                        .warn(format_args!("CPU {} stays on the software CPU: {error}", self.id.0));
                    self.chooser.give_up_kvm();
                    choice = Chooser::SOFT;
                }
            }
        }
        let wants_kvm = matches!(choice, Choice::Kvm { .. });
        if wants_kvm != self.is_on_kvm {
            let registers = self.with_fpu(|fpu| fpu.release(run.ec, &mut state.fpus))?;
            self.is_on_kvm = wants_kvm;
            registers
                .map_or(Ok(()), |registers| self.with_fpu(|fpu| fpu.adopt(run.ec, registers)))?;
        }
        Ok(choice)
    }

    fn run_in_software(
        &mut self,
        mut state: Locked<'a>,
        run: &Run,
        step: Option<&SingleStep>,
        (patience, batch): (Option<u64>, Option<u32>),
    ) -> Result<Locked<'a>, Error> {
        let State { kernel, mirrors, fpus, debugger, .. } = &mut *state;
        let (space, guards) = (mirrors.of(kernel, run.pd), debugger.as_ref().map(|it| &it.guards));
        match step {
            None => self.soft_threads.load(&mut self.soft, &run.registers, space, guards),
            Some(step) => {
                self.soft_threads.load(&mut self.soft, &step.registers(run), space, guards)
            }
        }
        self.soft_threads.fpu.switch_to(run.ec, fpus);
        drop(state);
        let batch = if step.is_some() { 1 } else { batch.unwrap_or(BATCH) };
        let limits = ThreadRun {
            pd: run.pd,
            until: run.until,
            patience,
            batch,
            is_unguarded: step.is_some(),
        };
        let (mut trap, stretch) = self.soft_threads.run(&mut self.soft, self.machine, &limits)?;
        if let Some(ticks) = stretch {
            self.chooser.ran_in_software(run.ec, ticks, trap.stop != Stop::Interrupted);
        }

        let mut state = self.lock();
        hide_debugger(&mut state, run, step, &mut trap);
        self.tell_kernel(&mut state, run, &trap);
        Ok(state)
    }

    fn run_on_kvm(
        &mut self,
        mut state: Locked<'a>,
        run: &Run,
        step: Option<&SingleStep>,
        (credit, longest): (Option<Credit>, Option<u64>),
    ) -> Result<Locked<'a>, Error> {
        let kvm = self.kvm.as_mut().expect("the thread has been placed");
        let roots = kvm.prepare(&mut state, run, step.is_some())?;
        drop(state);
        if self.chooser.wants_exit_timed() {
            self.chooser.set_exit_time(kvm.time_exit(roots.current)?);
        }
        let (start, registers) =
            (Tsc::now(), step.map_or(run.registers, |step| step.registers(run)));
        let until = longest.map_or(run.until, |longest| run.until.min(start + longest));
        let (trap, accesses) = kvm.execute(&mut self.alarm, (&registers, roots), until, credit)?;
        let ticks = Tsc::now().saturating_sub(start);
        self.soft.memory_has_changed();

        let mut state = self.lock();
        let (Some(kvm), Some(mut trap)) = (&self.kvm, trap) else { return Ok(state) };
        hide_debugger(&mut state, run, step, &mut trap);
        self.alarm
            .adapt_shortest_run(trap.stop == Stop::Interrupted && trap.registers == run.registers);
        kvm.normalize(&mut state, run, &mut trap)?;
        self.chooser.ran_on_kvm(
            run.ec,
            ticks,
            accesses + u64::from(trap.stop != Stop::Interrupted),
        );
        if matches!(trap.stop, Stop::CannotExecute(_)) && self.machine.placement != Placement::Kvm {
            self.chooser.leave_kvm(run.ec);
            trap.stop = Stop::Interrupted;
        }
        self.tell_kernel(&mut state, run, &trap);
        Ok(state)
    }

    fn tell_kernel(&mut self, state: &mut State, run: &Run, trap: &Trap) {
        self.at_guard = trap.hit_guard.then_some(run.ec);
        state.ec_stopped(self.id, &trap.registers, trap.stop);
    }
}

fn hide_debugger(state: &mut State, run: &Run, step: Option<&SingleStep>, trap: &mut Trap) {
    if let Some((debugger, target)) = state.debugging() {
        debugger.hide_from_guest(target, run, step, trap);
    }
}

//! What the poller has done with a vCPU since its own thread last saw it.

use std::ops::Range;

use hedrun_memory::Ram;
use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::hedron::{CpuId, EcId, Effect, Next, PdId, Run, Stop};

use crate::error::Error;
use crate::hedron::cpu_threads::ThreadState;
use crate::hedron::machine::Machine;
use crate::hedron::state::State;
use crate::hedron::trap::Trap;
use crate::hedron::user_mode::LiveFpu;
use crate::hedron::user_mode::exitless_stub::{self as stub, MARKS};
use crate::hedron::user_mode::mailbox::{Answer, FpuSlot, Mailbox, RESTORE_FROM, SAVE_TO};

/// An EC, and where the vCPU must be to run it.
#[derive(Clone, Copy)]
struct Placement {
    ec: EcId,
    page_table: u64,
    mailbox: Mailbox,
    slot: FpuSlot,
}

impl Placement {
    fn collect_fpu(self, state: &mut State, machine: &Machine) {
        if let Some(saved) = state.fpus.existing(self.ec) {
            let components = machine.kvm().vm.host.xsave_components();
            self.mailbox.take_fpu(&machine.ram, self.slot, saved, components);
        }
    }
}

/// How far the stub is known to have come with the last switch of the EC.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Switch {
    Ordered,
    /// It has left the previous PD.
    Crossed,
    Done,
}

/// Exists while a vCPU runs with the exitless stub.
pub struct Lane {
    /// None once the kernel has the EC back, and the stub has been told to leave.
    run: Option<Run>,
    pd: PdId,
    placement: Placement,
    /// The EC before the last switch. Its FPU state stays in its slot, since it is likely to be next.
    previous: Option<Placement>,
    switch: Switch,
    /// What only the vCPU's own thread can do.
    pub deferred: Vec<Effect>,
}

/// What a vCPU brings back from a lane.
pub struct Return {
    /// None if the kernel knows all there is to know.
    pub stopped: Option<(Run, Trap)>,
    /// The stub gave up waiting for the poller.
    pub was_missed: bool,
    pub deferred: Vec<Effect>,
}

impl Lane {
    pub fn new(ram: &Ram, run: Run, page_table: u64, mailbox: Mailbox) -> Self {
        // It may hold a request from before.
        mailbox.answer(ram, Answer::Leave);
        let placement = Placement { ec: run.ec, page_table, mailbox, slot: FpuSlot::First };
        Self {
            run: Some(run),
            pd: run.pd,
            placement,
            previous: None,
            switch: Switch::Done,
            deferred: Vec::new(),
        }
    }

    /// The address to poll, and when the EC's time ends.
    pub fn to_watch(&self) -> Option<(u64, u64)> {
        self.run.map(|run| (self.placement.mailbox.state_address(), run.until))
    }

    fn is_changing_pd(&self) -> bool {
        self.switch == Switch::Ordered
            && self
                .previous
                .is_some_and(|previous| previous.page_table != self.placement.page_table)
    }

    /// Lets a vCPU that is on its way into the next PD go on there.
    pub fn finish_switch(open: &mut Option<Box<Lane>>, machine: &Machine, cpu: CpuId) {
        let is_due =
            |lane: &mut Box<Lane>| lane.is_changing_pd() && machine.kvm().stubs.has_switched(cpu);
        let Some(mut lane) = open.take_if(is_due) else { return };
        machine.kvm().stubs.close_switch(cpu);
        lane.placement.mailbox.answer(&machine.ram, Answer::Resume);
        lane.switch = Switch::Crossed;
        *open = Some(lane);
    }

    /// Serves the request in the mailbox. None if there is none, or the vCPU is coming out anyway.
    pub fn serve(
        open: &mut Option<Box<Lane>>,
        state: &mut State,
        machine: &Machine,
        cpu: CpuId,
    ) -> Result<Option<Answer>, Error> {
        let ThreadState::InGuest(kicker) = *state.cpus.get(cpu) else { return Ok(None) };
        // The next PD could forge a request while the last one has yet to hand in its FPU state.
        let is_ready = |lane: &mut Box<Lane>| {
            !lane.is_changing_pd()
                && lane.to_watch().is_some_and(|(at, _)| Mailbox::is_posted(&machine.ram, at))
        };
        let Some(mut lane) = open.take_if(is_ready) else { return Ok(None) };
        // The kernel kicks this very CPU whenever it should choose again, which it is about to.
        state.cpus.set(cpu, ThreadState::InKernel);
        let mailbox = lane.placement.mailbox;
        let answer = lane.step(state, machine, cpu)?;
        mailbox.answer(&machine.ram, answer);
        state.cpus.set(cpu, ThreadState::InGuest(kicker));
        *open = Some(lane);
        Ok(Some(answer))
    }

    fn step(&mut self, state: &mut State, machine: &Machine, cpu: CpuId) -> Result<Answer, Error> {
        (self.run, self.switch) = (None, Switch::Done);
        let Some(registers) = self.placement.mailbox.request(&machine.ram) else {
            return Ok(Answer::Leave);
        };
        state.ec_stopped(cpu, &registers, Stop::Hypercall);
        if !self.apply_pending(state, machine, cpu)? {
            return Ok(Answer::Leave);
        }
        let next = state.kernel.next(cpu);
        let (true, Next::Run(run)) = (self.apply_pending(state, machine, cpu)?, next) else {
            return Ok(Answer::Leave);
        };
        // The stub cannot change the code segment.
        let is_new = run.registers.cs == Registers::NEW_THREAD_CS;
        if !is_new && run.ec == self.placement.ec {
            self.placement.mailbox.set_registers(&machine.ram, &run.registers);
            self.run = Some(run);
            return Ok(Answer::Resume);
        }
        let place = if is_new {
            None
        } else if run.pd == self.pd {
            Some((self.placement.page_table, self.placement.mailbox))
        } else {
            state.kvm_mut().page_tables.switch(cpu, run.pd)
        };
        let Some((page_table, mailbox)) = place else { return Ok(Answer::Leave) };

        state.show_running(cpu, Some(run.ec));
        mailbox.set_registers(&machine.ram, &run.registers);
        (self.run, self.pd) = (Some(run), run.pd);
        let (previous, next) =
            (self.placement, Placement { ec: run.ec, page_table, mailbox, slot: FpuSlot::First });
        self.change_placement(state, machine, next);
        if page_table == previous.page_table {
            return Ok(Answer::SwitchEc);
        }
        mailbox.answer(&machine.ram, Answer::Wait);
        machine.kvm().stubs.open_switch(cpu, page_table);
        Ok(Answer::SwitchPd)
    }

    fn change_placement(&mut self, state: &mut State, machine: &Machine, mut next: Placement) {
        match self.previous.replace(self.placement) {
            Some(earlier) if earlier.ec == next.ec => next = earlier,
            earlier => {
                earlier.inspect(|earlier| earlier.collect_fpu(state, machine));
                if (next.mailbox, next.slot) == (self.placement.mailbox, self.placement.slot) {
                    next.slot = FpuSlot::Second;
                }
                next.mailbox.set_fpu(&machine.ram, next.slot, state.fpus.of(next.ec));
            }
        }
        self.placement.mailbox.choose_slot(&machine.ram, SAVE_TO, self.placement.slot);
        next.mailbox.choose_slot(&machine.ram, RESTORE_FROM, next.slot);
        (self.placement, self.switch) = (next, Switch::Ordered);
    }

    /// Whether the vCPU may stay in the guest.
    fn apply_pending(
        &mut self,
        state: &mut State,
        machine: &Machine,
        cpu: CpuId,
    ) -> Result<bool, Error> {
        state.apply_pending(&machine.runtime, None)?;
        self.deferred.append(&mut state.kvm_mut().deferred);
        let has_chores = !self.deferred.is_empty() || !machine.kvm().console_queue.is_empty();
        Ok(!has_chores && !state.cpus.pause.stops(cpu) && !machine.runtime.finish.is_reached())
    }

    /// Works out whose registers a vCPU has that came out with this trap and this CR3.
    pub fn close(
        self,
        state: &mut State,
        machine: &Machine,
        (cpu, fpu): (CpuId, &mut LiveFpu),
        (trap, page_table): (Trap, u64),
    ) -> Return {
        machine.kvm().stubs.close_switch(cpu);
        let code = stub::addresses(cpu);
        let offset = code.contains(&trap.registers.rip).then(|| trap.registers.rip - code.start);
        let is_in_place = page_table == self.placement.page_table;
        let is_posted = Mailbox::is_posted(&machine.ram, self.placement.mailbox.state_address());

        // Live FPU registers belong to an EC only in that EC's own address space, and not between
        // the stub's saving one state and restoring the next.
        let is_within = |range: Range<u64>| offset.is_some_and(|at| range.contains(&at));
        let is_junk = is_within(MARKS.fpu_saved..MARKS.fpu_restored);
        let has_yet_to_switch =
            !is_in_place || is_within(MARKS.posted..MARKS.fpu_saved) && !is_posted;
        let is_still_there = |previous: &Placement| {
            self.switch == Switch::Ordered && has_yet_to_switch && page_table == previous.page_table
        };
        let holder = self.previous.filter(is_still_there).or(is_in_place.then_some(self.placement));
        let owner = holder.filter(|_| !is_junk).map(|holder| holder.ec);
        fpu.set_owner(owner);
        let in_slots = self
            .previous
            .into_iter()
            .chain((self.switch != Switch::Done).then_some(self.placement));
        in_slots
            .filter(|placement| owner != Some(placement.ec))
            .for_each(|placement| placement.collect_fpu(state, machine));

        let trap = match offset {
            _ if !is_in_place => None,
            None => Some(trap),
            Some(at) if at < MARKS.saved => Some(Trap::hypercall(trap.registers)),
            Some(at) if at < MARKS.posted || is_posted => {
                self.placement.mailbox.request(&machine.ram).map(Trap::hypercall)
            }
            Some(_) => None,
        };
        Return {
            stopped: self.run.zip(trap),
            was_missed: is_posted && offset == Some(MARKS.rung),
            deferred: self.deferred,
        }
    }
}

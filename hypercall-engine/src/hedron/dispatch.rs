//! Into the kernel from user mode, and out again.

use super::abi::{Registers, USER_END, is_canonical};
use super::helping::Helping;
use super::objects::ExceptionFrame;
use super::scheduler::{IDLE_QUANTUM_US, Timer};
use super::{Activity, CpuId, Death, EcId, Effect, Event, Kernel, PdId, Refusal, Request, VcpuRun};

/// What a CPU does now. Times are TSC values; at `until` it must ask again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Run(Run),
    RunVcpu(VcpuRun),
    Idle { until: Option<u64> },
}

impl Next {
    pub fn ec(&self) -> Option<EcId> {
        match self {
            Self::Run(Run { ec, .. }) | Self::RunVcpu(VcpuRun { ec, .. }) => Some(*ec),
            Self::Idle { .. } => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub ec: EcId,
    pub pd: PdId,
    pub registers: Registers,
    pub until: u64,
}

/// Why an EC left user mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// A `syscall` instruction. The registers' `rip` is the address after it.
    Hypercall,
    Exception(Event),
    /// A kick or a timer, or anything else that the EC does not notice.
    Interrupted,
    /// The machine cannot carry out the EC's next instruction, for this reason.
    CannotExecute(&'static str),
}

impl Kernel {
    /// Takes back the EC that [`next`](Self::next) last gave to this CPU.
    pub fn stopped(&mut self, cpu: CpuId, registers: &Registers, stop: Stop) {
        let Some(id) = self.cpus[cpu.index()].running else { return };
        let ec = &mut self.ecs[id];
        ec.sysret = stop == Stop::Hypercall;
        (ec.registers, ec.was_interrupted) = (*registers, stop == Stop::Interrupted);
        match stop {
            Stop::Hypercall => {
                ec.frame.cr2 = ExceptionFrame::NO_CR2;
                self.hypercall(id)
            }
            Stop::Exception(
                event @ Event::Exception {
                    vector: Event::PAGE_FAULT,
                    address: address @ USER_END..,
                    ..
                },
            ) if self.rules.kills_above_user_space => {
                let is_jump = address == USER_END && registers.rip == USER_END;
                self.kill(id, if is_jump { Death::Ended } else { Death::AboveUserSpace { event } });
            }
            Stop::Exception(event) => self.raise(id, event),
            Stop::Interrupted => {}
            Stop::CannotExecute(reason) => self.kill(id, Death::CannotExecute(reason)),
        }
    }

    pub fn next(&mut self, cpu: CpuId) -> Next {
        let next = self.choose(cpu);
        if let Some(ec) = self.ec_with_unsaved_fpu(cpu, next.ec()) {
            self.effects.push_back(Effect::SaveFpu(ec));
        }
        if self.rules.has_genode_extensions {
            self.charge_ec(cpu, next.ec());
        }
        if self.rules.has_xsave_pages() {
            self.switch_xsave_page(cpu, next.ec().filter(|ec| self.xsave_page(*ec).is_some()));
        }
        next
    }

    /// The real kernel saves an EC's FPU state whenever it turns to another EC, even one that does not get
    /// to user mode. A handler falls back to that state when it passes its own on.
    fn ec_with_unsaved_fpu(&mut self, cpu: CpuId, next: Option<EcId>) -> Option<EcId> {
        let state = &mut self.cpus[cpu.index()];
        let has_left = std::mem::replace(&mut state.has_left_last_ec, next.is_none());
        let id = next.filter(|id| state.last_ec.replace(*id) == next && has_left)?;
        let sender = &self.ecs[self.ecs[id].caller?];
        matches!(sender.activity, Activity::AwaitingReply { request: Request::Event(_), .. })
            .then_some(id)
    }

    fn choose(&mut self, cpu: CpuId) -> Next {
        if self.suspended_by.is_some() {
            self.cpus[cpu.index()].running = None;
            return Next::Idle { until: None };
        }
        self.free_unused_ecs();
        let now = self.now();
        self.fire_timers(cpu, now);
        if self.quantum_end(cpu).is_some_and(|end| end <= now) {
            self.cpus[cpu.index()].reschedule = true;
        }
        loop {
            if self.cpus[cpu.index()].reschedule {
                self.schedule(cpu, now, None);
            }
            let state = &mut self.cpus[cpu.index()];
            if std::mem::take(&mut state.starts_over) {
                (state.running, state.helped, state.helping) = (None, None, Helping::default());
            }
            let timer = state.next_timer();
            let caller = state.helping.take_caller().filter(|ec| self.ecs.get(*ec).is_some());
            let (under_way, current) = (caller.or(state.running), state.current);
            if under_way.is_none() {
                state.helping.start_at_top();
            }
            let Some(start) = under_way.or_else(|| self.helped_ec(cpu)).or(self.scs[current].ec)
            else {
                return Next::Idle { until: timer.map(|time| self.clock.tsc_at(time)) };
            };
            let found = self.find_runnable(cpu, start);
            self.cpus[cpu.index()].running = found.ok();
            match found {
                Ok(id)
                    if !self.cpus[cpu.index()].reschedule
                        && !self.cpus[cpu.index()].starts_over =>
                {
                    let until = timer
                        .into_iter()
                        .chain(self.quantum_end(cpu))
                        .min()
                        .unwrap_or_else(|| now.saturating_add(self.ticks(IDLE_QUANTUM_US)));
                    if let Some(run) = self.vcpu_run(id, self.clock.tsc_at(until)) {
                        return Next::RunVcpu(run);
                    }
                    let ec = &self.ecs[id];
                    return Next::Run(Run {
                        ec: id,
                        pd: ec.pd,
                        registers: ec.user_registers(),
                        until: self.clock.tsc_at(until),
                    });
                }
                Ok(_) | Err(Obstacle::Changed) => {}
                Err(Obstacle::Waits(ec)) => self.schedule(cpu, now, Some(ec)),
            }
        }
    }

    /// For a debugger. The EC must not be in user mode.
    pub fn set_user_registers(&mut self, id: EcId, registers: &Registers) -> Option<()> {
        let ec = self.ecs.get_mut(id)?;
        registers.has_valid_bases().then(|| {
            if let Some(cpu) = ec.vcpu.as_mut().map(|vcpu| &mut vcpu.vmcs.cpu) {
                (cpu.gpr, cpu.rip, cpu.rflags) =
                    (registers.general(), registers.rip, registers.rflags);
                return;
            }
            ec.registers = Registers { cs: ec.user_registers().cs, ..*registers };
            ec.sysret = false;
        })
    }

    /// Ends the current SC's quantum early, as a timer might have.
    pub fn preempt(&mut self, cpu: CpuId) {
        if !self.rules.time_slices {
            return;
        }
        let state = &mut self.cpus[cpu.index()];
        self.scs[state.current].left = 0;
        state.reschedule = true;
    }

    fn fire_timers(&mut self, cpu: CpuId, now: u64) {
        while let Some(timer) = self.cpus[cpu.index()].take_due_timer(now) {
            match timer {
                Timer::Deadline(ec) => {
                    self.cancel_wait(ec, |sm| Refusal::DeadlinePassed { sm });
                }
                Timer::Reclaim(object) => self.reclaim(object),
            }
        }
    }

    /// Follows calls and helps busy handlers, to the EC that can use the SC's time.
    fn find_runnable(&mut self, cpu: CpuId, start: EcId) -> Result<EcId, Obstacle> {
        let mut id = start;
        loop {
            if self.rules.has_genode_extensions && self.is_out_of_reach(cpu, id) {
                return Err(Obstacle::Waits(id));
            }
            let (ec, state) = (&self.ecs[id], &mut self.cpus[cpu.index()]);
            let is_entered =
                matches!(ec.activity, Activity::Ready | Activity::Sending(_) | Activity::Dead(_));
            state.has_left_last_ec |= is_entered && state.last_ec != Some(id);
            match ec.activity {
                Activity::Ready if ec.vcpu.is_some() => match self.obstacle_to_entry(id) {
                    Some(event) => self.raise(id, event),
                    None => return Ok(id),
                },
                Activity::Ready if ec.recalled => {
                    self.ecs[id].recalled = false;
                    self.raise(id, Event::Recall);
                }
                Activity::Ready if !is_canonical(ec.registers.rip) => {
                    self.raise(id, Event::exception(Event::GENERAL_PROTECTION, 0));
                }
                Activity::Ready => return Ok(id),
                Activity::AwaitingReply { handler, .. } => {
                    state.helping.follow_call();
                    id = handler;
                }
                Activity::Sending(request) => {
                    if let Some(handler) = self.send(id, request) {
                        if self.cpus[cpu.index()].helping.help() {
                            id = handler;
                        } else {
                            self.kill(id, Death::Livelock { handler });
                        }
                    }
                }
                // Its caller has been let go, so the SC goes on there, or looks again from its own EC.
                Activity::Dead(_) | Activity::Receiving if !self.owns_current_sc(id) => {
                    return Err(Obstacle::Changed);
                }
                Activity::Dead(_) | Activity::Receiving | Activity::Down { .. } => {
                    return Err(Obstacle::Waits(id));
                }
            }
        }
    }

    fn owns_current_sc(&self, ec: EcId) -> bool {
        self.scs[self.cpus[self.ecs[ec].cpu.index()].current].ec == Some(ec)
    }

    /// Makes an EC send an event before it runs again.
    pub(super) fn raise(&mut self, id: EcId, event: Event) {
        let ec = &mut self.ecs[id];
        if let (Event::VmExit(exit), Some(vcpu)) = (event, &mut ec.vcpu) {
            vcpu.unanswered = exit.reason;
        }
        match event {
            Event::VmExit(exit) if ec.kernel_pages.state.is_some() => {
                return self.return_from_vcpu(id, exit);
            }
            Event::VmExit(exit) if self.rules.window_follows_guest_fault && exit.address != 0 => {
                ec.frame.cr2 = exit.address
            }
            _ => {}
        }
        let (cr2, was_interrupted) =
            (&mut self.cpus[ec.cpu.index()].cr2, std::mem::take(&mut ec.was_interrupted));
        if std::mem::take(&mut ec.sysret) {
            // The real kernel keeps the stack pointer in r11 during a hypercall, and shows that.
            (ec.registers.rcx, ec.registers.r11) = (ec.registers.rip, ec.registers.rsp);
            ec.registers.rflags = ec.frame.rflags;
        }
        let rflags = ec.registers.rflags;
        match event {
            Event::Exception { vector, error_code, address } => {
                *cr2 = if vector == Event::PAGE_FAULT { address } else { *cr2 };
                ec.frame = ExceptionFrame { rflags, error_code, cr2: *cr2 };
            }
            // Most interruptions are hedrun's own, so one counts only if an event follows it.
            _ if was_interrupted => {
                ec.frame = ExceptionFrame { rflags, error_code: 0, cr2: ExceptionFrame::NO_CR2 };
            }
            _ => {}
        }
        ec.activity = Activity::Sending(Request::Event(event));
    }
}

#[derive(Clone, Copy)]
enum Obstacle {
    Waits(EcId),
    Changed,
}

//! Semaphores.

use super::{Caller, Progress};
use crate::hedron::abi::{Rights, Selector};
use crate::hedron::scheduler::Timer;
use crate::hedron::{Activity, Ec, EcId, Kernel, Output, Quirk, Record, Refusal, Request, SmId};

impl Ec {
    /// A call is made again, but an event has had its answer. A signal overwrites two registers in both.
    fn go_on_after_down(&mut self, request: Request, result: Result<Output, Refusal>) {
        if let Ok(Output::Signal { label, ups }) = result {
            (self.registers.rsi, self.registers.rdx) = (label, ups);
        }
        self.activity = match request {
            Request::Call { .. } => Activity::Sending(request),
            Request::Event(_) | Request::OutOfMemory(_) => Activity::Ready,
        };
    }
}

impl Kernel {
    pub(super) fn sm_up(&mut self, caller: Caller, sm: Selector) -> Result<(), Refusal> {
        let sm = self.resolve(caller, sm, Rights::SM_UP)?;
        self.submit(sm);
        Ok(())
    }

    pub(super) fn sm_down(
        &mut self,
        caller: Caller,
        sm: Selector,
        to_zero: bool,
        deadline: Option<u64>,
    ) -> Result<Progress, Refusal> {
        let id: SmId = self.resolve(caller, sm, Rights::SM_DOWN)?;
        if to_zero {
            self.quirk(caller.ec, Quirk::DownToZero);
        }
        if !self.gsis.is_empty()
            && let Some(gsi) = self.sms[id].gsi
        {
            self.unmask_gsi(gsi);
            if self.forwarding_target(id).is_some() {
                return Ok(Progress::Done(Output::Nothing));
            }
        }
        let sm = &mut self.sms[id];
        if sm.signal.is_some() {
            return Err(Refusal::DownOnSignal { sm: id });
        }
        if sm.count > 0 {
            sm.count = if to_zero { 0 } else { sm.count - 1 };
            sm.taken_by = Some(caller.ec);
            return Ok(self.take_raised_signal(id).into());
        }
        self.wait(caller.ec, id, deadline, None);
        if deadline.is_some() {
            // Even a deadline that has passed lets a ready SC of the same priority go first.
            self.schedule(caller.cpu, self.host.now(), Some(caller.ec));
        }
        Ok(Progress::Waiting)
    }

    /// What a reply that names a semaphore makes the sender do.
    pub(super) fn down_after_reply(&mut self, ec: EcId, id: SmId, request: Request) {
        let sm = &mut self.sms[id];
        if sm.count > 0 {
            sm.count -= 1;
            let output = self.take_raised_signal(id);
            self.ecs[ec].go_on_after_down(request, Ok(output));
        } else {
            self.wait(ec, id, None, Some(request));
            let cpu = &mut self.cpus[self.ecs[ec].cpu.index()];
            // The SC passes through the scheduler, which without time slices puts it behind its equals.
            cpu.starts_over |= cpu.helping.is_at_top();
            cpu.reschedule |= cpu.helping.is_at_top() && !self.rules.time_slices;
        }
    }

    fn wait(&mut self, id: EcId, sm: SmId, deadline: Option<u64>, then: Option<Request>) {
        let ec = &mut self.ecs[id];
        let cpu = &mut self.cpus[ec.cpu.index()];
        let deadline =
            deadline.map(|tsc| cpu.set_timer(self.clock.time_of(tsc), Timer::Deadline(id)));
        ec.activity = Activity::Down { sm, deadline, then };
        self.sms[sm].waiters.push_back(id);
        self.sms[sm].holders += u64::from(deadline.is_some());
        self.records.push_back(Record::Blocked { ec: id, sm });
    }

    pub(in crate::hedron) fn up(&mut self, id: SmId) {
        self.up_with(id, Output::Nothing);
    }

    /// Waiters are released first in, first out, whatever their priority.
    pub(super) fn up_with(&mut self, id: SmId, output: Output) {
        let sm = &mut self.sms[id];
        sm.taken_by = sm.waiters.front().copied();
        match sm.taken_by {
            Some(waiter) => self.end_wait(waiter, |_| Ok(output)),
            None => sm.count = sm.count.wrapping_add(1),
        }
    }

    pub(in crate::hedron) fn cancel_wait(&mut self, ec: EcId, why: fn(SmId) -> Refusal) {
        self.end_wait(ec, |sm| Err(why(sm)));
    }

    fn end_wait(&mut self, id: EcId, result: impl FnOnce(SmId) -> Result<Output, Refusal>) {
        let Activity::Down { sm, deadline, then } = self.ecs[id].activity else { return };
        let waiters = &mut self.sms[sm].waiters;
        if let Some(position) = waiters.iter().position(|waiter| *waiter == id) {
            waiters.remove(position);
        }
        match (then, result(sm)) {
            (Some(request @ (Request::Event(_) | Request::OutOfMemory(_))), result)
            | (Some(request), result @ Ok(_)) => {
                self.ecs[id].go_on_after_down(request, result);
            }
            (_, result) => self.finish(id, result),
        }
        self.unpark(id);
        self.review_ec(id);
        if let Some(timer) = deadline {
            self.cpus[self.ecs[id].cpu.index()].timers.remove(&timer);
            self.release_sm(sm);
        }
    }
}

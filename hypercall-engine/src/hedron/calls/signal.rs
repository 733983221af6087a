//! Signals: semaphores whose ups reach the waiters of another one, with a label.

use super::Caller;
use crate::hedron::abi::{Rights, Selector};
use crate::hedron::objects::Signal;
use crate::hedron::{Kernel, Object, ObjectKind, Output, Refusal, Remark, SmId};

impl Kernel {
    pub(super) fn create_signal(
        &mut self,
        caller: Caller,
        new: Selector,
        owner: Selector,
        label: u64,
        bound_to: Selector,
    ) -> Result<(), Refusal> {
        let owner = self.creating_pd(caller, owner, ObjectKind::Sm)?;
        self.check_quota(owner, super::create::QUOTA_FOR_SM)?;
        let needed = if self.rules.has_genode_extensions { Rights::NONE } else { Rights::SM_UP };
        let target: SmId = self.resolve(caller, bound_to, needed)?;
        if self.sms[target].signal.is_some() || self.forwarding_target(target).is_some() {
            return Err(Refusal::SignalOfSignal { sm: target });
        }
        let id = self.install_sm(caller, new, 0)?;
        self.sms[id].signal = Some(Signal { target, label, ticket: None });
        self.sms[target].holders += 1;
        Ok(())
    }

    /// An up by a hypercall or an interrupt, which also reaches what the semaphore is bound to.
    pub(super) fn submit(&mut self, id: SmId) {
        if !self.rules.signals {
            return self.up(id);
        }
        let id = self.forwarding_target(id).unwrap_or(id);
        self.up(id);
        let Some(Signal { target, ticket, .. }) = self.sms[id].signal else { return };
        if !self.sms[target].waiters.is_empty() {
            let output = self.collect_signal(id);
            self.up_with(target, output);
        } else if ticket.is_none() {
            let sm = &mut self.sms[target];
            let ticket = sm.raised.last_key_value().map_or(0, |(last, _)| last + 1);
            sm.raised.insert(ticket, id);
            self.set_ticket(id, Some(ticket));
            self.up(target);
        }
    }

    /// What a down that found a count returns: the signal that was raised first, if any.
    pub(super) fn take_raised_signal(&mut self, id: SmId) -> Output {
        if !self.rules.signals {
            return Output::Nothing;
        }
        let Some((_, signal)) = self.sms[id].raised.pop_first() else { return Output::Nothing };
        self.set_ticket(signal, None);
        self.collect_signal(signal)
    }

    fn set_ticket(&mut self, id: SmId, ticket: Option<u64>) {
        if let Some(signal) = &mut self.sms[id].signal {
            signal.ticket = ticket;
        }
    }

    fn collect_signal(&mut self, id: SmId) -> Output {
        let sm = &mut self.sms[id];
        let ups = std::mem::take(&mut sm.count);
        sm.signal.map_or(Output::Nothing, |signal| Output::Signal { label: signal.label, ups })
    }

    /// The count that a raised signal added to its target stays.
    pub(in crate::hedron) fn unbind_signal(&mut self, Signal { target, ticket, .. }: Signal) {
        if let Some(ticket) = ticket {
            self.sms[target].raised.remove(&ticket);
        }
        self.release_sm(target);
    }

    /// Tells a caller of `revoke` when what it destroyed has been reclaimed.
    pub(super) fn up_after_grace_period(&mut self, caller: Caller, sm: Selector) {
        match self.resolve::<SmId>(caller, sm, Rights::SM_UP) {
            Ok(id) if self.sms[id].awaits_grace_period => {}
            Ok(id) => {
                let sm = &mut self.sms[id];
                (sm.awaits_grace_period, sm.holders) = (true, sm.holders + 1);
                self.reclaim_later(caller.cpu, Object::Sm(id));
            }
            Err(problem) => self.remark(caller.ec, Remark::RevokeSemaphoreIgnored(problem)),
        }
    }
}

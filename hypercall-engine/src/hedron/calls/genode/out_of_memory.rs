//! The portal that hears when a PD's quota has run out. After its reply, the hypercall is made again.

use crate::hedron::abi::{Crd, ItemFlags, Registers, utcb};
use crate::hedron::calls::ipc::Message;
use crate::hedron::calls::{Caller, Progress};
use crate::hedron::{Activity, Death, EcId, Kernel, PtId, Refusal, Request};

const IN_SEND: u8 = 1;
const IN_REPLY: u8 = 2;
/// The portal's handler is itself a party.
const OWN: u8 = 4;

/// The receiver of typed items has no quota for them.
pub struct OverQuota;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfMemory {
    pub(in crate::hedron) portal: PtId,
    /// The id of the out-of-memory portal of whoever has sent the items.
    source: u64,
    reason: u8,
}

impl OutOfMemory {
    /// The portal's id is in rdi.
    pub(in crate::hedron) fn put_into(self, registers: &mut Registers) {
        (registers.rsi, registers.rdx) = (self.source, self.reason.into());
    }
}

impl Kernel {
    /// None if the hypercall can go on.
    pub(in crate::hedron::calls) fn check_callers_quota(
        &mut self,
        caller: Caller,
        (pages, has_portal): (u64, bool),
    ) -> Option<Result<Progress, Refusal>> {
        let refusal = self.check_quota(caller.pd, pages).err()?;
        let Some(portal) = self.ecs[caller.ec].out_of_memory_portal.filter(|_| has_portal) else {
            return Some(Err(refusal));
        };
        let source = self.pts[portal].id;
        self.ask_for_quota(caller.ec, OutOfMemory { portal, source, reason: OWN });
        Some(Ok(Progress::Waiting))
    }

    fn ask_for_quota(&mut self, id: EcId, request: OutOfMemory) {
        let (portal, ec) = (self.pts[request.portal], &mut self.ecs[id]);
        ec.pending = None;
        if portal.handler == id {
            // Its caller goes on waiting, and gets its next reply.
            (ec.registers.rip, ec.registers.rdi) = (portal.entry, portal.id);
            request.put_into(&mut ec.registers);
            ec.activity = Activity::Ready;
        } else {
            super::repeat_hypercall(&mut ec.registers);
            ec.activity = Activity::Sending(Request::OutOfMemory(request));
        }
    }

    /// None if `to` has no portal for it. `handler` is one of the two.
    fn request_for(&self, from: EcId, to: EcId, handler: EcId) -> Option<OutOfMemory> {
        let portal = self.ecs[to].out_of_memory_portal?;
        let pager = |portal: PtId| self.ecs[self.pts[portal].handler].pd;
        let source = match self.ecs[from].out_of_memory_portal {
            None => u64::MAX,
            Some(own) if pager(own) == pager(portal) => self.pts[own].id,
            Some(_) => 0,
        };
        let phase = if to == handler { IN_SEND } else { IN_REPLY };
        let own = if self.pts[portal].handler == handler { OWN } else { 0 };
        Some(OutOfMemory { portal, source, reason: phase | own })
    }

    /// The next try must find the window empty.
    fn empty_window(&mut self, ec: EcId, sender: EcId) {
        let window = Crd(self.read_utcb(ec, utcb::DELEGATE_WINDOW));
        self.revoke_in(sender, self.ecs[ec].pd, window, true, false);
    }

    pub(in crate::hedron::calls) fn call_is_over_quota(&mut self, sender: EcId, handler: EcId) {
        let Some(request) = self.request_for(sender, handler, handler) else {
            self.kill(handler, Death::OverQuota { pd: self.ecs[handler].pd });
            return self.finish(sender, Err(Refusal::HandlerKilled { handler }));
        };
        self.empty_window(handler, sender);
        self.ask_for_quota(sender, request);
    }

    pub(in crate::hedron::calls) fn reply_is_over_quota(
        &mut self,
        message: Message,
        sender: EcId,
        has_window: bool,
    ) {
        let handler = message.from;
        let Some(request) = self.request_for(handler, sender, handler) else {
            return self.kill(handler, Death::OverQuota { pd: self.ecs[sender].pd });
        };
        if has_window {
            self.empty_window(sender, handler);
        } else {
            for index in 0..message.item_count() {
                let item = self.item_of(message, index);
                if !item.flags.has(ItemFlags::GENODE_DEVICE) {
                    self.revoke_in(handler, self.ecs[handler].pd, item.crd, false, false);
                }
            }
        }
        self.ask_for_quota(handler, request);
    }
}

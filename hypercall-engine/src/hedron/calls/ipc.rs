//! Calls and replies through portals.

use super::delegate::{Parties, Windows};
use super::genode::OverQuota;
use super::{Caller, Progress};
use crate::hedron::abi::utcb::Frame;
use crate::hedron::abi::{Crd, Item, ItemFlags, Rights, Selector, utcb};
use crate::hedron::explain::BadSelector;
use crate::hedron::objects::Pt;
use crate::hedron::{
    Activity, CpuId, Death, Ec, EcId, EcKind, Kernel, Output, PtId, Quirk, Record, Refusal, Remark,
    Request, SmId,
};

/// Why a message cannot be delivered. A call gets a status for it, and an event is fatal.
enum Undeliverable {
    NoPortal(BadSelector),
    OtherCpu { handler: EcId, cpu: CpuId },
    Dead { handler: EcId },
    Busy { handler: EcId },
}

/// What an EC is sending. Its place is read once, since the guest can change it at any moment.
#[derive(Clone, Copy)]
pub struct Message {
    pub from: EcId,
    frame: Frame,
    counts: u64,
}

impl Message {
    pub fn has_items(self) -> bool {
        self.counts >> 16 & 0xffff != 0
    }

    pub fn item_count(self) -> u64 {
        (self.counts >> 16 & 0xffff).min(self.frame.max_items())
    }
}

impl Kernel {
    pub(in crate::hedron) fn portal_for(
        &self,
        ec: &Ec,
        request: Request,
    ) -> Result<PtId, BadSelector> {
        let selector = match request {
            Request::Call { portal, .. } => portal,
            Request::Event(event) => Selector(ec.event_base + event.number()),
            Request::OutOfMemory(request) => return Ok(request.portal),
        };
        self.object_at(ec.pd, selector, Rights::NONE)
    }

    /// Tries to deliver a call or an event. Returns the handler if the sender has to help it first.
    pub(in crate::hedron) fn send(&mut self, sender: EcId, request: Request) -> Option<EcId> {
        use Undeliverable::*;
        if matches!(request, Request::OutOfMemory(it) if self.pts.get(it.portal).is_none()) {
            // The EC that lacked quota is gone, and its portal with it.
            self.ecs[sender].activity = Activity::Ready;
            return None;
        }
        let problem = match self.open_portal(sender, request) {
            Ok(portal) => {
                self.enter_portal(sender, portal, request);
                return None;
            }
            Err(OtherCpu { cpu, .. }) if self.may_cross_cpus(sender, request) => {
                self.send_on(sender, cpu);
                return None;
            }
            Err(problem) => problem,
        };
        match request {
            Request::OutOfMemory(_) => match problem {
                Busy { handler } => return Some(handler),
                _ => self.kill(sender, Death::OverQuota { pd: self.ecs[sender].pd }),
            },
            Request::Call { blocking, .. } => {
                let refusal = match problem {
                    Busy { handler } if blocking && self.would_deadlock(sender, handler) => {
                        Refusal::Deadlock { handler }
                    }
                    Busy { handler } if blocking => return Some(handler),
                    Busy { handler } => Refusal::HandlerBusy { handler },
                    NoPortal(problem) => problem.into(),
                    OtherCpu { handler, cpu: handler_cpu } => {
                        let caller_cpu = self.ecs[sender].cpu;
                        Refusal::PortalOnOtherCpu { handler, handler_cpu, caller_cpu }
                    }
                    Dead { handler } => Refusal::HandlerDead { handler },
                };
                self.finish(sender, Err(refusal));
            }
            Request::Event(event) => {
                let death = match problem {
                    Busy { handler } => return Some(handler),
                    NoPortal(_)
                        if self.rules.has_genode_extensions && self.ecs[sender].destroyed =>
                    {
                        Death::Destroyed { event }
                    }
                    NoPortal(problem) => Death::NoPortal { event, problem },
                    OtherCpu { handler, cpu } => Death::HandlerOnOtherCpu { event, handler, cpu },
                    Dead { handler } => Death::HandlerDead { event, handler },
                };
                self.kill(sender, death);
            }
        }
        None
    }

    fn would_deadlock(&self, sender: EcId, handler: EcId) -> bool {
        let mut callers = std::iter::successors(Some(sender), |ec| self.ecs[*ec].caller);
        self.rules.detects_deadlocks && callers.any(|ec| ec == handler)
    }

    fn open_portal(&self, sender: EcId, request: Request) -> Result<Pt, Undeliverable> {
        let id = self.portal_for(&self.ecs[sender], request).map_err(Undeliverable::NoPortal)?;
        let portal = self.pts[id];
        let handler = portal.handler;
        match self.ecs[handler] {
            Ec { cpu, .. } if cpu != self.sending_cpu(sender) => {
                Err(Undeliverable::OtherCpu { handler, cpu })
            }
            Ec { activity: Activity::Receiving, .. } => Ok(portal),
            Ec { activity: Activity::Dead(_), .. } => Err(Undeliverable::Dead { handler }),
            _ => Err(Undeliverable::Busy { handler }),
        }
    }

    fn enter_portal(&mut self, sender: EcId, portal: Pt, request: Request) {
        let handler = portal.handler;
        match request {
            Request::Call { portal: selector, .. } => {
                if self.object_at::<PtId>(self.ecs[sender].pd, selector, Rights::PT_CALL).is_err() {
                    self.quirk(sender, Quirk::CallWithoutRight(selector));
                }
                let (message, target) = (self.message(sender), self.frame(handler));
                self.copy_words(message, handler, target);
                if self.send_items(message, handler, target).is_err() {
                    return self.call_is_over_quota(sender, handler);
                }
            }
            Request::OutOfMemory(request) => request.put_into(&mut self.ecs[handler].registers),
            Request::Event(event) => self.send_state(sender, handler, event, portal.mtd),
        }
        self.ecs[sender].activity = Activity::AwaitingReply { handler, request };
        let ec = &mut self.ecs[handler];
        (ec.registers.rip, ec.registers.rdi) = (portal.entry, portal.id);
        (ec.activity, ec.caller, ec.sysret) = (Activity::Ready, Some(sender), true);
        self.records.push_back(Record::Sent { sender, handler, request });
    }

    pub(super) fn reply(&mut self, caller: Caller, semaphore: Option<Selector>) -> Progress {
        let handler = caller.ec;
        if self.ecs[handler].kind == EcKind::Global {
            self.quirk(handler, Quirk::ReplyInGlobalEc);
        }
        let Some((sender, request)) = self.served_by(handler) else {
            self.leave_call(handler, Activity::Receiving);
            self.record_completion(handler, Ok(Output::Nothing));
            return Progress::Waiting;
        };
        let retry_after = semaphore.and_then(|selector| self.reply_semaphore(caller, selector));
        let message = self.message(handler);
        if self.pass_reply(message, sender, request, retry_after.is_some()).is_err() {
            let has_window = matches!((retry_after, request), (None, Request::Call { .. }));
            self.reply_is_over_quota(message, sender, has_window);
            return Progress::Waiting;
        }
        self.leave_call(handler, Activity::Receiving);
        self.record_completion(handler, Ok(Output::Nothing));
        self.records.push_back(Record::Replied { handler, sender });
        match (retry_after, request) {
            (Some(sm), _) => self.down_after_reply(sender, sm, request),
            (None, Request::Call { .. }) => self.finish(sender, Ok(Output::Nothing)),
            (None, _) => self.ecs[sender].activity = Activity::Ready,
        }
        Progress::Waiting
    }

    fn pass_reply(
        &mut self,
        message: Message,
        sender: EcId,
        request: Request,
        is_retried: bool,
    ) -> Result<(), OverQuota> {
        match request {
            // The caller's UTCB keeps its message for the next try, and its windows do not apply.
            Request::Call { .. } if is_retried => self.map_items_around(0, message, sender)?,
            Request::Call { .. } => {
                let target = self.frame(sender);
                // The order matters where words and items overlap.
                if !self.rules.extends_nova {
                    self.copy_words(message, sender, target);
                }
                self.send_items(message, sender, target)?;
                if self.rules.extends_nova {
                    self.copy_words(message, sender, target);
                }
            }
            Request::Event(event) => {
                self.map_items_of_reply(event, message, sender)?;
                self.take_state(message.from, sender);
            }
            Request::OutOfMemory(_) => {}
        }
        Ok(())
    }

    fn reply_semaphore(&mut self, caller: Caller, selector: Selector) -> Option<SmId> {
        let needed = if self.rules.has_genode_extensions {
            Rights::SM_DOWN
        } else {
            self.quirk(caller.ec, Quirk::ReplyWithSelector);
            Rights::NONE
        };
        self.resolve(caller, selector, needed)
            .map_err(|problem| self.remark(caller.ec, Remark::ReplySemaphoreIgnored(problem)))
            .ok()
    }

    /// Whom the handler serves, and with what.
    fn served_by(&self, handler: EcId) -> Option<(EcId, Request)> {
        let sender = self.ecs[handler].caller?;
        match self.ecs[sender].activity {
            Activity::AwaitingReply { request, .. } => Some((sender, request)),
            _ => None,
        }
    }

    /// Ends a handler's part in a call. Returns whom it served, and with what.
    pub(in crate::hedron) fn leave_call(
        &mut self,
        handler: EcId,
        then: Activity,
    ) -> Option<(EcId, Request)> {
        let served = self.served_by(handler);
        let ec = &mut self.ecs[handler];
        ec.activity = then;
        let sender = ec.caller.take()?;
        if ec.proxy.is_none() {
            self.cpus[ec.cpu.index()].helping.end_call(sender);
        }
        self.review_ec(handler);
        self.review_ec(sender);
        served
    }

    /// Kills an EC, and each EC whose event it leaves unanswered.
    pub(in crate::hedron) fn kill(&mut self, mut ec: EcId, mut death: Death) {
        loop {
            self.records.push_back(Record::Killed { ec, death });
            match self.leave_call(ec, Activity::Dead(death)) {
                Some((sender, Request::Event(event))) => {
                    (ec, death) = (sender, Death::HandlerKilled { event, handler: ec });
                }
                Some((sender, Request::OutOfMemory(_))) => {
                    (ec, death) = (sender, Death::OverQuota { pd: self.ecs[sender].pd });
                }
                Some((sender, Request::Call { .. })) => {
                    return self.finish(sender, Err(Refusal::HandlerKilled { handler: ec }));
                }
                None => return,
            }
        }
    }

    pub(in crate::hedron) fn read_utcb(&self, ec: EcId, offset: u64) -> u64 {
        let mut bytes = [0; 8];
        self.host.read(self.ecs[ec].utcb(offset), &mut bytes);
        u64::from_le_bytes(bytes)
    }

    pub(in crate::hedron) fn write_utcb(&self, ec: EcId, offset: u64, value: u64) {
        self.host.write(self.ecs[ec].utcb(offset), &value.to_le_bytes());
    }

    fn limited(&mut self, sender: EcId, what: &'static str, count: u64, limit: u64) -> u64 {
        if count > limit {
            self.remark(sender, Remark::MessageCut { what, count, limit });
        }
        count.min(limit)
    }

    fn frame(&self, ec: EcId) -> Frame {
        if self.rules.utcb.nested_frames {
            Frame::nested(self.read_utcb(ec, 0))
        } else {
            Frame::WHOLE
        }
    }

    pub(super) fn message(&self, from: EcId) -> Message {
        let frame = self.frame(from);
        Message { from, frame, counts: self.read_utcb(from, frame.start + utcb::COUNTS) }
    }

    fn copy_words(&mut self, Message { from, frame, counts }: Message, to: EcId, target: Frame) {
        self.write_utcb(to, target.start + utcb::COUNTS, counts);
        let room = frame.room.min(target.room);
        let mut words = vec![0; 8 * self.limited(from, "words", counts & 0xffff, room) as usize];
        self.host.read(self.ecs[from].utcb(frame.start + utcb::WORDS), &mut words);
        self.host.write(self.ecs[to].utcb(target.start + utcb::WORDS), &words);
    }

    fn send_items(&mut self, message: Message, to: EcId, target: Frame) -> Result<(), OverQuota> {
        let windows = Windows {
            translate: Crd(self.read_utcb(to, target.start + utcb::TRANSLATE_WINDOW)),
            delegate: Crd(self.read_utcb(to, target.start + utcb::DELEGATE_WINDOW)),
        };
        let results = self.transfer_items(message, to, windows)?;
        for (index, result) in (0..target.max_items()).zip(results) {
            self.write_utcb(to, target.item(index), result.crd.0);
            self.write_utcb(to, target.item(index) + 8, result.flags.0);
        }
        Ok(())
    }

    pub(super) fn item_of(&self, message: Message, index: u64) -> Item {
        let word = |offset| self.read_utcb(message.from, message.frame.item(index) + offset);
        Item { crd: Crd(word(0)), flags: ItemFlags(word(8)) }
    }

    pub(super) fn transfer_items(
        &mut self,
        message: Message,
        to: EcId,
        windows: Windows,
    ) -> Result<Vec<Item>, OverQuota> {
        let sender = message.from;
        let parties = Parties { sender, from: self.ecs[sender].pd, to: self.ecs[to].pd };
        self.transfer_items_between(parties, message, windows)
    }

    /// An item that fails gives a null range. Only a lack of quota ends the transfer.
    pub(super) fn transfer_items_between(
        &mut self,
        parties: Parties,
        message: Message,
        windows: Windows,
    ) -> Result<Vec<Item>, OverQuota> {
        let Message { from, frame, counts } = message;
        let count = self.limited(from, "typed items", counts >> 16 & 0xffff, frame.max_items());
        let transfer = |index| {
            let item = self.item_of(message, index);
            self.transfer(parties, item, windows).or_else(|refusal| {
                if let Refusal::OverQuota { .. } = refusal {
                    return Err(OverQuota);
                }
                self.remark(from, Remark::ItemFailed(refusal));
                Ok(Item { crd: Crd::NULL, flags: item.flags.without_hotspot() })
            })
        };
        (0..count).map(transfer).collect()
    }
}

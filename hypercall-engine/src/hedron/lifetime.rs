//! What becomes of an object once the capability that made it is gone.
//!
//! *Destroying* it has the effects that guests see. It is *freed* when nothing holds it any more.

use super::abi::Rights;
use super::heap::cost;
use super::objects::{Pt, ScPlace};
use super::scheduler::Timer;
use super::{Activity, CpuId, EcId, Effect, Kernel, KpId, Object, PdId, PtId, Refusal, ScId, SmId};

/// The real kernel reclaims semaphores and kernel pages after an unspecified delay. Doing it at
/// once would hide the bugs of programs that count on no delay.
const GRACE_PERIOD_US: u32 = 100_000;

impl Kernel {
    /// A loop and not recursion, since a guest can chain PDs as deep as it likes.
    pub(super) fn destroy_doomed(&mut self, cpu: CpuId) {
        while let Some(object) = self.doomed.pop_front() {
            match object {
                Object::Pd(pd) => {
                    self.empty_pd(pd);
                    self.release_pd(pd);
                }
                Object::Ec(ec) => {
                    self.ecs[ec].destroyed = true;
                    if let Some(place) = self.ecs[ec].utcb_mapping.take() {
                        self.revoke_utcb(place, self.ecs[ec].utcb_frame);
                        self.unmap_page(place);
                    }
                    self.release_ec(ec);
                }
                Object::Vcpu(vcpu) => self.release_ec(vcpu.ec()),
                Object::Sc(sc) => self.destroy_sc(sc),
                Object::Pt(pt) => self.release_pt(pt),
                Object::Sm(sm) if self.sms[sm].waiters.is_empty() => self.reclaim(object),
                Object::Kp(kp) if self.kps[kp].mapping.is_none() => self.reclaim(object),
                Object::Sm(_) | Object::Kp(_) => self.reclaim_later(cpu, object),
            }
        }
    }

    pub(super) fn reclaim_later(&mut self, cpu: CpuId, object: Object) {
        let due = self.now().saturating_add(self.ticks(GRACE_PERIOD_US));
        self.cpus[cpu.index()].set_timer(due, Timer::Reclaim(object));
        self.effects.push_back(Effect::Kick(cpu));
    }

    /// The late half of destroying a semaphore or a kernel page.
    pub(super) fn reclaim(&mut self, object: Object) {
        match object {
            Object::Sm(sm) => {
                self.sms[sm].awaits_grace_period = false;
                if self.sms[sm].holders > 1 {
                    self.up(sm);
                }
                self.release_sm(sm);
            }
            Object::Kp(kp) => {
                if let Some(place) = self.kps[kp].mapping.take() {
                    self.unmap_page(place);
                }
                self.release_kp(kp);
            }
            Object::Pd(_) | Object::Ec(_) | Object::Sc(_) | Object::Pt(_) | Object::Vcpu(_) => {}
        }
    }

    fn empty_pd(&mut self, id: PdId) {
        let pd = &self.pds[id];
        let entries: Vec<_> =
            pd.memory.all().chain(pd.ports.all()).chain(pd.objects.all()).collect();
        self.strip_rights(entries, Rights::ALL);
    }

    fn destroy_sc(&mut self, id: ScId) {
        self.scs[id].destroyed = true;
        let cpu = self.scs[id].cpu;
        if self.rules.has_genode_extensions && self.scs[id].place == ScPlace::Current {
            self.effects.push_back(Effect::Kick(cpu));
        }
        if let ScPlace::ParkedOn(ec) = self.scs[id].place
            && self.ends_at_wait(id)
        {
            self.ecs[ec].parked.retain(|parked| *parked != id);
            self.free_sc(id);
        }
    }

    /// A destroyed SC stays for a call under way, whose handler would otherwise be busy for good.
    pub(super) fn ends_at_wait(&self, id: ScId) -> bool {
        let sc = &self.scs[id];
        let is_calling = |ec| matches!(self.ecs[ec].activity, Activity::AwaitingReply { .. });
        sc.destroyed && !sc.ec.is_some_and(is_calling)
    }

    pub(super) fn free_sc(&mut self, id: ScId) {
        let Some(sc) = self.scs.remove(id) else { return };
        self.cpus[sc.cpu.index()].times.add_sc(&sc);
        if let Some(ec) = sc.ec {
            self.count_for_quota(self.ecs[ec].pd, Object::Sc(id), -1);
            self.release_ec(ec);
        }
    }

    fn release_pt(&mut self, id: PtId) {
        self.pts[id].holders -= 1;
        if let Pt { holders: 0, handler, .. } = self.pts[id] {
            self.pts.remove(id);
            self.count_for_quota(self.ecs[handler].pd, Object::Pt(id), -1);
            self.release_ec(handler);
        }
    }

    pub(super) fn release_pd(&mut self, id: PdId) {
        self.pds[id].holders -= 1;
        if self.pds[id].holders > 0 {
            return;
        }
        // Its ECs may have gained capabilities since it was destroyed.
        self.empty_pd(id);
        if let Some(pd) = self.pds.remove(id) {
            self.mapping_count -= pd.tables.iter().map(|table| table.runs()).sum::<u64>();
            self.further_heap -= pd.bytes_of_tables();
            self.take_back_quota(&pd);
            pd.apic_access_frame.into_iter().for_each(|frame| self.frames.free(frame));
            self.effects.push_back(Effect::PdFreed(id));
        }
    }

    fn release_ec(&mut self, id: EcId) {
        self.ecs[id].holders -= 1;
        self.review_ec(id);
    }

    /// To be called whenever an EC stops waiting or serving.
    pub(super) fn review_ec(&mut self, id: EcId) {
        if self.ecs[id].holders == 0 {
            self.maybe_unused.push(id);
        }
    }

    pub(super) fn free_unused_ecs(&mut self) {
        while let Some(id) = self.maybe_unused.pop() {
            let Some(ec) = self.ecs.get(id) else { continue };
            let waits =
                matches!(ec.activity, Activity::Down { .. } | Activity::AwaitingReply { .. });
            if waits || ec.caller.is_some() {
                continue;
            }
            let (pd, cpu, kernel_pages) = (ec.pd, ec.cpu, ec.kernel_pages);
            let portal = ec.out_of_memory_portal;
            self.cpus[cpu.index()].times.add_ec(ec.time);
            self.further_heap -= u64::from(ec.vcpu.is_some()) * cost::VCPU;
            if kernel_pages.user.is_none() {
                self.frames.free(ec.utcb_frame);
            }
            kernel_pages.all().for_each(|kp| self.release_kp(kp));
            portal.into_iter().for_each(|portal| self.release_pt(portal));
            self.count_for_quota(pd, Object::Ec(id), -1);
            self.ecs.remove(id);
            self.cpus[cpu.index()].running.take_if(|running| *running == id);
            self.effects.push_back(Effect::EcFreed(id));
            self.release_pd(pd);
            self.destroy_doomed(cpu);
        }
    }

    pub(super) fn release_sm(&mut self, id: SmId) {
        self.sms[id].holders -= 1;
        if self.sms[id].holders > 0 {
            return;
        }
        // None of these waiters has a deadline, or it would be a holder.
        while let Some(&waiter) = self.sms[id].waiters.front() {
            self.cancel_wait(waiter, |sm| Refusal::SemaphoreDestroyed { sm });
        }
        self.count_for_quota(self.sms[id].origin.0, Object::Sm(id), -1);
        if let Some(signal) = self.sms.remove(id).and_then(|sm| sm.signal) {
            self.unbind_signal(signal);
        }
    }

    pub(super) fn release_kp(&mut self, id: KpId) {
        let kp = &mut self.kps[id];
        kp.holders -= 1;
        if kp.holders == 0 {
            self.frames.free(kp.frame);
            self.kps.remove(id);
        }
    }
}

//! Moving a thread to another CPU. Its handler replaces it with a new EC and SC there.

use crate::hedron::abi::{Block, Crd, ItemFlags, Rights, Selector, Space};
use crate::hedron::calls::Caller;
use crate::hedron::calls::delegate::Parties;
use crate::hedron::heap::cost;
use crate::hedron::objects::EcPages;
use crate::hedron::{
    Activity, CpuId, EcId, EcKind, Effect, Kernel, Object, PtId, Refusal, Sc, ScId,
};

const NEEDED_QUOTA: u64 = 4;

impl Kernel {
    /// The two selectors after the EC's hold its next out-of-memory portal and its SC. The thread
    /// gets `copy`, as an offset from its event base.
    pub(super) fn migrate(
        &mut self,
        caller: Caller,
        selector: Selector,
        cpu: CpuId,
        copy: Crd,
    ) -> Result<(), Refusal> {
        let [portal_selector, sc_selector] = [1, 2].map(|offset| Selector(selector.0 + offset));
        let refuse = |why| Refusal::CannotMigrate { why };
        let served = self.ecs[caller.ec].caller.ok_or(refuse("the caller serves no thread"))?;
        self.check_online(cpu).map_err(|_| refuse("the CPU is offline"))?;
        let old: EcId =
            self.resolve(caller, selector, Rights::NONE).map_err(Refusal::BadMigration)?;
        let pd = self.ecs[old].pd;
        self.check_quota(pd, NEEDED_QUOTA)?;
        if copy.space() != Some(Space::Objects) || copy.block().order() != 0 {
            return Err(refuse("ARG3 is not a range of one object"));
        }
        if old != served || self.ecs[old].vcpu.is_some() || self.ecs[old].proxy.is_some() {
            return Err(refuse("it is not a thread of this CPU that the caller serves"));
        }
        let portal: PtId =
            self.resolve(caller, portal_selector, Rights::NONE).map_err(Refusal::BadMigration)?;
        let sc: ScId =
            self.resolve(caller, sc_selector, Rights::NONE).map_err(Refusal::BadMigration)?;
        if self.ecs[self.pts[portal].handler].cpu != cpu {
            return Err(refuse("the portal at the next selector is not on that CPU"));
        }
        if self.scs[sc].ec != Some(old) {
            return Err(refuse("the SC two selectors on is not the thread's"));
        }
        self.reserve(cost::EC + cost::SC)?;

        let new = self.add_ec(pd, cpu, EcKind::Global, None, EcPages::default())?;
        self.move_thread(old, new);
        self.set_out_of_memory_portal(new, portal);
        let Sc { priority, quantum, left, consumed, .. } = self.scs[sc];
        let sc = self.start_sc(Sc { quantum, left, consumed, ..Sc::new(Some(new), cpu, priority) });
        let single = |base| Crd::new(Space::Objects, Block::around(base, 0), Rights::ALL);
        for (selector, object) in [(selector, Object::Ec(new)), (sc_selector, Object::Sc(sc))] {
            self.revoke_in(caller.ec, caller.pd, single(selector.slot()), true, false);
            self.install(caller.pd, selector, object);
        }
        let parties = Parties { sender: caller.ec, from: caller.pd, to: pd };
        let window = copy.at(self.ecs[new].event_base + copy.base());
        // The thread has moved, even if it has no quota for the copy.
        _ = self.delegate(parties, single(selector.slot()), ItemFlags(ItemFlags::DELEGATE), window);
        Ok(())
    }

    /// The old EC is left with a UTCB that is mapped nowhere.
    fn move_thread(&mut self, old: EcId, new: EcId) {
        let spare_frame = self.ecs[new].utcb_frame;
        let from = &mut self.ecs[old];
        let utcb = (std::mem::replace(&mut from.utcb_frame, spare_frame), from.utcb_mapping.take());
        let state = (from.registers, from.sysret, from.frame, from.event_base, from.recalled);
        let to = &mut self.ecs[new];
        (to.utcb_frame, to.utcb_mapping) = utcb;
        (to.registers, to.sysret, to.frame, to.event_base, to.recalled) = state;
        to.activity = Activity::Ready;
        self.effects.extend([Effect::LendFpu { from: old, to: new }, Effect::SaveFpu(new)]);
    }
}

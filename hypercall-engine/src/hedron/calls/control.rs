//! The small hypercalls that read or set one thing.

use super::Caller;
use crate::hedron::abi::{Crd, Rights, Selector, Space};
use crate::hedron::{Activity, EcId, Effect, Kernel, Output, PdId, PtId, Refusal, Remark};

impl Kernel {
    pub(super) fn lookup(&self, caller: Caller, range: Crd) -> Output {
        let found = range.space().and_then(|space| {
            let key = self.pds[caller.pd].capabilities(space).covering(range.base())?;
            let entry = &self.derivations[key];
            Some(Crd::new(space, entry.block, entry.rights))
        });
        Output::Range(found.unwrap_or(Crd::NULL))
    }

    pub(super) fn map_apic_access_page(
        &mut self,
        caller: Caller,
        page: Crd,
    ) -> Result<(), Refusal> {
        let valid = page.space() == Some(Space::Memory)
            && page.block().order() == 0
            && page.rights() == Rights::READ_WRITE;
        if !valid {
            return Err(Refusal::BadApicAccessPage { crd: page });
        }
        self.place_apic_access_page(caller.pd, page.base())
    }

    /// The name is for the real kernel's own messages. hedrun's have numbers.
    pub(super) fn name_pd(&mut self, caller: Caller, pd: Selector) -> Result<(), Refusal> {
        self.resolve::<PdId>(caller, pd, Rights::NONE)?;
        Ok(())
    }

    pub(super) fn recall(&mut self, caller: Caller, ec: Selector) -> Result<(), Refusal> {
        let id: EcId = self.resolve(caller, ec, Rights::CONTROL)?;
        self.set_recall(caller, id);
        Ok(())
    }

    pub(in crate::hedron) fn set_recall(&mut self, caller: Caller, id: EcId) {
        let ec = &mut self.ecs[id];
        ec.recalled = true;
        if self.cpus[ec.cpu.index()].running == Some(id) {
            self.effects.push_back(Effect::Kick(ec.cpu));
        }
        if let Activity::Dead(_) = ec.activity {
            self.remark(caller.ec, Remark::RecallOfDeadEc);
        }
    }

    pub(super) fn sc_time(&mut self, caller: Caller, sc: Selector) -> Result<Output, Refusal> {
        let sc = self.resolve(caller, sc, Rights::CONTROL)?;
        Ok(Output::Microseconds(self.consumed_microseconds(sc)))
    }

    pub(super) fn set_portal_id(
        &mut self,
        caller: Caller,
        portal: Selector,
        id: u64,
    ) -> Result<(), Refusal> {
        let portal: PtId = self.resolve(caller, portal, Rights::CONTROL)?;
        self.pts[portal].id = id;
        Ok(())
    }
}

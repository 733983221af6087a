//! Finding capabilities in a PD, and putting them there.

use super::Caller;
use crate::hedron::abi::{Block, Rights, SELECTORS, Selector, Space};
use crate::hedron::explain::BadSelector;
use crate::hedron::ids::ObjectId;
use crate::hedron::objects::Pd;
use crate::hedron::space::{CapabilitySpace, Entry, Grant};
use crate::hedron::{Effect, Kernel, Object, PdId, Quirk, Refusal};

impl Pd {
    pub fn capabilities(&self, space: Space) -> &CapabilitySpace {
        match space {
            Space::Objects => &self.objects,
            Space::Ports => &self.ports,
            Space::Memory => &self.memory,
        }
    }

    pub fn space_for(&mut self, grant: Grant) -> &mut CapabilitySpace {
        match grant {
            Grant::Object(_) => &mut self.objects,
            Grant::Ports { .. } => &mut self.ports,
            Grant::Memory { .. } | Grant::Utcb => &mut self.memory,
        }
    }
}

impl Kernel {
    pub(in crate::hedron) fn held_at(
        &self,
        pd: PdId,
        selector: Selector,
    ) -> Option<(Object, Rights)> {
        let entry = &self.derivations[self.pds[pd].objects.covering(selector.slot())?];
        match entry.grant {
            Grant::Object(object) => Some((object, entry.rights)),
            _ => None,
        }
    }

    pub(in crate::hedron) fn object_at<I: ObjectId>(
        &self,
        pd: PdId,
        selector: Selector,
        needed: Rights,
    ) -> Result<I, BadSelector> {
        let wanted = I::KIND;
        let (object, held) =
            self.held_at(pd, selector).ok_or(BadSelector::Empty { selector, wanted })?;
        let id = I::of(object).ok_or(BadSelector::WrongKind {
            selector,
            found: object.kind(),
            wanted,
        })?;
        if !held.contains(needed) {
            return Err(BadSelector::MissingRight { selector, kind: wanted, needed, held });
        }
        Ok(id)
    }

    /// The object that a hypercall's argument names.
    pub(in crate::hedron) fn resolve<I: ObjectId>(
        &mut self,
        caller: Caller,
        selector: Selector,
        needed: Rights,
    ) -> Result<I, BadSelector> {
        let id = self.object_at(caller.pd, selector, needed)?;
        self.note_wrapping(caller, selector);
        Ok(id)
    }

    pub(super) fn check_unused(
        &mut self,
        caller: Caller,
        selector: Selector,
    ) -> Result<(), Refusal> {
        self.note_wrapping(caller, selector);
        match self.held_at(caller.pd, selector) {
            Some((object, _)) => Err(Refusal::SelectorInUse { selector, object }),
            None => Ok(()),
        }
    }

    fn note_wrapping(&mut self, caller: Caller, selector: Selector) {
        if selector.0 >= SELECTORS {
            self.quirk(caller.ec, Quirk::SelectorWraps(selector));
        }
    }

    /// Puts a new object's first capability into an empty selector.
    pub(in crate::hedron) fn install(&mut self, pd: PdId, selector: Selector, object: Object) {
        self.install_with(pd, selector, object, object.kind().all_rights());
    }

    pub(in crate::hedron) fn install_with(
        &mut self,
        pd: PdId,
        selector: Selector,
        object: Object,
        rights: Rights,
    ) {
        self.add_entry(Entry {
            pd,
            block: Block::around(selector.slot(), 0),
            rights,
            grant: Grant::Object(object),
            parent: None,
        });
    }

    pub(in crate::hedron) fn add_entry(&mut self, entry: Entry) {
        let key = self.derivations.insert(entry);
        self.pds[entry.pd].space_for(entry.grant).insert(entry.block, key);
        if entry.grant.space() == Space::Objects {
            self.charge_for_selector(entry.pd, entry.block.base());
        }
        self.entry_changed(entry);
    }

    pub(super) fn entry_changed(&mut self, entry: Entry) {
        match entry.grant.space() {
            Space::Ports => {
                self.effects.push_back(Effect::PortsChanged { pd: entry.pd, ports: entry.block })
            }
            Space::Memory => self.mirror_memory(entry),
            Space::Objects => {}
        }
    }
}

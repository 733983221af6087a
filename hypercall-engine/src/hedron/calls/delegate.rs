//! Delegation and translation, by hypercall or by typed item.

use super::Caller;
use crate::hedron::abi::{
    Block, Crd, Item, ItemFlags, Rights, SELECTORS, Selector, Space, Transfer,
};
use crate::hedron::space::{Entry, EntryKey, Grant};
use crate::hedron::{EcId, Kernel, Output, PdId, Quirk, Refusal, Remark};

#[derive(Clone, Copy)]
pub struct Parties {
    /// The EC whose hypercall this is part of.
    pub sender: EcId,
    pub from: PdId,
    pub to: PdId,
}

/// What the receiver is willing to take.
#[derive(Clone, Copy)]
pub struct Windows {
    pub translate: Crd,
    pub delegate: Crd,
}

/// A delegation whose source and target have been cut to one size.
#[derive(Clone, Copy)]
pub struct Move {
    pub parties: Parties,
    pub source: Block,
    pub target: Block,
    pub rights: Rights,
    pub flags: ItemFlags,
}

impl Kernel {
    pub(super) fn delegate_between(
        &mut self,
        caller: Caller,
        from: Selector,
        to: Selector,
        item: Item,
        window: Crd,
    ) -> Result<Output, Refusal> {
        let from = self.resolve(caller, from, Rights::NONE)?;
        let to = self.resolve(caller, to, Rights::NONE)?;
        if item.flags.0 & 0xff != ItemFlags::DELEGATE {
            self.quirk(caller.ec, Quirk::ReservedDelegateFlags(item.flags));
        }
        if item.flags.has(ItemFlags::HYPERVISOR) && from == PdId::ROOT && caller.pd != PdId::ROOT {
            self.quirk(caller.ec, Quirk::HypervisorFlagOutsideRoot);
        }
        let parties = Parties { sender: caller.ec, from, to };
        let windows = Windows { translate: window, delegate: window };
        self.transfer(parties, item, windows).map(Output::Item)
    }

    /// Carries out one item, and returns the item that tells the receiver what came of it.
    pub(super) fn transfer(
        &mut self,
        parties: Parties,
        item: Item,
        windows: Windows,
    ) -> Result<Item, Refusal> {
        let mut flags = item.flags.without_hotspot();
        let item = Item { flags: self.effective_flags(parties, item.flags), ..item };
        let untranslatable =
            windows.translate.space() == Some(Space::Memory) && !self.rules.memory_capabilities;
        let crd = match item.flags.transfer() {
            // The real kernel takes the range for its own translation, whatever its kind.
            kind @ (Transfer::Translate | Transfer::TranslateOrDelegate)
                if untranslatable
                    && (item.crd.space().is_some() || kind == Transfer::Translate) =>
            {
                self.remark(parties.sender, Remark::MemoryNotTranslated);
                item.crd
            }
            Transfer::Delegate => self.delegate(parties, item.crd, item.flags, windows.delegate)?,
            Transfer::Translate => {
                self.translate(parties, item.crd, windows.translate).unwrap_or_else(|| {
                    let (range, pd, window) = (item.crd, parties.to, windows.translate);
                    self.nothing(parties, Remark::NoTranslation { range, pd, window })
                })
            }
            Transfer::TranslateOrDelegate => {
                match self.translate(parties, item.crd, windows.translate) {
                    Some(found) => found,
                    None => {
                        flags.0 |= ItemFlags::DELEGATE;
                        self.delegate(parties, item.crd, item.flags, windows.delegate)?
                    }
                }
            }
            Transfer::Nothing => self.nothing(parties, Remark::NoTransferKind),
        };
        Ok(Item { crd, flags })
    }

    /// Without the bits that the dialect does not know.
    fn effective_flags(&mut self, parties: Parties, ItemFlags(mut flags): ItemFlags) -> ItemFlags {
        const FURTHER_KINDS: u64 = 2;
        if !self.rules.extends_nova {
            flags &= !(FURTHER_KINDS | ItemFlags::NOT_HOST);
        }
        if self.rules.has_genode_extensions {
            // Their place is one bit lower, and the third asks for write-combining.
            let tables = flags & (ItemFlags::GENODE_DEVICE | ItemFlags::GENODE_GUEST);
            flags = flags & !(tables | ItemFlags::GUEST) | tables << 1;
        }
        if !self.rules.assigns_devices && flags & ItemFlags::DEVICE != 0 {
            self.remark(parties.sender, Remark::DeviceFlagIgnored);
            flags &= !ItemFlags::DEVICE;
        }
        ItemFlags(flags)
    }

    fn nothing(&mut self, parties: Parties, why: Remark) -> Crd {
        self.remark(parties.sender, why);
        Crd::NULL
    }

    /// Returns where the range went, whatever was in it.
    pub(super) fn delegate(
        &mut self,
        mut parties: Parties,
        range: Crd,
        flags: ItemFlags,
        window: Crd,
    ) -> Result<Crd, Refusal> {
        let Some(space) = range.space() else {
            self.remark(parties.sender, Remark::NullRange);
            // The real kernel takes null for a kind of range, which a null window matches.
            let rights = u64::from((range.rights() & window.rights()).bits());
            let is_match = window.space().is_none() && rights != 0;
            return Ok(if is_match { Crd(rights << 2).at(window.base()) } else { Crd::NULL });
        };
        if window.space() != Some(space) {
            return Ok(self.nothing(parties, Remark::WindowMismatch { range, window }));
        }
        match (flags.has(ItemFlags::HYPERVISOR), parties.from) {
            (true, PdId::ROOT) => parties.from = PdId::HYPERVISOR,
            (true, pd) => self.remark(parties.sender, Remark::HypervisorFlagIgnored { pd }),
            (false, _) => {}
        }
        if let Some(unaligned) = [range, window].into_iter().find(|crd| !crd.is_aligned()) {
            self.quirk(parties.sender, Quirk::UnalignedRange(unaligned));
        }

        let (sent, taken) = (range.block(), window.block());
        let (source, target) = match (space, sent.overlap(taken)) {
            (Space::Ports, Some(overlap)) => (overlap, overlap),
            (Space::Ports, None) => {
                return Ok(self.nothing(parties, Remark::PortsOutsideWindow { range, window }));
            }
            (Space::Memory | Space::Objects, _) => {
                let hotspot = flags.hotspot();
                (sent.part(taken.order(), hotspot), taken.part(sent.order(), hotspot))
            }
        };
        let rights = range.rights() & window.rights();
        let copies_mappings = space == Space::Memory && !self.rules.memory_capabilities;
        if rights.is_empty() && !copies_mappings {
            return Ok(self.nothing(parties, Remark::RightsMasked { space, base: source.base() }));
        }
        let transfer = Move { parties, source, target, rights, flags };
        if copies_mappings {
            self.delegate_memory(transfer)?;
        } else {
            self.delegate_capabilities(space, transfer)?;
        }
        Ok(Crd::new(space, target, rights))
    }

    fn delegate_capabilities(&mut self, space: Space, transfer: Move) -> Result<(), Refusal> {
        let Move { parties, source, rights, .. } = transfer;
        let held = self.pds[parties.from].capabilities(space);
        let keys: Vec<_> = held.overlapping(source).collect();
        if keys.is_empty() {
            let range = Crd::new(space, source, rights);
            self.remark(parties.sender, Remark::SourceEmpty { pd: parties.from, range });
        }
        for key in keys {
            match self.derive(key, transfer) {
                Ok(entry) => {
                    self.check_quota_for(&entry)?;
                    self.reserve(self.cost_of_entry(entry.pd, space, entry.block.base()))?;
                    self.add_entry(entry);
                }
                Err(skipped) => self.remark(parties.sender, skipped),
            }
        }
        Ok(())
    }

    /// The child that a delegation makes of one entry, or why it makes none.
    fn derive(&self, key: EntryKey, transfer: Move) -> Result<Entry, Remark> {
        let Move { parties: Parties { to: pd, .. }, source, target, flags, .. } = transfer;
        let parent = &self.derivations[key];
        let space = parent.grant.space();
        let part = parent.block.overlap(source).unwrap_or(parent.block);
        let base = part.base() - source.base() + target.base();
        let block = Block::around(base, part.order());

        let rights = parent.rights & transfer.rights;
        if rights.is_empty() {
            return Err(Remark::RightsMasked { space, base: part.base() });
        }
        if space != Space::Memory && base >= SELECTORS {
            return Err(Remark::SelectorTooHigh { base });
        }
        let held = self.pds[pd].capabilities(space);
        if let Some(occupant) = held.overlapping(block).next() {
            let base = self.derivations[occupant].block.base().max(base);
            return Err(Remark::TargetOccupied { pd, space, base });
        }
        let grant = match parent.grant {
            Grant::Object(_) | Grant::Utcb => parent.grant,
            Grant::Memory { .. } => Grant::Memory {
                first_frame: parent.origin_of(part).base(),
                device: flags.has(ItemFlags::DEVICE),
                guest: flags.has(ItemFlags::GUEST),
            },
            Grant::Ports { .. } => Grant::Ports {
                host: !flags.has(ItemFlags::NOT_HOST),
                guest: flags.has(ItemFlags::GUEST),
            },
        };
        Ok(Entry { pd, block, rights, grant, parent: Some(key) })
    }
}

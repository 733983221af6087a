//! Revocation of capabilities.

use super::Caller;
use crate::hedron::abi::{Crd, Rights, Space};
use crate::hedron::space::{Entry, EntryKey, Grant};
use crate::hedron::{EcId, Kernel, PdId, Quirk, Remark};

impl Kernel {
    /// `by` is the EC whose hypercall this is part of.
    pub(super) fn revoke_in(
        &mut self,
        by: EcId,
        pd: PdId,
        range: Crd,
        including_self: bool,
        keeps_copies: bool,
    ) {
        let caller = Caller { ec: by, pd: self.ecs[by].pd, cpu: self.ecs[by].cpu };
        let Some(space) = range.space() else {
            self.remark(caller.ec, Remark::NothingToRevoke { pd, range });
            return;
        };
        if !range.is_aligned() {
            self.quirk(caller.ec, Quirk::UnalignedRange(range));
        }

        if space == Space::Memory && self.pds[caller.pd].has_stale_guest_tlb {
            self.cpus[caller.cpu.index()].starts_over = true;
        }
        let held = self.pds[pd].capabilities(space);
        // An unaligned range takes only what has all the low bits of its base.
        let is_named = |key: &EntryKey| {
            let block = self.derivations[*key].block;
            block.range().contains(&(block.base() | range.base()))
        };
        let mut entries: Vec<_> = held.overlapping(range.block()).filter(is_named).collect();
        let dropped = keeps_copies && self.drop_but_for_copies(&mut entries);
        if (dropped || self.drop_utcb_reservations(&mut entries)) && entries.is_empty() {
            return;
        }
        if entries.is_empty() {
            // Genode revokes each selector that it frees, whatever it holds.
            if !self.rules.has_genode_extensions {
                self.remark(caller.ec, Remark::NothingToRevoke { pd, range });
            }
        } else if including_self {
            if !self.strip_rights(entries, range.rights()) {
                self.remark(caller.ec, Remark::NoRightToRevoke);
            }
        } else if !self.strip_rights(self.copies_within(&entries, range), range.rights()) {
            self.remark(caller.ec, Remark::NoCopyToRevoke);
        }
    }

    /// Removes those entries that have children, and leaves the children. Returns whether there was one.
    /// What made an object or a UTCB is left, since its copies must not outlive it.
    fn drop_but_for_copies(&mut self, entries: &mut Vec<EntryKey>) -> bool {
        let before = entries.len();
        entries.retain(|key| {
            let can_go = match self.derivations[*key] {
                Entry { parent: Some(_), .. } => true,
                Entry { grant: Grant::Memory { first_frame, .. }, .. } => {
                    !self.config.kernel_frames.contains(&first_frame)
                }
                _ => false,
            };
            let goes = can_go && self.derivations.children(*key).next().is_some();
            if goes {
                self.derivations.give_away_children(*key);
                self.strip_entry(*key, Rights::ALL);
            }
            !goes
        });
        entries.len() < before
    }

    /// The entries' children, without those that hold only ports or pages beside the range.
    fn copies_within(&self, entries: &[EntryKey], range: Crd) -> Vec<EntryKey> {
        let copies = |key: &EntryKey| {
            let parent = &self.derivations[*key];
            let named =
                parent.origin_of(parent.block.overlap(range.block()).unwrap_or(parent.block));
            self.derivations.children(*key).filter(move |key| match &self.derivations[*key] {
                Entry { grant: Grant::Object(_), .. } => true,
                copy => copy.origin().overlap(named).is_some(),
            })
        };
        entries.iter().flat_map(copies).collect()
    }

    /// Takes rights from the entries and all their descendants.
    /// Returns whether any capability lost a right.
    pub(in crate::hedron) fn strip_rights(
        &mut self,
        entries: Vec<EntryKey>,
        removed: Rights,
    ) -> bool {
        let mut changed = false;
        for root in entries {
            // It may have descended from an earlier one.
            if !self.derivations.contains(root) {
                continue;
            }
            // Children never have more rights than their parent, so whole subtrees can be left out.
            let affected = |key: &EntryKey| !(self.derivations[*key].rights & removed).is_empty();
            let mut subtree = Vec::from_iter(Some(root).filter(affected));
            let mut visited = 0;
            while let Some(&key) = subtree.get(visited) {
                subtree.extend(self.derivations.children(key).filter(affected));
                visited += 1;
            }
            for &key in subtree.iter().rev() {
                self.strip_entry(key, removed);
                changed = true;
            }
        }
        changed
    }

    fn strip_entry(&mut self, key: EntryKey, removed: Rights) {
        let entry = self.derivations[key];
        let rights = self.derivations.restrict(key, removed);
        if let Grant::Memory { guest, .. } = entry.grant {
            self.shoot_down(entry.pd, guest);
        }
        if rights.is_empty() {
            self.derivations.remove(key);
            self.pds[entry.pd].space_for(entry.grant).remove(entry.block);
            if let (None, Grant::Object(object)) = (entry.parent, entry.grant)
                && self.rules.destroys_objects
            {
                self.doomed.push_back(object);
            }
        }
        self.entry_changed(Entry { rights, ..entry });
    }
}

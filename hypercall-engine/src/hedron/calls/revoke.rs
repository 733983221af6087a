//! Revocation of objects and ports.

use super::Caller;
use crate::hedron::abi::{Crd, Rights, Selector};
use crate::hedron::space::{EntryKey, Grant};
use crate::hedron::{Kernel, Quirk, Refusal, Remark};

impl Kernel {
    pub(super) fn revoke(
        &mut self,
        caller: Caller,
        range: Crd,
        including_self: bool,
        remote: Option<Selector>,
    ) -> Result<(), Refusal> {
        let pd = match remote {
            Some(selector) => self.resolve(caller, selector, Rights::NONE)?,
            None => caller.pd,
        };
        let Some(space) = range.space() else {
            self.remark(caller.ec, Remark::NothingToRevoke { pd, range });
            return Ok(());
        };
        if !range.is_aligned() {
            self.quirk(caller.ec, Quirk::UnalignedRange(range));
        }
        let Some(held) = self.pds[pd].capabilities(space) else {
            return self.revoke_memory(caller, pd, range);
        };
        let entries: Vec<_> = held.overlapping(range.block()).collect();
        if entries.is_empty() {
            self.remark(caller.ec, Remark::NothingToRevoke { pd, range });
        } else if !self.strip_rights(entries, range.rights(), including_self) {
            let why = if including_self { Remark::NoRightToRevoke } else { Remark::NoCopyToRevoke };
            self.remark(caller.ec, why);
        }
        Ok(())
    }

    /// Takes rights from all descendants of the entries and, if asked, from the entries too.
    /// Returns whether any capability lost a right.
    pub(in crate::hedron) fn strip_rights(
        &mut self,
        entries: Vec<EntryKey>,
        removed: Rights,
        including_self: bool,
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
            for &key in subtree.iter().skip(usize::from(!including_self)).rev() {
                self.strip_entry(key, removed);
                changed = true;
            }
        }
        changed
    }

    fn strip_entry(&mut self, key: EntryKey, removed: Rights) {
        let entry = self.derivations[key];
        if self.derivations.restrict(key, removed).is_empty() {
            self.derivations.remove(key);
            self.pds[entry.pd].space_for(entry.grant).remove(entry.block);
            if let (None, Grant::Object(object)) = (entry.parent, entry.grant) {
                self.doomed.push_back(object);
            }
        }
        self.entry_changed(entry);
    }
}

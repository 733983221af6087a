//! Translation: the receiver's name for something that the sender got from it.

use super::delegate::Parties;
use crate::hedron::abi::{Block, Crd, Space};
use crate::hedron::space::Entry;
use crate::hedron::{Kernel, Quirk};

/// Like a [`Block`], but the base keeps the low bits that its guest gave it.
#[derive(Clone, Copy)]
struct Span {
    base: u64,
    order: u8,
}

impl From<Block> for Span {
    fn from(block: Block) -> Self {
        Self { base: block.base(), order: block.order() }
    }
}

impl From<Crd> for Span {
    fn from(range: Crd) -> Self {
        Self { base: range.base(), order: range.block().order() }
    }
}

impl Span {
    /// The smaller one, with the low bits of both.
    fn overlap(self, other: Self) -> Option<Self> {
        let is_shared = (self.base ^ other.base) >> self.order.max(other.order) == 0;
        is_shared.then(|| Self { base: self.base | other.base, order: self.order.min(other.order) })
    }
}

impl Kernel {
    pub(super) fn translate(&mut self, parties: Parties, range: Crd, window: Crd) -> Option<Crd> {
        let space = range.space().filter(|space| window.space() == Some(*space))?;
        if let Some(unaligned) = [range, window].into_iter().find(|crd| !crd.is_aligned()) {
            self.quirk(parties.sender, Quirk::UnalignedRange(unaligned));
        }
        let key = self.pds[parties.from].capabilities(space).covering(range.base())?;
        let (sent, window) = (self.derivations[key], Span::from(window));
        let visible = |entry: Entry| Some((entry, window.overlap(entry.block.into())?));
        let ancestors = self.derivations.ancestors(key).map(|key| self.derivations[key]);
        let mut ancestors = ancestors.filter(|entry| entry.pd == parties.to);
        let (nearest, next) = (ancestors.next(), ancestors.next());
        let (origin, visible) = match (nearest.and_then(visible), next) {
            (Some(found), _) => found,
            // The real kernel has lost the window's size by then.
            (None, Some(next)) => {
                if visible(next).is_none() {
                    drop(ancestors);
                    self.quirk(parties.sender, Quirk::TranslationIgnoresWindow);
                }
                (next, Span { base: window.base | next.block.base(), order: next.block.order() })
            }
            (None, None) if self.rules.extends_nova && sent.pd == parties.to => visible(sent)?,
            (None, None) => return None,
        };
        let named = Span::from(range).overlap(sent.block.into())?;
        let base = match space {
            Space::Objects => origin.block.base(),
            Space::Ports | Space::Memory => {
                named.base - sent.block.base() + sent.origin().base() - origin.origin().base()
                    + origin.block.base()
            }
        };
        let Span { base, order } = visible.overlap(Span { base, ..named })?;
        Some(Crd::new(space, Block::around(0, order), sent.rights).at(base))
    }
}

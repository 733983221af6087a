//! Capabilities, each with the record of where it came from.

use std::collections::BTreeMap;
use std::ops::Index;

use slotmap::{SlotMap, new_key_type};

use crate::hedron::abi::{Block, Rights, Space};
use crate::hedron::{Object, PdId, Table};

new_key_type! { pub struct EntryKey; }

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub pd: PdId,
    /// A single selector, or any block of ports or pages.
    pub block: Block,
    /// Never empty but for a UTCB, and never more than the parent's.
    pub rights: Rights,
    pub grant: Grant,
    /// None for the capability that made the object, and for the hypervisor's own.
    pub parent: Option<EntryKey>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grant {
    Object(Object),
    /// Whether the PD's threads and its vCPUs may use the ports. Either way it can pass them on.
    Ports {
        host: bool,
        guest: bool,
    },
    /// Whether its devices and its vCPUs have the pages too. Its threads always do.
    Memory {
        first_frame: u64,
        device: bool,
        guest: bool,
    },
    Utcb,
}

impl Entry {
    /// What `part` of it stands for, in numbers that are the same in every PD.
    pub fn origin_of(&self, part: Block) -> Block {
        match self.grant {
            Grant::Memory { first_frame, .. } => {
                Block::around(part.base() - self.block.base() + first_frame, part.order())
            }
            _ => part,
        }
    }

    pub fn origin(&self) -> Block {
        self.origin_of(self.block)
    }
}

impl Grant {
    /// Those that have its pages.
    pub fn tables(self) -> impl Iterator<Item = Table> {
        let selected = match self {
            Self::Memory { device, guest, .. } => [true, device, guest],
            _ => [false; 3],
        };
        Table::ALL.into_iter().filter(move |table| selected[*table as usize])
    }

    pub fn space(self) -> Space {
        match self {
            Self::Object(_) => Space::Objects,
            Self::Ports { .. } => Space::Ports,
            Self::Memory { .. } | Self::Utcb => Space::Memory,
        }
    }
}

/// One PD's entries by their base. No two overlap.
#[derive(Clone, Default)]
pub struct CapabilitySpace(BTreeMap<u64, (Block, EntryKey)>);

impl CapabilitySpace {
    pub fn count(&self) -> u64 {
        self.0.len() as u64
    }

    pub fn covering(&self, index: u64) -> Option<EntryKey> {
        let (_, (block, key)) = self.0.range(..=index).next_back()?;
        block.range().contains(&index).then_some(*key)
    }

    /// In ascending order.
    pub fn overlapping(&self, block: Block) -> impl Iterator<Item = EntryKey> {
        let later = self.0.range(block.base() + 1..block.range().end).map(|(_, (_, key))| *key);
        self.covering(block.base()).into_iter().chain(later)
    }

    pub fn all(&self) -> impl Iterator<Item = EntryKey> {
        self.0.values().map(|(_, key)| *key)
    }

    pub fn insert(&mut self, block: Block, key: EntryKey) {
        self.0.insert(block.base(), (block, key));
    }

    pub fn remove(&mut self, block: Block) {
        self.0.remove(&block.base());
    }
}

/// Siblings form a doubly linked list, so that an entry comes and goes in constant time.
#[derive(Clone)]
struct Node {
    entry: Entry,
    first_child: Option<EntryKey>,
    previous: Option<EntryKey>,
    next: Option<EntryKey>,
}

/// The entries of all PDs, as trees of who delegated to whom.
#[derive(Clone, Default)]
pub struct Derivations(SlotMap<EntryKey, Node>);

impl Derivations {
    pub fn count(&self) -> u64 {
        self.0.len() as u64
    }

    pub fn contains(&self, key: EntryKey) -> bool {
        self.0.contains_key(key)
    }

    pub fn insert(&mut self, entry: Entry) -> EntryKey {
        let key = self.0.insert(Node { entry, first_child: None, previous: None, next: None });
        self.link(key, entry.parent);
        key
    }

    fn link(&mut self, key: EntryKey, parent: Option<EntryKey>) {
        let next = parent.and_then(|parent| self.0[parent].first_child.replace(key));
        let node = &mut self.0[key];
        (node.entry.parent, node.previous, node.next) = (parent, None, next);
        if let Some(next) = next {
            self.0[next].previous = Some(key);
        }
    }

    /// Its children become those of its parent.
    pub fn give_away_children(&mut self, key: EntryKey) {
        let mut next = self.0[key].first_child.take();
        while let Some(child) = next {
            next = self.0[child].next;
            self.link(child, self[key].parent);
        }
    }

    /// The entry's descendants must be gone already.
    pub fn remove(&mut self, key: EntryKey) {
        let Some(node) = self.0.remove(key) else { return };
        debug_assert_eq!(node.first_child, None);
        match (node.previous, node.entry.parent) {
            (Some(previous), _) => self.0[previous].next = node.next,
            (None, Some(parent)) => self.0[parent].first_child = node.next,
            (None, None) => {}
        }
        if let Some(next) = node.next {
            self.0[next].previous = node.previous;
        }
    }

    /// Takes rights away, and returns those that are left.
    pub fn restrict(&mut self, key: EntryKey, removed: Rights) -> Rights {
        let rights = &mut self.0[key].entry.rights;
        *rights = rights.without(removed);
        *rights
    }

    pub fn children(&self, key: EntryKey) -> impl Iterator<Item = EntryKey> {
        std::iter::successors(self.0[key].first_child, |child| self.0[*child].next)
    }

    /// Nearest first, without the entry itself.
    pub fn ancestors(&self, key: EntryKey) -> impl Iterator<Item = EntryKey> {
        std::iter::successors(self[key].parent, |ancestor| self[*ancestor].parent)
    }
}

impl Index<EntryKey> for Derivations {
    type Output = Entry;

    fn index(&self, key: EntryKey) -> &Entry {
        &self.0[key].entry
    }
}

//! What the ultravisor keeps for each secure VM.

use std::collections::BTreeMap;
use std::ops::Range;

use zeroize::Zeroizing;

use super::calls::{Entry, SealedFile, Sharing, Unsharing};
use super::cipher::{PageCipher, Receipt};
use super::memory::{Frame, SecureMemory};
use super::{EntryFailure, Registers};

/// A page in a slot that has none of these states is secure, holds zeros and has no frame yet.
#[derive(Debug)]
pub enum Page {
    Secure {
        frame: Frame,
        writable: bool,
    },
    /// The hypervisor has its ciphertext.
    Out(Receipt),
    Shared {
        ra: u64,
        writable: bool,
    },
    /// Shared, but the hypervisor has taken its frame back.
    Invalidated {
        zero_when_mapped: bool,
    },
    /// Its slot was removed while it held private data. If a new slot simply made it read as
    /// zeros, the hypervisor could erase any page behind the guest's back.
    Unplugged,
}

/// What the ultravisor goes on with when the hypervisor makes UV_RETURN.
pub enum Task {
    Hypercall {
        results: usize,
        cede: bool,
    },
    Interrupt,
    /// The hypervisor should make this page accessible.
    Fetch {
        gfn: u64,
        store: bool,
    },
    Evict {
        gfn: u64,
    },
    Enter(Box<Entry>),
    Abort(EntryFailure),
    Share(Sharing),
    Unshare(Unsharing),
}

pub struct Waiting {
    pub task: Task,
    /// Otherwise the hypervisor got an interrupt.
    pub was_hypercall: bool,
    pub cookie: u64,
    pub guest: Box<Zeroizing<Registers>>,
}

pub struct Svm {
    /// Ranges of guest page numbers, by slot id.
    pub slots: BTreeMap<u64, Range<u64>>,
    pub pages: BTreeMap<u64, Page>,
    pub cipher: PageCipher,
    pub files: BTreeMap<String, SealedFile>,
    /// A VM has one virtual CPU. It is waiting whenever the hypervisor runs.
    pub waiting: Option<Waiting>,
    /// How many times in a row the hypervisor has left a fault unresolved.
    pub failed_faults: u32,
}

impl Svm {
    pub fn new(cipher: PageCipher) -> Self {
        let (slots, pages, files) = Default::default();
        Self { slots, pages, cipher, files, waiting: None, failed_faults: 0 }
    }

    pub fn task(&self) -> Option<&Task> {
        self.waiting.as_ref().map(|waiting| &waiting.task)
    }

    pub fn is_in_transition(&self) -> bool {
        matches!(self.task(), Some(Task::Enter(_) | Task::Abort(_)))
    }

    /// Whether the guest is sharing or unsharing this page right now.
    pub fn is_changing(&self, gfn: u64) -> bool {
        match self.task() {
            Some(Task::Share(sharing)) => sharing.pages.contains(&gfn),
            Some(Task::Unshare(unsharing)) => unsharing.current == gfn,
            _ => false,
        }
    }

    pub fn slot_of(&self, gfn: u64) -> Option<&Range<u64>> {
        self.slots.values().find(|slot| slot.contains(&gfn))
    }

    /// The first of these pages that lies in no slot.
    pub fn first_gap(&self, mut pages: Range<u64>) -> Option<u64> {
        while !pages.is_empty() {
            match self.slot_of(pages.start) {
                Some(slot) => pages.start = slot.end,
                None => return Some(pages.start),
            }
        }
        None
    }

    pub fn frame(&self, gfn: u64) -> Option<&Frame> {
        match self.pages.get(&gfn) {
            Some(Page::Secure { frame, .. }) => Some(frame),
            _ => None,
        }
    }

    pub fn known_pages(&self, range: Range<u64>) -> Vec<u64> {
        self.pages.range(range).map(|(gfn, _)| *gfn).collect()
    }

    /// Wipes and frees the frame that the page had.
    pub fn set_page(&mut self, gfn: u64, page: Option<Page>, secure: &mut SecureMemory) {
        let old = match page {
            Some(page) => self.pages.insert(gfn, page),
            None => self.pages.remove(&gfn),
        };
        if let Some(Page::Secure { frame, .. }) = old {
            secure.release(frame);
        }
    }

    pub fn destroy(self, secure: &mut SecureMemory) {
        for page in self.pages.into_values() {
            if let Page::Secure { frame, .. } = page {
                secure.release(frame);
            }
        }
    }
}

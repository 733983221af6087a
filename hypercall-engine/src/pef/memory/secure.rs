//! The memory that only secure VMs and the ultravisor can reach.

use zeroize::Zeroize;

use super::new_page;
use crate::pef::abi::{PAGE_ORDER, PageBytes, SECURE_ADDRESS};

/// The one claim to a page of secure memory. It is not `Clone`, so a freed page has no claimant.
#[derive(Debug)]
pub struct Frame(usize);

impl Frame {
    pub fn address(&self) -> u64 {
        SECURE_ADDRESS | (self.0 as u64) << PAGE_ORDER
    }
}

struct Entry {
    bytes: Box<PageBytes>,
    /// An LPID and a guest page. None while the frame is free, and then it holds zeros.
    owner: Option<(u64, u64)>,
    last_use: u64,
}

pub struct SecureMemory {
    capacity: usize,
    entries: Vec<Entry>,
    free: Vec<usize>,
    uses: u64,
}

impl SecureMemory {
    pub fn new(size: u64) -> Self {
        let capacity = (size >> PAGE_ORDER) as usize;
        Self { capacity, entries: Vec::new(), free: Vec::new(), uses: 0 }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity as u64
    }

    pub fn available(&self) -> u64 {
        (self.capacity - self.entries.len() + self.free.len()) as u64
    }

    /// The frame holds zeros.
    pub fn allocate(&mut self, lpid: u64, gfn: u64) -> Option<Frame> {
        if self.free.is_empty() && self.entries.len() < self.capacity {
            self.free.push(self.entries.len());
            self.entries.push(Entry { bytes: new_page(), owner: None, last_use: 0 });
        }
        let frame = Frame(self.free.pop()?);
        self.entries[frame.0].owner = Some((lpid, gfn));
        self.touch(&frame);
        Some(frame)
    }

    pub fn release(&mut self, frame: Frame) {
        let entry = &mut self.entries[frame.0];
        entry.bytes.fill(0);
        entry.owner = None;
        self.free.push(frame.0);
    }

    pub fn touch(&mut self, frame: &Frame) {
        self.uses += 1;
        self.entries[frame.0].last_use = self.uses;
    }

    /// The guest page that this VM has left alone for the longest time.
    pub fn least_recently_used(&self, lpid: u64) -> Option<u64> {
        let owned = self.entries.iter().filter_map(|entry| {
            entry.owner.filter(|(owner, _)| *owner == lpid).map(|(_, gfn)| (entry.last_use, gfn))
        });
        owned.min().map(|(_, gfn)| gfn)
    }

    pub fn bytes(&self, frame: &Frame) -> &PageBytes {
        &self.entries[frame.0].bytes
    }

    pub fn bytes_mut(&mut self, frame: &Frame) -> &mut PageBytes {
        &mut self.entries[frame.0].bytes
    }

    #[inline]
    pub(super) fn at(&mut self, address: u64) -> Option<&mut PageBytes> {
        let index = (address & !SECURE_ADDRESS) >> PAGE_ORDER;
        Some(&mut self.entries.get_mut(index as usize)?.bytes)
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub fn free_frames_hold_zeros(&self) -> bool {
        self.free.iter().all(|index| *self.entries[*index].bytes == super::ZERO_PAGE)
    }
}

impl Drop for SecureMemory {
    fn drop(&mut self) {
        // The compiler may drop a plain fill that comes just before a free.
        let in_use = self.entries.iter_mut().filter(|entry| entry.owner.is_some());
        in_use.for_each(|entry| entry.bytes.zeroize());
    }
}

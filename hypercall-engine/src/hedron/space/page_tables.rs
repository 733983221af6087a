//! The page tables that the real kernel would have for an address space. Only their number matters.

use std::collections::BTreeSet;
use std::ops::Range;

/// How many bits of a page number the tables of each level cover. The root is always there.
const SHIFTS: [u32; 3] = [9, 18, 27];

/// A level, and the pages that the table covers, without their low bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageTable {
    shift: u32,
    index: u64,
}

impl PageTable {
    /// Those in which an entry for this aligned block lies, or that lead there.
    pub fn above(block: &Range<u64>) -> impl Iterator<Item = Self> + use<> {
        let (start, size) = (block.start, block.end - block.start);
        // A table's entries are at most pages of 1 GiB.
        let is_above = move |shift: &u32| size < 1 << shift || *shift == SHIFTS[2];
        SHIFTS.into_iter().filter(is_above).flat_map(move |shift| {
            (start >> shift..(start + size).div_ceil(1 << shift))
                .map(move |index| Self { shift, index })
        })
    }

    /// The table at the same place in another block of the same size.
    pub fn moved(self, from: u64, to: u64) -> Self {
        Self { index: self.index - (from >> self.shift) + (to >> self.shift), ..self }
    }

    pub fn pages(self) -> Range<u64> {
        self.index << self.shift..(self.index + 1) << self.shift
    }
}

/// A table stays when its pages are unmapped, until one change covers all of it.
#[derive(Clone, Default)]
pub struct PageTables(BTreeSet<PageTable>);

impl PageTables {
    pub fn count(&self) -> u64 {
        self.0.len() as u64
    }

    pub fn has(&self, table: &PageTable) -> bool {
        self.0.contains(table)
    }

    pub fn within(&self, pages: &Range<u64>) -> impl Iterator<Item = PageTable> {
        let Range { start, end } = *pages;
        SHIFTS.into_iter().filter(move |shift| end - start >= 1 << shift).flat_map(move |shift| {
            let [first, last] = [start.div_ceil(1 << shift), end >> shift];
            self.0
                .range(PageTable { shift, index: first }..PageTable { shift, index: last })
                .copied()
        })
    }

    pub fn add(&mut self, tables: impl IntoIterator<Item = PageTable>) {
        self.0.extend(tables);
    }

    pub fn free_within(&mut self, pages: &Range<u64>) {
        for table in self.within(pages).collect::<Vec<_>>() {
            self.0.remove(&table);
        }
    }
}

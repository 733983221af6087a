//! How many pages the hypervisor needs to map a cell's memory.

use rangemap::RangeSet;

use super::{CellConfig, MemoryFlags};

/// What one table covers, as a shift, from the lowest level up.
const TABLE_SHIFTS: [u32; 3] = [21, 30, 39];

impl CellConfig {
    /// A large page needs no table below it. It takes that both addresses are aligned alike.
    pub fn page_tables(&self) -> u64 {
        let at_level = |shift: u32| {
            let mut tables = RangeSet::new();
            for region in
                self.memory.iter().filter(|it| !it.addresses().is_empty() && !it.is_sub_page())
            {
                let (addresses, mask) = (region.addresses(), (1 << shift) - 1);
                let (first, last) = (addresses.start >> shift, (addresses.end - 1) >> shift);
                let has_large_pages = shift < TABLE_SHIFTS[2]
                    && (region.address ^ region.physical) & mask == 0
                    && !region.has(MemoryFlags::NO_HUGEPAGES);
                if has_large_pages {
                    let ends = [(addresses.start, first), (addresses.end, last)].into_iter();
                    tables.extend(
                        ends.filter(|(end, _)| end & mask != 0).map(|(_, table)| table..table + 1),
                    );
                } else {
                    tables.insert(first..last + 1);
                }
            }
            tables.iter().map(|run| run.end - run.start).sum::<u64>()
        };
        1 + TABLE_SHIFTS.map(at_level).iter().sum::<u64>()
    }
}

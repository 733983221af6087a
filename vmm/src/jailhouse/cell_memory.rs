//! A cell's memory as its software CPUs use it, which they do without the machine's lock.

use std::ops::Range;

use hedrun_memory::Ram;
use hedrun_x86::{Page, Writers};
use hypercall_engine::jailhouse::Mapping;
use rangemap::RangeSet;

#[derive(Clone, PartialEq, Eq)]
pub struct Area {
    pub mapping: Mapping,
    pub executable: bool,
}

/// It never changes. The cell gets a new one instead.
pub struct CellMemory {
    /// By the cell's own addresses.
    pub ram: Ram,
    /// Those of `ram`, in the order of their addresses.
    pub areas: Vec<Area>,
    pub writers: Writers,
}

impl CellMemory {
    /// None outside RAM.
    pub fn page(&self, address: u64) -> Option<Page> {
        let index = self.areas.partition_point(|area| area.mapping.addresses.end <= address);
        let Area { mapping, executable } = self.areas.get(index)?;
        let page = Page { address, writable: mapping.writable, executable: *executable };
        mapping.addresses.contains(&address).then_some(page)
    }
}

pub fn physical_range(mapping: &Mapping) -> Range<u64> {
    mapping.physical..mapping.physical + (mapping.addresses.end - mapping.addresses.start)
}

/// The physical addresses that more than one of these mappings has.
pub fn aliased(mappings: impl IntoIterator<Item = Mapping>) -> RangeSet<u64> {
    let (mut once, mut twice) = (RangeSet::<u64>::new(), RangeSet::new());
    for range in mappings.into_iter().map(|mapping| physical_range(&mapping)) {
        let common = |other: &Range<u64>| other.start.max(range.start)..other.end.min(range.end);
        twice.extend(once.overlapping(&range).map(common));
        once.insert(range);
    }
    twice
}

/// A write is tracked by the address that it is made at, so code with a second address is not.
pub fn writers_of(areas: &[Area], aliased: &RangeSet<u64>) -> Writers {
    let mut code = areas.iter().filter(|area| area.executable);
    match code.any(|area| aliased.overlaps(&physical_range(&area.mapping))) {
        true => Writers::Untracked,
        false => Writers::Tracked,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn area(addresses: Range<u64>, physical: u64, executable: bool) -> Area {
        Area { mapping: Mapping { addresses, physical, writable: true }, executable }
    }

    #[test]
    fn only_an_alias_of_code_ends_the_tracking_of_writes() {
        let own = [area(0..0x2000, 0x8000, true), area(0x4000..0x5000, 0xa000, false)];
        let beside = |physical| {
            let other = area(0..0x1000, physical, false);
            writers_of(&own, &aliased(own.iter().chain([&other]).map(|area| area.mapping.clone())))
        };
        assert_eq!([0x7000, 0xa000].map(beside), [Writers::Tracked; 2]);
        assert_eq!([0x8000, 0x9000].map(beside), [Writers::Untracked; 2]);
    }
}

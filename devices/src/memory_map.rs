//! The physical address space of q35.

use std::ops::Range;

pub(crate) const EBDA_BASE: u64 = 0x9_fc00;
/// Holds the ACPI tables.
pub(crate) const BIOS_AREA: Range<u64> = 0xe_0000..0x10_0000;
pub(crate) const MMCONFIG: Range<u64> = 0xb000_0000..0xc000_0000;
/// Where BARs below 4 GiB go.
pub(crate) const PCI_WINDOW: Range<u64> = MMCONFIG.end..IOAPIC_BASE;
pub(crate) const PCI_PORTS: Range<u64> = 0xc000..0x1_0000;
pub(crate) const IOAPIC_BASE: u64 = 0xfec0_0000;
pub(crate) const HPET_BASE: u64 = 0xfed0_0000;
pub(crate) const IOMMU_BASE: u64 = 0xfed9_0000;
pub(crate) const LOCAL_APIC_BASE: u64 = 0xfee0_0000;
/// The fewest that a host with an IOMMU has.
pub(crate) const PHYSICAL_ADDRESS_BITS: u8 = 39;
const VGA_WINDOW_BASE: u64 = 0xa_0000;
const FOUR_GIB: u64 = 1 << 32;

/// Where a machine's RAM lies, and what firmware says about it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemoryMap {
    /// The ranges to back with memory: one from 0 and, for a large machine, one from 4 GiB.
    pub ram: Vec<Range<u64>>,
    /// Sorted by address, without overlaps.
    pub e820: Vec<E820Entry>,
}

/// One entry of the firmware's memory map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct E820Entry {
    pub address: u64,
    pub size: u64,
    pub kind: E820Kind,
}

/// The discriminants are the E820 type numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum E820Kind {
    Ram = 1,
    Reserved = 2,
}

/// Lays out `ram_size` bytes. RAM that would reach MMCONFIG is split at 2 GiB, as on q35.
pub fn memory_map(ram_size: u64) -> MemoryMap {
    let low_end = if ram_size < MMCONFIG.start { ram_size } else { 2 << 30 };
    let high = FOUR_GIB..FOUR_GIB.saturating_add(ram_size - low_end);
    let e820 = [
        (0..EBDA_BASE.min(low_end), E820Kind::Ram),
        (EBDA_BASE..VGA_WINDOW_BASE, E820Kind::Reserved),
        (BIOS_AREA, E820Kind::Reserved),
        (BIOS_AREA.end..low_end, E820Kind::Ram),
        (MMCONFIG, E820Kind::Reserved),
        (0xfed1_c000..0xfed2_0000, E820Kind::Reserved), // The chipset's root complex registers.
        (0xfffc_0000..FOUR_GIB, E820Kind::Reserved),    // The firmware's flash.
        (high.clone(), E820Kind::Ram),
    ];
    MemoryMap {
        ram: [0..low_end, high].into_iter().filter(|range| !range.is_empty()).collect(),
        e820: e820
            .into_iter()
            .filter(|(range, _)| !range.is_empty())
            .map(|(range, kind)| E820Entry {
                address: range.start,
                size: range.end - range.start,
                kind,
            })
            .collect(),
    }
}

/// Where 64-bit BARs go that do not fit below 4 GiB. Empty if RAM takes all addresses.
pub(crate) fn high_pci_window(ram_size: u64) -> Range<u64> {
    let end = 1 << PHYSICAL_ADDRESS_BITS;
    let ram_end = memory_map(ram_size).ram.last().map_or(0, |ram| ram.end);
    ram_end.clamp(FOUR_GIB, end).next_multiple_of(1 << 30)..end
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ram_splits_only_when_it_would_reach_mmconfig() {
        assert_eq!(memory_map(0xaff0_0000).ram, vec![0..0xaff0_0000; 1]);
        assert_eq!(memory_map(0xb000_0000).ram, [0..0x8000_0000, FOUR_GIB..0x1_3000_0000]);
    }

    #[test]
    fn e820_is_sorted_and_promises_only_backed_ram() {
        for size in [0, 4096, 1 << 20, 1 << 30, 0xb000_0000, 1 << 40, u64::MAX] {
            let map = memory_map(size);
            assert!(map.e820.is_sorted_by(|a, b| a.address + a.size <= b.address));
            for entry in map.e820.iter().filter(|entry| entry.kind == E820Kind::Ram) {
                let end = entry.address + entry.size;
                assert!(map.ram.iter().any(|ram| ram.start <= entry.address && end <= ram.end));
            }
        }
    }
}

//! Walks of a guest's page tables, in all three formats.

use hypercall_engine::x86::{CpuState, Features, cr0, cr4, efer};

pub const PAGE_SIZE: u64 = 4096;

const PRESENT: u64 = 1;
const WRITABLE: u64 = 1 << 1;
const USER: u64 = 1 << 2;
pub const ACCESSED: u64 = 1 << 5;
pub const DIRTY: u64 = 1 << 6;
const LARGE: u64 = 1 << 7;
pub const GLOBAL: u64 = 1 << 8;
const NO_EXECUTE: u64 = 1 << 63;
const ADDRESS: u64 = 0x000f_ffff_ffff_f000;

/// Where a linear address leads, and what the tables allow there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Walk {
    pub physical: u64,
    pub writable: bool,
    pub user: bool,
    pub executable: bool,
    /// The page has 2 to the power of this many bytes.
    pub shift: u32,
    entries: [(u64, u64); 4],
    levels: usize,
}

impl Walk {
    /// The address and value of each entry on the way. There are none while paging is off.
    pub fn entries(&self) -> &[(u64, u64)] {
        &self.entries[..self.levels]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss<E> {
    NotPresent,
    ReservedBit,
    Unreadable(E),
}

/// In bytes.
pub fn entry_size(cpu: &CpuState) -> usize {
    if cpu.cr4 & cr4::PAE != 0 { 8 } else { 4 }
}

/// The registers that a walk starts from.
pub(crate) struct Root {
    cr0: u64,
    cr3: u64,
    cr4: u64,
    efer: u64,
    pdptes: Option<[u64; 4]>,
    entry_size: usize,
}

impl Root {
    pub fn of(cpu: &CpuState) -> Self {
        let CpuState { cr0, cr3, cr4, efer, .. } = *cpu;
        let pdptes = cpu.uses_pdptes().then_some(cpu.pdptes);
        Self { cr0, cr3, cr4, efer, pdptes, entry_size: entry_size(cpu) }
    }
}

/// Changes nothing. `read_entry` gets the guest-physical address of [`entry_size`] bytes.
pub fn walk<E>(
    cpu: &CpuState,
    features: Features,
    linear: u64,
    read_entry: impl FnMut(u64) -> Result<u64, E>,
) -> Result<Walk, Miss<E>> {
    walk_from(&Root::of(cpu), features, linear, read_entry)
}

pub(crate) fn walk_from<E>(
    cpu: &Root,
    features: Features,
    linear: u64,
    mut read_entry: impl FnMut(u64) -> Result<u64, E>,
) -> Result<Walk, Miss<E>> {
    let mut walk = Walk {
        physical: linear,
        writable: true,
        user: true,
        executable: true,
        shift: 12,
        entries: [(0, 0); 4],
        levels: 0,
    };
    if cpu.cr0 & cr0::PG == 0 {
        return Ok(walk);
    }
    let no_execute = if cpu.efer & efer::NXE != 0 { 0 } else { NO_EXECUTE };
    let (mut table, mut shift, reserved) = if cpu.efer & efer::LMA != 0 {
        (cpu.cr3 & ADDRESS, 39, features.beyond_physical() & ADDRESS | no_execute)
    } else if let Some(pdptes) = cpu.pdptes {
        let entry = pdptes[linear as usize >> 30 & 3];
        if entry & PRESENT == 0 {
            return Err(Miss::NotPresent);
        }
        (entry & ADDRESS, 21, features.beyond_physical() & !NO_EXECUTE | no_execute)
    } else {
        (cpu.cr3 & 0xffff_f000, 22, 0)
    };
    let size = cpu.entry_size as u64;
    loop {
        let address = table + (linear >> shift) * size % PAGE_SIZE;
        let entry = read_entry(address).map_err(Miss::Unreadable)?;
        if entry & PRESENT == 0 {
            return Err(Miss::NotPresent);
        }
        let is_large = shift > 12 && entry & LARGE != 0 && (size == 8 || cpu.cr4 & cr4::PSE != 0);
        let offset_bits = (1 << shift) - 1;
        let (frame, misplaced) = match shift {
            _ if !is_large => (entry & ADDRESS, 0),
            39 => (0, LARGE),
            // Bits 20:13 of a 4-MiB page are bits 39:32 of its address.
            22 => (entry & 0xffc0_0000 | (entry >> 13 & 0xff) << 32, 1 << 21),
            _ => (entry & ADDRESS & !offset_bits, offset_bits & !0x1fff),
        };
        if entry & (reserved | misplaced) != 0 {
            return Err(Miss::ReservedBit);
        }
        walk.entries[walk.levels] = (address, entry);
        walk.levels += 1;
        walk.writable &= entry & WRITABLE != 0;
        walk.user &= entry & USER != 0;
        walk.executable &= entry & NO_EXECUTE == 0;
        if is_large || shift == 12 {
            return Ok(Walk { physical: frame | linear & offset_bits, shift, ..walk });
        }
        (table, shift) = (frame, shift - if size == 8 { 9 } else { 10 });
    }
}

/// The guest-physical address of a linear one, whatever its rights. `read` reads guest-physical
/// memory.
pub fn translate(
    cpu: &CpuState,
    linear: u64,
    mut read: impl FnMut(u64, &mut [u8]) -> Option<()>,
) -> Option<u64> {
    let features = Features { physical_address_bits: 52, ..Features::BASELINE };
    let read_entry = |address| {
        let mut bytes = [0; 8];
        read(address, &mut bytes[..entry_size(cpu)]).map(|()| u64::from_le_bytes(bytes)).ok_or(())
    };
    walk(cpu, features, linear, read_entry).ok().map(|walk| walk.physical)
}

/// Fills `bytes` a page at a time, until `read` fails. Returns how far it got.
pub fn read_pages(
    address: u64,
    bytes: &mut [u8],
    mut read: impl FnMut(u64, &mut [u8]) -> Option<()>,
) -> usize {
    let mut done = 0;
    while done < bytes.len() {
        let next = address.wrapping_add(done as u64);
        let end = done + within_page(next, bytes.len() - done);
        if read(next, &mut bytes[done..end]).is_none() {
            break;
        }
        done = end;
    }
    done
}

/// How many of `size` bytes lie in the page of `address`.
pub fn within_page(address: u64, size: usize) -> usize {
    size.min((PAGE_SIZE - address % PAGE_SIZE) as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn walked(cpu: CpuState, linear: u64, memory: &[(u64, u64)]) -> Result<Walk, Miss<u64>> {
        let cpu = CpuState { cr0: cr0::PE | cr0::PG, cr3: 0x1000, ..cpu };
        walk(&cpu, Features::BASELINE, linear, |address| {
            memory.iter().find(|(at, _)| *at == address).map(|(_, entry)| *entry).ok_or(address)
        })
    }

    fn long_mode() -> CpuState {
        CpuState { cr4: cr4::PAE, efer: efer::LME | efer::LMA | efer::NXE, ..CpuState::default() }
    }

    #[test]
    fn rights_are_those_that_every_level_gives() {
        let memory =
            [(0x1008, 0x2007), (0x2000, 0x3005), (0x3000, 1 << 63 | 0x4007), (0x4008, 0x9007)];
        let walk = walked(long_mode(), 0x80_0000_1234, &memory).unwrap();
        assert_eq!((walk.physical, walk.entries()), (0x9234, &memory[..]));
        assert_eq!((walk.user, walk.writable, walk.executable), (true, false, false));
    }

    #[test]
    fn a_large_page_must_be_aligned() {
        let at = |entry| walked(long_mode(), 0x1234, &[(0x1000, 0x2001), (0x2000, entry)]);
        assert_eq!(at(0x4000_1081).map(|walk| walk.physical), Ok(0x4000_1234));
        assert_eq!(at(0x4000_2081), Err(Miss::ReservedBit));
        assert_eq!(at(0x5001), Err(Miss::Unreadable(0x5000)));
    }

    #[test]
    fn a_page_of_4_mib_needs_pse_and_can_lie_above_4_gib() {
        let memory = [(0x1004, 0x80_2081)];
        let with_pse = CpuState { cr4: cr4::PSE, ..CpuState::default() };
        assert_eq!(walked(with_pse, 0x40_0010, &memory).unwrap().physical, 0x1_0080_0010);
        assert_eq!(
            walked(CpuState::default(), 0x40_0010, &memory),
            Err(Miss::Unreadable(0x80_2000))
        );
    }

    #[test]
    fn pae_starts_from_the_pdptes_and_not_from_cr3() {
        let cpu = CpuState { cr4: cr4::PAE, pdptes: [0, 0x7001, 0, 0], ..CpuState::default() };
        assert_eq!(walked(cpu, 0x4000_0005, &[(0x7000, 0x20_0081)]).unwrap().physical, 0x20_0005);
        assert_eq!(walked(cpu, 5, &[]), Err(Miss::NotPresent));
    }
}

//! The partition-scoped radix tree, through which the hypervisor gives a normal VM its memory.

use super::{Access, FaultKind, NormalMemory};
use crate::pef::abi::{PAGE_ORDER, PAGE_SIZE, SECURE_ADDRESS};

/// In both words of a partition table entry: the partition uses radix translation.
pub const RADIX: u64 = 1 << 63;
/// The tree size field of the first word, for 52 address bits.
pub const TREE_52_BITS: u64 = 0b10 << 61 | 0b101 << 5;
pub const TREE_SIZE: u64 = 0b11 << 61 | 0b111 << 5;
/// In the first word and in directory entries: the next table, and how many bits index it.
pub const TABLE_ADDRESS: u64 = 0x0fff_ffff_ffff_ff00;
pub const INDEX_BITS: u64 = 0x1f;
pub const ROOT_INDEX_BITS: u64 = 13;

pub const VALID: u64 = 1 << 63;
pub const LEAF: u64 = 1 << 62;
pub const READ: u64 = 4;
pub const READ_WRITE: u64 = 2;
pub const EXECUTE: u64 = 1;
const PAGE_ADDRESS: u64 = 0x01ff_ffff_ffff_f000;

/// The real address of the page that holds `gpa`. Entries are big-endian.
pub(in crate::pef) fn walk(
    memory: &NormalMemory,
    dw0: u64,
    gpa: u64,
    access: Access,
) -> Result<u64, FaultKind> {
    let (mut entry, mut bits_left) = (dw0, 52);
    if dw0 & RADIX == 0 || gpa >> bits_left != 0 {
        return Err(FaultKind::Unmapped);
    }
    loop {
        let index_bits = entry & INDEX_BITS;
        if index_bits < 5 || bits_left < PAGE_ORDER + index_bits {
            return Err(FaultKind::Unmapped);
        }
        bits_left -= index_bits;
        let index = gpa >> bits_left & ((1 << index_bits) - 1);
        let address = (entry & TABLE_ADDRESS) + 8 * index;
        if address & SECURE_ADDRESS != 0 {
            return Err(FaultKind::SecureMemory);
        }
        entry = u64::from_be_bytes(memory.read(address).ok_or(FaultKind::NoMemory)?);
        if entry & VALID == 0 {
            return Err(FaultKind::Unmapped);
        }
        if entry & LEAF != 0 {
            break;
        }
    }
    let rights = match access {
        Access::Fetch => EXECUTE,
        Access::Load => READ | READ_WRITE,
        Access::Store => READ_WRITE,
    };
    if entry & rights == 0 {
        return Err(FaultKind::Protected);
    }
    let offset = (1 << bits_left) - 1;
    Ok((entry & PAGE_ADDRESS & !offset | gpa & offset) & !(PAGE_SIZE - 1))
}

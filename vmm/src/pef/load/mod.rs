//! What lies where in normal memory when the machine starts.
//!
//! | Real address | Contents |
//! |---|---|
//! | 0 | the hypervisor |
//! | 16 MiB | the guest's radix tree |
//! | 32 MiB | the guest's memory, then room for hot-plug |

mod elf;

use std::ops::Range;

pub use elf::Program;
use hypercall_engine::pef::abi::PAGE_SIZE;
use hypercall_engine::pef::esm::BootInfo;
use hypercall_engine::pef::{NormalMemory, radix};

use super::PefError;
use crate::size::Size;

pub const HYPERVISOR_MEMORY: u64 = 16 << 20;
/// The real address of the guest's address 0.
pub const GUEST_MEMORY: u64 = 32 << 20;
const HOT_PLUG_ROOM: u64 = 1 << 30;

const ROOT_TABLE: u64 = HYPERVISOR_MEMORY;
const LOWER_INDEX_BITS: u64 = 9;
const LOWER_TABLE_SIZE: u64 = 8 << LOWER_INDEX_BITS;
/// The first word of the guest's partition table entry.
pub const GUEST_DW0: u64 = radix::RADIX | radix::TREE_52_BITS | ROOT_TABLE | radix::ROOT_INDEX_BITS;

pub struct Guest {
    pub kernel: Program,
    pub bootargs: Vec<u8>,
    pub initrd: Option<Vec<u8>>,
    pub blob: Option<Vec<u8>>,
    /// A multiple of [`Guest::MEMORY_UNIT`].
    pub memory: u64,
}

/// What a hypervisor must know to start the guest. All are the guest's addresses.
#[derive(Clone)]
pub struct Placement {
    pub memory: u64,
    pub kernel: Range<u64>,
    pub entry: u64,
    pub fdt: u64,
}

impl Guest {
    /// What one leaf of the radix tree maps.
    pub const MEMORY_UNIT: u64 = 2 << 20;

    /// After the kernel come the blob, the initrd and the device tree, each on a new page.
    pub(super) fn load(&self) -> Result<(NormalMemory, Placement), PefError> {
        let mut end = self.kernel.end;
        let mut place = |bytes: &Vec<u8>| {
            let start = end.next_multiple_of(PAGE_SIZE);
            end = start + bytes.len() as u64;
            start..end
        };
        let boot = BootInfo {
            memory: std::iter::once(0..self.memory).collect(),
            bootargs: self.bootargs.clone(),
            blob: self.blob.as_ref().map(&mut place),
            initrd: self.initrd.as_ref().map(&mut place),
            rtas: None,
        };
        let tree = boot.to_tree();
        let fdt = place(&tree).start;
        let does_not_fit = PefError::DoesNotFit { needed: Size(end), memory: Size(self.memory) };
        if end > self.memory {
            return Err(does_not_fit);
        }

        let mut normal = NormalMemory::new(GUEST_MEMORY + self.memory + HOT_PLUG_ROOM);
        let Program { base, ref bytes, entry, .. } = self.kernel;
        let files = [boot.blob.zip(self.blob.as_ref()), boot.initrd.zip(self.initrd.as_ref())];
        let files = files.into_iter().flatten().map(|(place, bytes)| (place.start, bytes));
        let mut parts = files.chain([(base, bytes), (fdt, &tree)]);
        parts
            .try_for_each(|(gpa, bytes)| normal.write(GUEST_MEMORY + gpa, bytes))
            .ok_or(does_not_fit)?;
        set_mapped(&mut normal, 0..self.memory, true);
        let kernel = base..base + bytes.len() as u64;
        Ok((normal, Placement { memory: self.memory, kernel, entry, fdt }))
    }
}

/// Changes the guest's radix tree: a root, a table of gigabytes, and one of leaves for each.
pub fn set_mapped(normal: &mut NormalMemory, guest_addresses: Range<u64>, mapped: bool) {
    const ALL_RIGHTS: u64 = radix::READ | radix::READ_WRITE | radix::EXECUTE;
    const GIGABYTES: u64 = ROOT_TABLE + PAGE_SIZE;
    let mut set = |table: u64, index: u64, entry: u64| {
        let written = normal.write(table + 8 * index, &entry.to_be_bytes());
        written.expect("the tables lie below the guest's memory");
    };
    set(ROOT_TABLE, 0, radix::VALID | GIGABYTES | LOWER_INDEX_BITS);
    for gpa in guest_addresses.step_by(Guest::MEMORY_UNIT as usize) {
        let leaves = GIGABYTES + LOWER_TABLE_SIZE * (1 + (gpa >> 30));
        set(GIGABYTES, gpa >> 30, radix::VALID | leaves | LOWER_INDEX_BITS);
        let leaf = radix::VALID | radix::LEAF | (GUEST_MEMORY + gpa) | ALL_RIGHTS;
        set(leaves, gpa % (1 << 30) / Guest::MEMORY_UNIT, if mapped { leaf } else { 0 });
    }
}

//! The VMM's view of physical memory, and the guest's RAM.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::{ffi::CStr, slice};

use hedron_rt::{hip::Memory, hypercall::*, *};

use crate::give_up;

/// The memory map of a PC leaves out what lies between these two.
pub const LOW_MEMORY_END: u64 = 0x9_fc00;
pub const HIGH_MEMORY: u64 = 0x10_0000;

/// Where the VMM sees the first 4 GiB of physical memory.
const PHYSICAL: u64 = 1 << 32;
/// A page of the guest's RAM that its memory map leaves out.
const SCRATCH: u64 = 0xa_0000;
/// Where the VMM sees the guest's RAM.
const RAM: u64 = 2 << 32;

static RAM_SIZE: AtomicU64 = AtomicU64::new(0);

fn map_into_guest(from: u64, to: u64, order: u8) {
    let item = Item::delegate(Crd::memory(from, order, Rights::RWX))
        .with(Transfer::NO_HOST | Transfer::GUEST);
    if let Err(error) =
        delegate(Sel::ROOT_PD, Sel::ROOT_PD, item, Crd::memory(to, order, Rights::RWX))
    {
        give_up!("cannot give the guest memory at {to:#x}: {error}");
    }
}

/// The bytes and the command line of a boot module. The VMM itself is number 0.
pub fn module(number: usize) -> Option<(&'static [u8], &'static [u8])> {
    let module = hip().modules().nth(number)?;
    take(Crd::memory(0, 20, Rights::R), Crd::memory(PHYSICAL, 20, Rights::R)).unwrap();
    // SAFETY: The boot loader put both below 4 GiB, and nothing writes to them.
    unsafe {
        let bytes =
            slice::from_raw_parts((PHYSICAL + module.address) as *const u8, module.size as usize);
        let text = (module.command_line != 0).then_some(PHYSICAL + u64::from(module.command_line));
        Some((bytes, text.map_or(c"", |address| CStr::from_ptr(address as *const _)).to_bytes()))
    }
}

fn is_free(start: u64, end: u64) -> bool {
    let touches = |address: u64, size: u64| start < address + size && address < end;
    let holds = |range: Memory| range.address <= start && end <= range.address + range.size;
    hip().memory().any(|range| range.kind == Memory::RAM && holds(range))
        && hip().memory().filter(|range| range.kind != Memory::RAM).all(|range| {
            !touches(range.address, range.size) && !touches(range.command_line.into(), PAGE_SIZE)
        })
}

/// Gives the guest its RAM at address 0. `size` is a power of two. Only to be called once.
pub fn create_ram(size: u64) -> &'static mut [u8] {
    let Some(start) =
        (size..PHYSICAL).step_by(size as usize).find(|start| is_free(*start, start + size))
    else {
        give_up!("the machine has no {} MiB of free memory for the guest", size >> 20);
    };
    let order = (size / PAGE_SIZE).ilog2() as u8;
    take(Crd::memory(start, order, Rights::RWX), Crd::memory(RAM, order, Rights::RWX)).unwrap();
    map_into_guest(RAM, 0, order);
    RAM_SIZE.store(size, Relaxed);
    // SAFETY: It is mapped now, and the guest has yet to run.
    unsafe { slice::from_raw_parts_mut(RAM as *mut u8, size as usize) }
}

/// This VMM has no device in memory, so all addresses beyond RAM share a page without meaning.
pub fn map_scratch_page(address: u64) {
    map_into_guest(RAM + SCRATCH, address, 0);
}

/// What PAE paging loads from this CR3.
pub fn pdptes(cr3: u64) -> [u64; 4] {
    // SAFETY: The address is aligned, and within the guest's RAM.
    unsafe { ((RAM + (cr3 & !31) % RAM_SIZE.load(Relaxed)) as *const [u64; 4]).read_volatile() }
}

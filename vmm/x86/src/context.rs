//! The memory that translated code works with. The host's RSP points to it.

#![expect(unsafe_code, reason = "a context lives in a mapping of its own")]

use std::io;
use std::ops::{Deref, DerefMut};

use crate::host::Mapping;
use crate::paging::PAGE_SIZE;
use crate::unit::Ready;

pub const TLB_ENTRIES: usize = 8192;
pub const CODE_PAGE_ENTRIES: usize = 4096;
pub const JUMP_CACHE_BITS: u32 = 14;
pub const JUMP_HASH_FACTOR: u32 = 0x9e37_79b1;

/// Signal handlers run on the stack below the context.
const STACK_SIZE: usize = 256 << 10;

/// On whose behalf memory is accessed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Privilege {
    User,
    Supervisor,
    /// With RFLAGS.AC set, which lifts SMAP.
    SupervisorOverUserPages,
}

/// Translated code subtracts `read` or `write` from a linear address, checks that the result lies
/// within a page, and adds `host`. So whatever the guest computes, it reaches only `host`'s frame.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TlbEntry {
    /// The linear address of the page, or else that of one with another slot.
    pub read: u64,
    pub write: u64,
    /// 0 until the slot is first used.
    pub host: u64,
    /// Host-physical, with flags in the low bits.
    pub frame: u64,
}

impl TlbEntry {
    pub const EXECUTABLE: u64 = 1;
    pub const GLOBAL: u64 = 2;

    pub fn slot(linear: u64) -> usize {
        (linear / PAGE_SIZE) as usize % TLB_ENTRIES
    }

    /// No address with this slot lies in that page.
    pub fn no_page(slot: usize) -> u64 {
        if slot == 0 { PAGE_SIZE } else { 0 }
    }

    pub fn empty(slot: usize) -> Self {
        Self { read: Self::no_page(slot), write: Self::no_page(slot), host: 0, frame: 0 }
    }
}

/// The caches of one privilege.
#[repr(C)]
pub struct Caches {
    pub tlb: [TlbEntry; TLB_ENTRIES],
    /// By linear page, the id of the translated page that may run there, or 0.
    pub code_pages: [u32; CODE_PAGE_ENTRIES],
    /// By a hash of the target, an offset into the code. Each block checks that it is the right one.
    pub jumps: [u32; 1 << JUMP_CACHE_BITS],
}

impl Caches {
    pub fn code_page_slot(linear: u64) -> usize {
        (linear / PAGE_SIZE) as usize % CODE_PAGE_ENTRIES
    }

    pub fn jump_slot(rip: u64) -> usize {
        ((rip as u32).wrapping_mul(JUMP_HASH_FACTOR) >> (32 - JUMP_CACHE_BITS)) as usize
    }
}

#[repr(C)]
pub struct SegmentBounds {
    pub base: u64,
    /// Offsets from here on need the interpreter's checks.
    pub read_end: u64,
    pub write_end: u64,
}

/// The busiest fields come first, where one byte of displacement reaches them.
#[repr(C)]
pub struct Context {
    /// The guest's registers that have no host register.
    pub spilled: [u64; 4],
    /// The instructions that may still run. Each block takes its share as it starts.
    pub budget: i32,
    pub ready: Ready,
    /// Without the arithmetic flags.
    pub rflags: u64,
    pub rflags_before_sti: u64,
    /// A value on its way from one memory access to the next.
    pub scratch: u64,
    pub code: u64,
    /// 1, or -1 if DF is set.
    pub direction: i64,
    /// The arithmetic flags, as `lahf; seto al` leaves them.
    pub arithmetic_flags: u64,
    /// The two temporaries, as they were when the code left.
    pub temporaries: [u64; 2],
    /// What makes the host's TSC the machine's, the least that this can be, and the guest's offset.
    pub machine_tsc_offset: u64,
    pub tsc_floor: u64,
    pub tsc_offset: u64,
    pub tsc_aux: u64,
    pub x87_instruction: u64,
    pub x87_operand: u64,
    pub segments: [SegmentBounds; 6],

    pub host_stack: u64,
    pub leave: u64,

    /// By [`Privilege`].
    pub caches: [Caches; 3],
}

/// A [`Context`] with room for a stack below. Pages take memory only once they are touched.
pub struct OwnedContext(Mapping);

impl OwnedContext {
    pub fn new() -> io::Result<Self> {
        let size = (STACK_SIZE + size_of::<Context>()).next_multiple_of(PAGE_SIZE as usize);
        let mut context = Self(Mapping::between_guards(size)?);
        context.caches.iter_mut().for_each(|caches| caches.tlb[0] = TlbEntry::empty(0));
        Ok(context)
    }

    fn pointer(&self) -> *mut Context {
        self.0.start().wrapping_add(STACK_SIZE).cast()
    }
}

impl Deref for OwnedContext {
    type Target = Context;

    fn deref(&self) -> &Context {
        // SAFETY: the mapping is ours, aligned and large enough, and any bits are a valid context.
        unsafe { &*self.pointer() }
    }
}

impl DerefMut for OwnedContext {
    fn deref_mut(&mut self) -> &mut Context {
        // SAFETY: as above.
        unsafe { &mut *self.pointer() }
    }
}

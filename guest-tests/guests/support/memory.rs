//! The address space of a test, and memory to put in it.

use core::{
    alloc::Layout,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use super::*;

/// Where the linker script puts the program.
pub const IMAGE: u64 = 0x40_0000;
/// Holds stacks, closures and shared variables. Every [`Child`] has it too.
pub const ARENA: u64 = 0x80_0000;
/// Both the image and the arena take 4 MiB.
pub const ORDER_4_MIB: u8 = 10;
pub const UTCBS: u64 = 0x1000_0000;
const PHYSICAL_VIEWS: u64 = 0x2000_0000;
/// The start of 1 GiB that a case may use as it likes.
pub const WINDOW: u64 = 0x4000_0000;

/// The address of a page of the window.
pub const fn slot(index: u64) -> u64 {
    WINDOW + index * PAGE_SIZE
}

/// Hands out aligned ranges of numbers, and never takes one back.
pub struct Bump(AtomicU64);

impl Bump {
    pub const fn starting_at(first: u64) -> Self {
        Self(AtomicU64::new(first))
    }

    pub fn take(&self, size: u64, alignment: u64) -> u64 {
        let advance = |next: u64| next.next_multiple_of(alignment) + size;
        self.0.update(Relaxed, Relaxed, advance).next_multiple_of(alignment)
    }
}

pub(super) fn map_arena() {
    map_physical(free_ram(ORDER_4_MIB), ARENA, ORDER_4_MIB, Rights::RW).unwrap();
}

/// The content is undefined.
pub fn allocate(size: u64, alignment: u64) -> u64 {
    static NEXT: Bump = Bump::starting_at(ARENA);
    let address = NEXT.take(size, alignment);
    assert!(address + size <= ARENA + (PAGE_SIZE << ORDER_4_MIB), "the arena is full");
    address
}

pub fn leak<T>(value: T) -> &'static T {
    let layout = Layout::new::<T>();
    let place = allocate(layout.size() as u64, layout.align() as u64) as *mut T;
    // SAFETY: The place is mapped, aligned, large enough and never handed out again.
    unsafe {
        place.write(value);
        &*place
    }
}

/// A variable that other ECs can use too.
pub fn shared<T: Copy>(value: T) -> &'static Volatile<T> {
    leak(Volatile::new(value))
}

/// Aligned pages, each starting with one of these words. Their number is a power of two.
pub fn new_pages(first_words: &[u64]) -> u64 {
    let size = first_words.len() as u64 * PAGE_SIZE;
    let base = allocate(size, size);
    for (index, word) in (0..).zip(first_words) {
        at(base + index * PAGE_SIZE).set(*word);
    }
    base
}

/// Memory or a device register. Using an unmapped one raises an event.
pub fn typed_at<T: Copy>(address: u64) -> &'static Volatile<T> {
    // SAFETY: Cases pass aligned addresses of integers that no Rust reference covers.
    unsafe { &*(address as *const Volatile<T>) }
}

pub fn at(address: u64) -> &'static Volatile<u64> {
    typed_at(address)
}

/// A block of RAM above 16 MiB that nothing else uses.
pub fn free_ram(order: u8) -> u64 {
    static NEXT: Bump = Bump::starting_at(16 << 20);
    let size = PAGE_SIZE << order;
    loop {
        let start = NEXT.take(size, size);
        assert!(start < 1 << 36, "no free RAM");
        let touches =
            |address: u64, length: u64| start < address + length && address < start + size;
        let is_ram = hip().memory().any(|range| {
            range.kind == hip::Memory::RAM
                && range.address <= start
                && start + size <= range.address + range.size
        });
        let is_taken = hip().memory().any(|range| {
            range.kind != hip::Memory::RAM && touches(range.address, range.size)
                || touches(range.command_line.into(), PAGE_SIZE)
        });
        if is_ram && !is_taken {
            return start;
        }
    }
}

pub fn page(address: u64, rights: Rights) -> Crd {
    Crd::memory(address, 0, rights)
}

pub fn map_physical(physical: u64, to: u64, order: u8, rights: Rights) -> Result<Item> {
    take(Crd::memory(physical, order, rights), Crd::memory(to, order, Rights::ALL))
}

/// Maps the page that holds `physical` and the next one. Returns the address of `physical`.
pub fn view_physical(physical: u64) -> u64 {
    static NEXT: Bump = Bump::starting_at(PHYSICAL_VIEWS);
    let view = NEXT.take(2 * PAGE_SIZE, PAGE_SIZE);
    for offset in [0, PAGE_SIZE] {
        map_physical(physical + offset, view + offset, 0, Rights::RW).unwrap();
    }
    view + physical % PAGE_SIZE
}

/// Delegates memory of the caller's to an address in `pd`.
pub fn lend(pd: Sel, range: Crd, to: u64) -> Result<Item> {
    delegate(SELF, pd, Item::delegate(range), Crd::memory(to, range.order(), Rights::ALL))
}

/// Maps one of the caller's pages a second time.
pub fn alias(from: u64, rights: Rights, to: u64) {
    lend(SELF, page(from, rights), to).unwrap();
}

pub fn unmap(address: u64, order: u8) -> Result {
    revoke(Crd::memory(address, order, Rights::RWX), Revoke::SelfAndDescendants)
}

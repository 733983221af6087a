//! The user thread control block: one page through which an EC sends and receives messages.

use core::mem::offset_of;

use crate::{Crd, Item, Mtd, Volatile};

#[repr(C, align(4096))]
pub struct Utcb {
    /// Bits 15:0 count the words, bits 31:16 the typed items.
    pub counts: Volatile<u64>,
    pub translate_window: Volatile<Crd>,
    pub delegate_window: Volatile<Crd>,
    /// The thread's own: never transferred.
    pub thread_local: Volatile<u64>,
    /// Words grow up from the start, typed items down from the end.
    pub words: [Volatile<u64>; Utcb::MAX_WORDS],
}

/// What the words hold in a thread's event message. Only the groups named by `mtd` are valid.
#[repr(C)]
pub struct EventState {
    pub mtd: Volatile<Mtd>,
    _instruction_length: Volatile<u64>,
    pub rip: Volatile<u64>,
    pub rflags: Volatile<u64>,
    _vcpu_only: [Volatile<u64>; 3],
    pub rax: Volatile<u64>,
    pub rcx: Volatile<u64>,
    pub rdx: Volatile<u64>,
    pub rbx: Volatile<u64>,
    pub rsp: Volatile<u64>,
    pub rbp: Volatile<u64>,
    pub rsi: Volatile<u64>,
    pub rdi: Volatile<u64>,
    pub r8: Volatile<u64>,
    pub r9: Volatile<u64>,
    pub r10: Volatile<u64>,
    pub r11: Volatile<u64>,
    pub r12: Volatile<u64>,
    pub r13: Volatile<u64>,
    pub r14: Volatile<u64>,
    pub r15: Volatile<u64>,
    pub error_code: Volatile<u64>,
    pub fault_address: Volatile<u64>,
}

const _: () = {
    const WORDS: usize = offset_of!(Utcb, words);
    assert!(size_of::<Utcb>() == 4096 && WORDS == 0x20);
    assert!(WORDS + offset_of!(EventState, rip) == 0x30);
    assert!(WORDS + offset_of!(EventState, rax) == 0x58);
    assert!(WORDS + offset_of!(EventState, r8) == 0x98);
    assert!(WORDS + offset_of!(EventState, error_code) == 0xd8);
};

impl Utcb {
    pub const MAX_WORDS: usize = 508;
    pub const MAX_ITEMS: usize = Self::MAX_WORDS / 2;

    /// # Safety
    ///
    /// `address` must be page-aligned, and mapped whenever the result is used.
    pub unsafe fn at(address: u64) -> &'static Self {
        // SAFETY: The caller's promise. Every bit pattern is valid.
        unsafe { &*(address as *const Self) }
    }

    pub fn address(&self) -> u64 {
        core::ptr::from_ref(self) as u64
    }

    pub fn word_count(&self) -> u16 {
        self.counts.get() as u16
    }

    pub fn item_count(&self) -> u16 {
        (self.counts.get() >> 16) as u16
    }

    pub fn set_counts(&self, words: u16, items: u16) {
        self.counts.set(u64::from(items) << 16 | u64::from(words));
    }

    /// Panics if `index` is not below [`Self::MAX_ITEMS`].
    pub fn item(&self, index: usize) -> Item {
        let slot = Self::item_slot(index);
        Item::new(Crd(self.words[slot].get()), crate::Transfer(self.words[slot + 1].get()))
    }

    /// Panics if `index` is not below [`Self::MAX_ITEMS`].
    pub fn set_item(&self, index: usize, item: Item) {
        let slot = Self::item_slot(index);
        self.words[slot].set(item.crd.0);
        self.words[slot + 1].set(item.flags.0);
    }

    /// Prepares the next call or reply. Panics if the message does not fit.
    pub fn set_message(&self, words: &[u64], items: &[Item]) {
        assert!(words.len() + 2 * items.len() <= Self::MAX_WORDS, "message too long");
        for (slot, &word) in self.words.iter().zip(words) {
            slot.set(word);
        }
        for (index, &item) in items.iter().enumerate() {
            self.set_item(index, item);
        }
        self.set_counts(words.len() as u16, items.len() as u16);
    }

    /// The words, read as an event message.
    pub fn state(&self) -> &EventState {
        // SAFETY: `EventState` is a shorter run of volatile 64-bit words.
        unsafe { &*self.words.as_ptr().cast() }
    }

    fn item_slot(index: usize) -> usize {
        assert!(index < Self::MAX_ITEMS, "no such item");
        Self::MAX_WORDS - 2 * (index + 1)
    }
}

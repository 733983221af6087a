//! Random selectors, ranges and items.

use super::layout::*;
use super::thread::Thread;
use crate::prelude::*;

// The kinds of range.
pub const NULL: u64 = 0;
pub const MEMORY: u64 = 1;
pub const PORTS: u64 = 2;
pub const OBJECTS: u64 = 3;

pub const ALL_RIGHTS: u64 = 0x1f;
pub const DELEGATE: u64 = 1;
pub const FROM_HYPERVISOR: u64 = 1 << 11;

#[derive(Clone, Copy)]
pub struct Range {
    pub kind: u64,
    pub base: u64,
    pub order: u64,
    pub rights: u64,
}

impl Range {
    pub fn object(base: u64) -> Self {
        Self { kind: OBJECTS, base, order: 0, rights: ALL_RIGHTS }
    }

    pub fn aligned(self) -> Self {
        Self { base: self.base >> self.order << self.order, ..self }
    }

    pub fn word(self) -> u64 {
        self.base << 12 | self.order << 7 | self.rights << 2 | self.kind
    }
}

pub fn is_held(selector: u64) -> bool {
    lookup(Crd(Range::object(selector).word())).0 != 0
}

impl Thread {
    /// `kind` is the low three bits.
    pub fn slot(&self, kind: u64) -> u64 {
        OBJECT_ARENA + 8 * self.below(4) + if self.one_in(10) { self.below(8) } else { kind }
    }

    fn find(&self, kind: u64, held: bool) -> u64 {
        let found = (0..5).map(|_| self.slot(kind)).find(|selector| is_held(*selector) == held);
        found.unwrap_or_else(|| self.slot(kind))
    }

    /// Now and then with bits beyond the end of the object space.
    pub fn used(&self, kind: Kind) -> u64 {
        self.find(kind as u64, true) + if self.one_in(30) { self.random() >> 38 << 26 } else { 0 }
    }

    pub fn unused(&self, kind: Kind) -> u64 {
        self.find(kind as u64, false)
    }

    pub fn fixed_pd(&self) -> u64 {
        FIXED_PDS + self.below(FIXED_PD_COUNT)
    }

    pub fn some_pd(&self) -> u64 {
        match self.below(10) {
            ..3 => OWN,
            3..7 => self.fixed_pd(),
            _ => self.used(Kind::Pd),
        }
    }

    pub fn pooled_semaphore(&self) -> u64 {
        POOL + self.below(4)
    }

    pub fn some_rights(&self) -> u64 {
        if self.one_in(3) { self.below(32) } else { ALL_RIGHTS }
    }

    pub fn some_page(&self) -> u64 {
        ARENA / PAGE_SIZE + 512 * if self.one_in(4) { self.below(4) } else { 0 } + self.below(8)
    }

    pub fn some_events(&self) -> u64 {
        match self.below(24) {
            ..2 => NO_EVENTS,
            2..13 => EVENT_SETS,
            _ => EVENT_SETS + 32 * self.below(SETS),
        }
    }

    pub fn some_kind(&self) -> u64 {
        match self.below(17) {
            ..8 => OBJECTS,
            8..12 => MEMORY,
            12..16 => PORTS,
            _ => NULL,
        }
    }

    /// A port, or the kind of a selector, that ranges should have in common.
    pub fn some_focus(&self, kind: u64) -> u64 {
        if kind == PORTS { PORT_ARENA + self.below(16) } else { self.below(8) }
    }

    /// Only ports are always aligned: the real kernel grants others from an unaligned base.
    pub fn some_range(&self, kind: u64, focus: u64) -> Range {
        let (order, base) = match kind {
            MEMORY => (self.pick([0, 0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 9, 10, 18]), self.some_page()),
            PORTS => (self.pick([0, 0, 1, 1, 2, 2, 3, 4, 12]), focus),
            OBJECTS => {
                (self.pick([0, 0, 0, 0, 0, 0, 1, 1, 2, 3, 3, 4, 5, 16]), self.slot(focus % 8))
            }
            _ => (self.below(32), self.below(4096)),
        };
        let range = Range { kind, base, order, rights: self.some_rights() };
        if kind != PORTS && self.one_in(4) { range } else { range.aligned() }
    }

    /// A range and its flags.
    pub fn some_item(&self, kind: u64, focus: u64) -> (Range, u64) {
        let mut range = self.some_range(kind, focus);
        let hotspot = if kind == OBJECTS {
            ARENA / PAGE_SIZE + self.slot(focus % 8) % 32
        } else {
            self.some_page()
        };
        let mut flags = self.pick([1, 1, 1, 1, 1, 1, 1, 1, 0, 0, 2, 2, 3])
            | self.stray_bits(0x7fc)
            | hotspot << 12;
        if kind == OBJECTS && self.one_in(2) {
            range.base = self.find(focus % 8, true);
        }
        if self.one_in(if kind == OBJECTS { 40 } else { 3 }) {
            flags |= FROM_HYPERVISOR;
            match kind {
                MEMORY => {
                    (range.base, range.order) =
                        (ARENA_RAM / PAGE_SIZE + range.base % 1024, range.order.min(10))
                }
                OBJECTS if flags % 2 == 1 => {
                    range = Range { order: range.order.min(5), ..Range::object(0) }
                }
                _ => {}
            }
        }
        (range, flags)
    }
}

//! Random messages, and what arrives of them.

use super::layout::*;
use super::log::{self, mix};
use super::operands::*;
use super::switch::{self, Attempt};
use super::thread::{Role, Thread};
use crate::prelude::*;

/// No call has so many words, and every event has.
pub fn is_an_events(words: u64) -> bool {
    if version() == GENODE { words == 508 } else { (50..100).contains(&words) }
}

/// Its words and its items, each 16 bits.
pub fn counts(utcb: Utcb) -> &'static Volatile<u64> {
    utcb.field(Utcb::COUNTS)
}

pub fn item(utcb: Utcb, index: u64) -> &'static Volatile<[u64; 2]> {
    at(utcb.0 + Utcb::FIRST_ITEM - 16 * index)
}

impl Thread {
    /// A UTCB goes away with its EC's capability.
    pub fn utcb(&self) -> Option<Utcb> {
        let may_lose_it = matches!(self.role, Role::Worker | Role::Server);
        if self.has_utcb.get() && may_lose_it && !self.attempt(Attempt::Read, self.utcb_address()) {
            self.has_utcb.set(false);
        }
        self.has_utcb.get().then_some(Utcb(self.utcb_address()))
    }

    pub fn note_message(&self, utcb: Utcb) {
        for index in 0..(counts(utcb).get() >> 16 & 0xffff).min(4) {
            log::note(self, "  has the item", &item(utcb, index).get());
        }
        let words = (utcb.0..utcb.0 + PAGE_SIZE).step_by(8).map(|address| word(address).get());
        let sum = words.map(switch::same_in_every_build).fold(0, mix);
        log::note(self, "  has counts and a checksum", &[counts(utcb).get(), sum as u32 as u64]);
    }

    fn focus_of_message(&self, kind: u64) -> u64 {
        if kind == PORTS { FOCUS_PORT.get() } else { self.below(8) }
    }

    /// Without a kind, each is of any.
    pub fn write_items(&self, utcb: Utcb, count: u64, kind: Option<u64>) {
        for index in 0..count.min(253) + u64::from(count > 253 && version() != NRE) {
            let kind = kind.unwrap_or_else(|| self.some_kind());
            let (mut range, mut flags) = self.some_item(kind, self.focus_of_message(kind));
            if index > 3 && !self.one_in(20) {
                (range.kind, flags) = (NULL, flags | 3);
            }
            if kind == PORTS && flags % 4 == 2 {
                // What comes of it may be sent back.
                (range.base, range.order) = (FOCUS_PORT.get(), 0);
            }
            item(utcb, index).set([range.word(), flags]);
            if flags % 4 != 3 || index < 4 {
                log::note(self, "  sends the item", &[range.word(), flags]);
            }
        }
        counts(utcb).update(|counts| counts & !0xffff_0000 | count << 16);
    }

    pub fn write_message(&self, utcb: Utcb) {
        let words = if self.one_in(8) {
            self.pick([40, 500, 505, 506, 507, 508, 509, 0xffff])
        } else {
            self.below(6)
        };
        let words = words - u64::from(is_an_events(words));
        let (first, start) = (self.random(), utcb.field(Utcb::MTD) as *const _ as u64);
        // Items may be read from the same words, so none of them delegates.
        (start..utcb.0 + PAGE_SIZE).step_by(8).zip(0..words).for_each(|(address, index)| {
            word(address).set(first.wrapping_add(index) << 2);
        });
        counts(utcb).set(words | if self.one_in(8) { self.random() << 32 } else { 0 });
        let items =
            if self.one_in(60) { self.pick([253, 254, 255, 0xffff]) } else { self.below(4) };
        self.write_items(utcb, items, None);
        let windows = Utcb::WINDOWS.map(|offset| {
            let kind = self.some_kind();
            utcb.field(offset).set(self.some_range(kind, self.focus_of_message(kind)).word());
            utcb.field(offset).get()
        });
        log::note(
            self,
            "  sends counts and windows",
            &[counts(utcb).get(), windows[0], windows[1]],
        );
    }
}

//! The steps that make objects.

use hedron_rt::Qpd;

use super::layout::*;
use super::messages::{counts, item};
use super::operands::*;
use super::switch;
use super::thread::{Role, Thread};
use crate::prelude::*;

/// A selector outside the arena, which is empty in every PD.
pub fn lasting_selector() -> u64 {
    static USED: Shared = Shared::new();
    USED.set(USED.get() + 1);
    0x3_0000 + USED.get()
}

impl Thread {
    pub fn copy(&self, from: u64, to: u64, range: u64, window: u64) {
        if has_pd_ctrl() {
            self.delegate_item(0, [from, to], [range, DELEGATE], window);
        }
    }

    pub fn delegate_item(
        &self,
        stray_flags: u64,
        [from, to]: [u64; 2],
        [range, flags]: [u64; 2],
        window: u64,
    ) {
        if version() != GENODE {
            self.hypercall(PD_CTRL, 2 | stray_flags, from, &[to, range, flags, window]);
        } else if let Some(utcb) = self.utcb() {
            let earlier = counts(utcb).get();
            item(utcb, 0).set([range, flags]);
            counts(utcb).set(1 << 16);
            super::log::note(self, "  sends the item", &[range, flags]);
            self.hypercall(PD_CTRL, 1 | stray_flags, from, &[window, to]);
            self.utcb().into_iter().for_each(|utcb| counts(utcb).set(earlier & 0xffff));
        }
    }

    pub fn copy_object(&self, from: u64, to: u64) {
        let window = Range { rights: self.some_rights(), ..Range::object(to) };
        self.copy(OWN, OWN, Range::object(from).word(), window.word());
    }

    /// The real kernel changes the mapping of a UTCB without one.
    pub fn flush_tlb(&self) {
        self.copy(OWN, OWN, page(IMAGE, Rights::R).0, page(SCRATCH, Rights::R).0);
    }

    pub fn make_pd(&self) {
        // Genode's kernel takes its time to return their quota.
        const MOST_FOR_GENODE: u64 = 48;
        static COUNT: Shared = Shared::new();
        COUNT.set(COUNT.get() + 1);
        if version() == GENODE && COUNT.get() > MOST_FOR_GENODE {
            return;
        }
        let (pd, kind) = (self.unused(Kind::Pd), self.some_kind());
        let objects = self.some_range(kind, self.some_focus(kind)).word();
        let (flags, parent) = (self.below(16), self.some_pd());
        // No PD may come near the end of its quota, since hedrun's count of pages is a model.
        let parent = if version() == GENODE { FIXED_PDS } else { parent };
        if self.hypercall(CREATE_PD, flags, pd, &[parent, objects, quota(96)]) == 0
            && !self.one_in(5)
        {
            essentials().into_iter().for_each(|range| self.copy(OWN, pd, range.0, range.0));
            for (from, to) in [(pd, OWN), (POOL, ANCHOR)] {
                self.copy(OWN, pd, Range::object(from).word(), Range::object(to).word());
            }
        }
    }

    /// SCs, signals and kernel pages end at a time that is not defined, so the arena gets only copies of them.
    fn make_lasting(&self, number: u8, kind: Kind, arguments: &[u64]) {
        let copy = self.slot(kind as u64);
        let goes_to_arena = is_held(copy) && self.one_in(4) || !has_pd_ctrl();
        let selector = if goes_to_arena { copy } else { lasting_selector() };
        if is_held(IS_FIXED)
            && self.hypercall(number, self.stray_bits(15), selector, arguments) == 0
        {
            self.copy_object(selector, copy);
        }
    }

    pub fn make_kernel_page(&self) {
        self.make_lasting(CREATE_KP, Kind::KernelPage, &[self.some_pd()]);
    }

    pub fn make_sc(&self, ec: u64) {
        // NRE's kernel would write past its table of priorities.
        let too_high = if version() == NRE { 0 } else { 128 };
        let qpd = match self.one_in(12) {
            true => self.pick([
                Qpd::new(0, 5).0,
                Qpd::new(too_high, 5).0,
                Qpd::new(3, 0).0,
                3 | 1 << 44,
            ]),
            false => Qpd::new(2 + self.below(3) as u8, FOREVER).0 | self.stray_bits(0xf00),
        };
        self.make_lasting(CREATE_SC, Kind::Sc, &[self.some_pd(), ec, qpd]);
    }

    pub fn make_portal(&self, ec: u64) {
        let portal = self.unused(self.pick([Kind::Portal, Kind::OtherPortal]));
        self.hypercall(
            CREATE_PT,
            self.stray_bits(15),
            portal,
            &[self.some_pd(), ec, self.random(), switch::landing()],
        );
    }

    pub fn make_semaphore(&self) {
        let count = self.pick([0, 0, 1, 2, 1 << 32, 1 << 63]);
        // Up to 6.0 that makes it a signal, which loses its ups when it ends.
        if self.one_in(8) {
            let arguments = [self.semaphores_owner(), count, self.pooled_semaphore()];
            return self.make_lasting(CREATE_SM, Kind::Semaphore, &arguments);
        }
        let selector = self.unused(Kind::Semaphore);
        self.hypercall(CREATE_SM, self.stray_bits(15), selector, &[self.semaphores_owner(), count]);
    }

    /// Genode's kernel crashes when it refuses a semaphore whose owner is not the caller.
    fn semaphores_owner(&self) -> u64 {
        if version() == GENODE { OWN } else { self.some_pd() }
    }

    pub fn make_ec(&self, is_global: bool) {
        let Some(own_utcb) = self.utcb() else { return };
        let Some(new) = Thread::new(if is_global { Role::Worker } else { Role::Server }) else {
            return;
        };
        let (selector, pd) =
            (self.unused(if is_global { Kind::Global } else { Kind::Local }), self.some_pd());
        let pd = if has_pd_ctrl() { pd } else { OWN };
        // Genode's kernel unmaps a UTCB without a flush, so the arena gets only a copy of the EC.
        let (copy, selector) =
            (selector, if version() == GENODE { lasting_selector() } else { selector });
        if copy != selector && !is_held(IS_FIXED) {
            return new.give_back();
        }
        // In NRE a UTCB is executable, and in NOVA address 0 asks for a vCPU.
        new.has_utcb.set(!self.one_in(8) || is_nova());
        let utcb = match new.has_utcb.get() {
            true => new.utcb_address(),
            false if self.one_in(2) => self.some_page() * PAGE_SIZE,
            false => self.pick([0, 0, user_end(), 1 << 63, 1, 0xfff]),
        };
        let (flags, events) = (
            u64::from(is_global) | self.stray_bits(12),
            self.some_events() | self.stray_bits(!0 << 32),
        );
        if self.hypercall(CREATE_EC, flags, selector, &[pd, utcb, new.stack(), events]) != 0 {
            // The real kernel for NRE leaves the UTCB's address taken.
            if version() != NRE {
                new.give_back();
            }
            return self.flush_tlb();
        }
        if copy != selector {
            self.copy_object(selector, copy);
        }
        if !is_global {
            // The real kernel crashes on the recall of a local EC that has had no exception yet.
            let first = lasting_selector();
            self.hypercall(CREATE_PT, 0, first, &[pd, selector, 0, switch::landing()]);
            if self.utcb().is_some() {
                counts(own_utcb).set(0);
                self.hypercall(CALL, 0, first, &[]);
            }
        }
        self.flush_tlb();
        if is_global { self.make_sc(selector) } else { self.make_portal(selector) }
    }
}

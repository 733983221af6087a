//! What a step does.

use super::layout::*;
use super::log;
use super::messages::counts;
use super::operands::*;
use super::switch::Attempt;
use super::thread::{Role, Thread};
use crate::prelude::*;

const DOWN: u64 = 1;

impl Thread {
    pub fn act(&self) {
        // A pager's calls could close a cycle, which Genode's kernel never ends.
        let is_pager = matches!(self.role, Role::Pager | Role::PlainPager);
        if log::is_over() || is_pager && version() == GENODE {
            return;
        }
        let address = self.some_page() * PAGE_SIZE;
        match self.below(100) {
            ..22 if has_pd_ctrl() => self.delegate(),
            22..29 => self.revoke(),
            ..43 => self.call(),
            43..45 => self.make_pd(),
            45..48 => self.make_ec(false),
            48 => self.make_ec(true),
            49..51 => self.make_portal(self.used(Kind::Local)),
            51..53 => self.make_semaphore(),
            53 if has_kernel_pages() => self.make_kernel_page(),
            54 => self.make_sc(self.used(Kind::Global)),
            55..58 if has_kernel_pages() => self.place_kernel_page(address),
            53..69 => self.control(),
            69 => self.bring_into_arena(),
            70..72 => self.make_odd_call(),
            72..74 => {
                let kind = self.some_kind();
                let range = self.some_range(kind, self.some_focus(kind)).word();
                self.hypercall(PD_CTRL, self.stray_bits(12), self.stray_bits(0xff), &[range]);
            }
            74..80 => self.survey(),
            80..87 => _ = self.attempt(Attempt::Read, address),
            87..90 => _ = self.attempt(Attempt::Write, address),
            90..92 => _ = self.attempt(Attempt::Jump, address + 8),
            92..96 => {
                let attempt =
                    if self.one_in(4) { Attempt::ReadTwoPorts } else { Attempt::ReadPort };
                self.attempt(attempt, self.some_focus(PORTS));
            }
            _ => {
                _ = self.attempt(
                    self.pick([
                        Attempt::Undefined,
                        Attempt::Breakpoint,
                        Attempt::Halt,
                        Attempt::Divide,
                    ]),
                    0,
                )
            }
        }
    }

    fn delegate(&self) {
        let (kind, mut source, target) = (self.some_kind(), self.some_pd(), self.some_pd());
        let focus = self.some_focus(kind);
        let (mut range, mut flags) = self.some_item(kind, focus);
        let window_kind =
            if kind != PORTS && self.one_in(20) { self.some_kind() & !PORTS } else { kind };
        let mut window = self.some_range(window_kind, focus);
        if flags & FROM_HYPERVISOR != 0 && !self.one_in(4) {
            source = FIXED_PDS;
        }
        if kind == PORTS && flags % 4 == 0 && self.one_in(3) {
            (range.base, window.base) = (range.base | self.below(4), window.base | self.below(4));
        }
        if kind == OBJECTS {
            flags = flags + (OBJECT_ARENA << 12) - ARENA;
            if flags % 2 == 1 && self.one_in(12) {
                // That is where `create_pd` puts things.
                range = Range { order: self.below(5), ..Range::object(self.below(32)) };
            }
        }
        self.delegate_item(
            self.stray_bits(12),
            [source, target],
            [range.word(), flags],
            window.word(),
        );
    }

    fn revoke(&self) {
        let kind = self.some_kind();
        let mut range = self.some_range(kind, self.some_focus(kind));
        match kind {
            PORTS if self.one_in(4) => range.base |= self.below(16),
            OBJECTS if range.order > 2 && !self.one_in(3) => range.order = 1,
            _ => {}
        }
        // Up to 6.0 that would be a semaphore, which gets an up some time later.
        let stray = if version() >= 7000 { self.stray_bits(0xffff) } else { 0 };
        // Genode's kernel loses track of all but one of the copies that flag 2 keeps.
        let flags = self.below(16) & if version() == GENODE { !4 } else { !0 };
        self.hypercall(REVOKE, flags, stray, &[range.word(), self.some_pd()]);
        if kind == OBJECTS {
            self.flush_tlb();
        }
    }

    fn call(&self) {
        let Some(utcb) = self.utcb() else { return };
        self.write_message(utcb);
        let portal = self.used(self.pick([Kind::Portal, Kind::OtherPortal]));
        // Genode's kernel never ends a cycle of calls.
        let may_not_wait = self.one_in(3) || version() == GENODE && self.role != Role::Worker;
        self.hypercall(CALL, u64::from(may_not_wait) | self.stray_bits(14), portal, &[]);
        if let Some(utcb) = self.utcb() {
            self.note_message(utcb);
            counts(utcb).set(0);
        }
    }

    fn place_kernel_page(&self, address: u64) {
        let operation = if self.one_in(8) { self.below(16) } else { self.below(3) / 2 };
        let bad = self.pick([ARENA + 8, user_end() + PAGE_SIZE, PAGE_SIZE.wrapping_neg()]);
        let address = if self.one_in(8) { bad } else { address };
        self.hypercall(KP_CTRL, operation, self.used(Kind::KernelPage), &[self.some_pd(), address]);
    }

    fn control(&self) {
        let flags = self.stray_bits(15);
        _ = match self.below(11) {
            0 => {
                self.hypercall(PT_CTRL, flags, self.used(Kind::Portal), &[self.random() | 1 << 20])
            }
            1..4 => {
                let ec = self.used(self.pick([Kind::Local, Kind::Global]));
                // That is not the thread's word, so no one helps. Helping a dead EC would end the helper's SC.
                let word = if matches!(version(), 2000 | GENODE) { 2 } else { 0 };
                self.hypercall(EC_CTRL, flags, ec, &[word])
            }
            4..6 => {
                // A semaphore of the arena never has a waiter, since its end would come at some time.
                let semaphore = self.used(Kind::Semaphore);
                let is_up = self.hypercall(SM_CTRL, flags & !DOWN, semaphore, &[]) == 0;
                if is_up && self.one_in(2) {
                    self.hypercall(SM_CTRL, DOWN | self.below(16), semaphore, &[])
                } else {
                    0
                }
            }
            6..9 => self.hypercall(SM_CTRL, 0, self.pooled_semaphore(), &[]),
            _ => self.hypercall(SM_CTRL, DOWN | self.below(16), self.pooled_semaphore(), &[]),
        };
    }

    fn bring_into_arena(&self) {
        const CALL_RIGHT: u64 = 2;
        let kind = self.pick([Kind::Pd, Kind::Semaphore, Kind::Portal]);
        let (original, rights) = match kind {
            Kind::Pd => (self.fixed_pd(), ALL_RIGHTS),
            Kind::Semaphore => (self.pooled_semaphore(), ALL_RIGHTS),
            _ => (EVENT_SETS + 32 + self.below(32 * SETS - 32), CALL_RIGHT),
        };
        let window = Range { rights: self.some_rights(), ..Range::object(self.unused(kind)) };
        self.copy(OWN, OWN, Range { rights, ..Range::object(original) }.word(), window.word());
    }

    fn survey(&self) {
        let objects = (OBJECT_ARENA..OBJECT_ARENA + 32).step_by(8).map(|first| (OBJECTS, first));
        let pages = is_nova().then_some((MEMORY, ARENA / PAGE_SIZE));
        for (kind, first) in
            objects.chain([(PORTS, PORT_ARENA), (PORTS, PORT_ARENA + 8)]).chain(pages)
        {
            let found = |index: usize| {
                lookup(Crd(Range { kind, ..Range::object(first + index as u64) }.word())).0
            };
            log::note(self, "holds", &core::array::from_fn::<_, 8, _>(found));
        }
    }

    /// Most of these are refused.
    fn make_odd_call(&self) {
        const TSC: u64 = 0x10;
        let (address, flags) = (self.some_page() * PAGE_SIZE, self.below(16));
        let vector = self.pick([0, 5, 191, 192, 0x105]);
        let pin = self.pick([15, 13 << 4, 15 << 4 | 1, 23 << 4, 24 << 4, 255 << 4, 0x1170]);
        _ = match self.below(10) {
            0 if number_bits() == 8 => {
                self.hypercall(self.pick([21, 127, 255]), flags, self.random(), &[1, 2, 3, 4])
            }
            1 if has_pd_ctrl() && version() < 12000 => {
                self.hypercall(PD_CTRL, 3 | flags & 12, TSC, &[5])
            }
            2 if !is_nova() => self.hypercall(MACHINE_CTRL, 2 | flags, 0, &[]),
            3 => self.hypercall(ASSIGN_PCI, flags, self.some_pd(), &[address]),
            4 if has_irq_ctrl() => {
                // A vector would keep objects of the arena alive, so it gets only one of the two.
                let (semaphore, page) =
                    self.pick([(self.used(Kind::Semaphore), NO_EVENTS), (NO_EVENTS, NO_EVENTS)]);
                self.hypercall(IRQ_CTRL, 0, vector, &[semaphore, page, self.random()])
            }
            5 => {
                let range = Range { rights: self.pick([1, 3, 3, 7]), ..self.some_range(MEMORY, 0) };
                self.hypercall(PD_CTRL, 1, 0, &[range.word()])
            }
            7 if has_irq_ctrl() => self.hypercall(
                IRQ_CTRL,
                2 | flags & 12,
                self.random() >> 12,
                &[pin | self.random() << 16],
            ),
            8 if has_irq_ctrl() => self.hypercall(IRQ_CTRL, 1 | flags & 12, vector, &[pin]),
            9 if has_irq_ctrl() => self.hypercall(IRQ_CTRL, 3 | flags & 12, vector, &[address]),
            _ => self.hypercall(SC_CTRL, flags, self.used(Kind::Sc), &[]),
        };
    }
}

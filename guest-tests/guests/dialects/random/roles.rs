//! The life of each kind of EC.

use hedron_rt::{Qpd, event};

use super::layout::*;
use super::log;
use super::messages::{counts, is_an_events, item};
use super::objects::lasting_selector;
use super::operands::*;
use super::switch::{self, Attempt, PLAIN_FLAGS, allowed_flags};
use super::thread::{Role, Thread};
use crate::prelude::*;

// In an event's message.
const RFLAGS: u64 = 0x38;
const RSP: u64 = 0x78;
const ADDRESS: u64 = Utcb::QUALIFICATION + 8;
const MTD_FPU: u64 = 1 << 31;
const MTD_RSP: u64 = 1 << 2;
const MTD_RIP: u64 = 1 << 3;
const MTD_RFLAGS: u64 = 1 << 4;
const MTD_QUALIFICATION: u64 = 1 << 15;
const TRAP_FLAG: u64 = 1 << 8;
const RESUME_FLAG: u64 = 1 << 16;

pub extern "C" fn main(thread: &Thread) -> ! {
    thread.pd.set((0..FIXED_PD_COUNT).find(|pd| is_held(PD_NAMES + pd)).unwrap_or(FIXED_PD_COUNT));
    let (mut id, _) = thread.arrive("starts");
    match thread.role {
        Role::Supervisor => thread.supervise(),
        Role::Worker => thread.work(),
        Role::Server => {
            thread.attempt(Attempt::Breakpoint, 0);
            id = thread.hypercall(REPLY, 0, 0, &[]);
        }
        Role::Pager | Role::PlainPager => {}
    }
    loop {
        let utcb = Utcb(thread.utcb_address());
        let is_event = thread.role != Role::Server && is_an_events(counts(utcb).get() & 0xffff);
        let semaphore =
            if is_event { thread.serve_event(utcb, id - EVENT_ID) } else { thread.serve_call() };
        id = thread.hypercall(REPLY, thread.stray_bits(15), semaphore, &[]);
    }
}

/// A recall shows the last exception, and NOVA takes some of its own, for the FPU and for page tables.
fn has_no_fixed_flags(vector: u64) -> bool {
    is_nova() && vector == event::RECALL
}

impl Thread {
    fn work(&self) -> ! {
        const DOWN_TO_ZERO: u64 = 3;
        loop {
            for step in (0..self.below(12)).filter_map(|_| log::begin_step()) {
                self.take_step(step, || self.act());
            }
            if log::is_over()
                || self.one_in(60)
                || self.hypercall(SM_CTRL, DOWN_TO_ZERO, self.pooled_semaphore(), &[]) != 0
            {
                // No call comes to a global EC.
                self.hypercall(REPLY, 0, 0, &[]);
            }
        }
    }

    /// Genode's kernel would put the FPU state into the UTCB, in the format of its processor.
    fn some_mtd(&self) -> u64 {
        self.random() & if version() == GENODE { !(1 << 31) } else { !0 }
    }

    /// What a reply names.
    fn some_semaphore(&self) -> u64 {
        match self.below(40) {
            0 => OWN,
            1..4 => self.pooled_semaphore(),
            _ => 0,
        }
    }

    fn serve_call(&self) -> u64 {
        if let Some(utcb) = self.utcb() {
            self.note_message(utcb);
            counts(utcb).set(0);
        }
        (0..self.below(4)).for_each(|_| self.act());
        let Some(utcb) = self.utcb() else { return 0 };
        self.write_message(utcb);
        self.some_semaphore()
    }

    fn serve_event(&self, utcb: Utcb, vector: u64) -> u64 {
        let field = |offset| utcb.field(offset);
        let (mtd, is_page_fault) = (field(Utcb::MTD).get(), vector == event::PAGE_FAULT);
        if !is_page_fault {
            // It may be an address of the real kernel's.
            field(ADDRESS).set(0);
        }
        if has_no_fixed_flags(vector) {
            [RFLAGS, Utcb::QUALIFICATION].into_iter().for_each(|offset| field(offset).set(0));
        }
        // QEMU does not set RF for a fault.
        field(RFLAGS).update(|flags| flags & !RESUME_FLAG & allowed_flags());
        let [rip, rflags, error, address] =
            [Utcb::RIP, RFLAGS, Utcb::QUALIFICATION, ADDRESS].map(|it| field(it).get());
        log::note(self, "event", &[vector, mtd, rip, rflags, error, address]);
        self.note_message(utcb);
        field(RFLAGS).set(rflags & !TRAP_FLAG);
        field(Utcb::RIP).set(switch::landing());
        if self.role == Role::PlainPager {
            return 0;
        }

        let message = at::<[u64; 25]>(utcb.0 + Utcb::MTD);
        let saved = message.get();

        (0..self.below(6).saturating_sub(3)).for_each(|_| self.act());
        message.set(saved);
        let maps = is_page_fault && self.one_in(2);
        match maps {
            true => self.write_items(utcb, 1 + self.below(2), Some(MEMORY)),
            false => self.write_items(utcb, self.below(4) / 3, Some(OBJECTS)),
        }
        if maps && mtd & MTD_QUALIFICATION != 0 && address >> 30 == ARENA >> 30 {
            item(utcb, 0)
                .update(|[range, flags]| [range, (flags % PAGE_SIZE) | address & !(PAGE_SIZE - 1)]);
        }
        if is_page_fault && self.one_in(3) {
            // It tries again.
            field(Utcb::MTD).set(0);
        } else {
            self.change_state(utcb, mtd, vector);
        }
        self.some_semaphore()
    }

    fn change_state(&self, utcb: Utcb, sent: u64, vector: u64) {
        // IF, IOPL, RF, VM, VIF, VIP and ID.
        const OTHER_FLAGS: u64 = 0x3b_3202;
        let field = |offset| utcb.field(offset);
        let rsp = field(RSP).get() ^ self.below(PAGE_SIZE);
        (Utcb::RAX..Utcb::QUALIFICATION)
            .step_by(8)
            .filter(|_| self.one_in(4))
            .for_each(|it| field(it).set(self.random()));
        field(RSP).set(rsp);
        field(RFLAGS).set(
            self.random() & (PLAIN_FLAGS | OTHER_FLAGS) & allowed_flags()
                | if self.one_in(8) { TRAP_FLAG } else { 0 },
        );
        // The sender finds itself by its stack pointer, and would be stepped without end.
        let sets_flags = vector == event::DEBUG || has_no_fixed_flags(vector);
        let (unknown, needed) =
            (!sent & MTD_RSP, MTD_RIP | if sets_flags { MTD_RFLAGS } else { 0 });
        field(Utcb::MTD).set(self.some_mtd() & !unknown | needed);
        self.passes_fpu.set(field(Utcb::MTD).get() & MTD_FPU != 0);
        log::note(self, "  answers with", &[field(Utcb::MTD).get(), field(RFLAGS).get()]);
    }

    fn supervise(&self) -> ! {
        let interrupts = has_irq_ctrl().then(new_kp);
        for round in 0.. {
            // A round counts, so that the run ends even if no worker is left.
            let step = log::begin_step();
            if log::is_over() {
                break;
            }
            if round < 4 || self.one_in(10) {
                self.start_worker();
            }
            if self.one_in(60) {
                // Pagers die too.
                self.make_pager(1 + self.below(SETS - 1));
            }
            step.into_iter().for_each(|step| self.take_step(step, || self.use_time(interrupts)));
            self.hypercall(SM_CTRL, 0, self.pooled_semaphore(), &[]);
            log::flush();
        }
        log::flush();
        log::finish()
    }

    /// The pager of set 0 only lets its sender go on. The others' own events go there.
    pub fn make_pager(&self, set: u64) {
        let (role, events) =
            if set == 0 { (Role::PlainPager, NO_EVENTS) } else { (Role::Pager, EVENT_SETS) };
        let Some(pager) = Thread::new(role) else { return };
        let must = |number, selector, arguments: &[u64]| {
            sys(number, 0, Sel(selector), arguments).status().unwrap()
        };
        let (ec, first) = (lasting_selector(), EVENT_SETS + 32 * set);
        let portals = Crd::objects(Sel(first), 5, Rights::ALL);
        revoke(portals, true);
        must(
            CREATE_EC,
            ec,
            &[FIXED_PDS + set % FIXED_PD_COUNT, pager.utcb_address(), pager.stack(), events],
        );
        for vector in 0..32 {
            let mtd = if set == 0 { THREAD_STATE } else { self.some_mtd() };
            must(CREATE_PT, first + vector, &[SELF.0, ec, mtd, switch::landing()]);
            must(PT_CTRL, first + vector, &[EVENT_ID + vector]);
        }
        for pd in (FIXED_PDS + 1..FIXED_PDS + FIXED_PD_COUNT).filter(|_| has_pd_ctrl()) {
            let output = match self.utcb().filter(|_| version() == GENODE && self.number > 0) {
                Some(utcb) => {
                    utcb.send(Item::delegate(portals));
                    sys(PD_CTRL, 1, SELF, &[portals.0, pd])
                }
                None => give(SELF, Sel(pd), Item::delegate(portals), portals),
            };
            output.status().unwrap();
        }
    }

    fn start_worker(&self) {
        let Some(worker) = Thread::new(Role::Worker) else { return };
        let (ec, pd) = (lasting_selector(), self.fixed_pd());
        self.hypercall(
            CREATE_EC,
            1,
            ec,
            &[pd, worker.utcb_address(), worker.stack(), self.some_events()],
        );
        self.copy(
            OWN,
            pd,
            Range::object(ec).word(),
            Range::object(self.slot(Kind::Global as u64)).word(),
        );
        let qpd = Qpd::new(2 + self.below(3) as u8, FOREVER);
        self.hypercall(CREATE_SC, 0, lasting_selector(), &[OWN, ec, qpd.0]);
    }

    /// Only here is no other EC ready, so that the moment of a timeout or an interrupt does not matter.
    fn use_time(&self, interrupts: Option<(Sel, u64)>) {
        match (self.below(16), interrupts) {
            (0 | 1, _) if version() != NRE => {
                let semaphore = self.slot(Kind::Semaphore as u64);
                let original = Range::object(self.slot(Kind::Semaphore as u64));
                self.copy(self.fixed_pd(), OWN, original.word(), Range::object(semaphore).word());
                self.hypercall(SM_CTRL, 1 | self.below(16), semaphore, &[0, 1 + self.below(9)]);
            }
            (2, Some((page, bits))) => self.interrupt(page, bits),
            _ => {}
        }
    }

    /// COM1 raises its line when the "transmitter empty" interrupt is turned on.
    fn interrupt(&self, page: Sel, bits: u64) {
        const PIN: u64 = 4;
        const VECTOR: u64 = 9;
        let bit = self.below(64);
        self.hypercall(IRQ_CTRL, 0, VECTOR, &[self.pooled_semaphore(), page.0, bit]);
        self.hypercall(IRQ_CTRL, 1, VECTOR, &[PIN << 4]);
        [(0x3fc, 0x0b), (0x3f9, 2)].into_iter().for_each(|(at, value)| port::write(at, value));
        eventually(|| word(bits).get() != 0);
        port::write(0x3f9, 0);
        log::note(self, "interrupt", &[bit, word(bits).get()]);
        word(bits).set(0);
    }
}

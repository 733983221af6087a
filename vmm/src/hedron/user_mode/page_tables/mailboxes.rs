//! What the exitless stub needs of the tables.

use hypercall_engine::hedron::abi::{MAX_CPUS, PAGE_SIZE, Rights};
use hypercall_engine::hedron::{CpuId, PdId};

use super::{FRAMES_PER_PD, PageTables, View, slot, user_entry};
use crate::error::Error;
use crate::hedron::user_mode::exitless_stub as stub;
use crate::hedron::user_mode::mailbox::{Mailbox, PAGES as MAILBOX_PAGES};

impl PageTables {
    /// The mailbox of what this CPU has entered. None if there is no room for another.
    pub fn mailbox(&mut self, cpu: CpuId) -> Result<Option<Mailbox>, Error> {
        let id = self.entered[&cpu];
        // Starting afresh keeps the spaces that CPUs may be in, and that must leave frames free.
        let spare = (self.frames.end - self.frames.start)
            .saturating_sub((MAX_CPUS as u64 + 8) * FRAMES_PER_PD);
        let has_room = self.mailbox_count < spare / (FRAMES_PER_PD + MAILBOX_PAGES as u64);
        if has_room && !self.spaces[&id].mailboxes.contains_key(&cpu) {
            self.reserve(MAILBOX_PAGES as u64)?;
            let frames = std::array::from_fn(|_| self.take_frame());
            let first_page = stub::addresses(cpu).start / PAGE_SIZE;
            let leaf = self.leaf_table(self.spaces[&id].root, first_page, &mut Vec::new());
            let data = frames.map(|frame| user_entry(frame, Rights::READ_WRITE));
            for (page, entry) in
                (first_page..).zip([self.stubs.exitless_entry()].into_iter().chain(data))
            {
                self.swap_entry(slot(leaf, page, 0), entry);
            }
            if let Some(space) = self.spaces.get_mut(&id) {
                space.fixed.extend(frames);
                space.mailboxes.insert(cpu, Mailbox(frames));
            }
            self.mailbox_count += 1;
        }
        Ok(self.spaces[&id].mailboxes.get(&cpu).copied())
    }

    /// Like [`Self::enter`], for a CPU that stays in the guest. None unless the PD has a mailbox.
    pub fn switch(&mut self, cpu: CpuId, pd: PdId) -> Option<(u64, Mailbox)> {
        let id = (pd, View::Normal);
        let space = self.spaces.get(&id)?;
        let place = (space.root * PAGE_SIZE, *space.mailboxes.get(&cpu)?);
        self.lingering
            .extend(self.entered.insert(cpu, id).filter(|old| *old != id).map(|old| (cpu, old)));
        Some(place)
    }
}

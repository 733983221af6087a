//! UV_WRITE_PATE, the memory slots and UV_SVM_TERMINATE.

use crate::pef::abi::{GUEST_ADDRESS_END, LPIDS, PAGE_ORDER, PAGE_SIZE, SECURE_ADDRESS, SLOTS};
use crate::pef::svm::{Page, Task};
use crate::pef::ultravisor::find_svm;
use crate::pef::{NormalMemory, Refusal, Ultravisor, radix};

impl Ultravisor {
    pub(in crate::pef) fn write_pate(
        &mut self,
        [lpid, dw0, dw1]: [u64; 3],
        normal: &NormalMemory,
    ) -> Result<(), Refusal> {
        if lpid >= LPIDS {
            return Err(Refusal::LpidTooHigh { lpid });
        }
        match self.svms.get(&lpid) {
            Some(svm) if svm.is_in_transition() => return Err(Refusal::InTransition { lpid }),
            Some(_) => return Err(Refusal::PateOfSvm { lpid }),
            None => {}
        }
        if (dw0, dw1) == (0, 0) {
            self.partition_table.remove(&lpid);
            return Ok(());
        }
        check_page_table(dw0, normal).map_err(|flaw| Refusal::BadDw0 { dw0, flaw })?;
        check_process_table(dw1).map_err(|flaw| Refusal::BadDw1 { dw1, flaw })?;
        self.partition_table.insert(lpid, dw0);
        Ok(())
    }

    pub(in crate::pef) fn register_slot(
        &mut self,
        [lpid, gpa, size, flags, id]: [u64; 5],
    ) -> Result<(), Refusal> {
        let svm = find_svm(&mut self.svms, lpid)?;
        if !gpa.is_multiple_of(PAGE_SIZE) || gpa >= GUEST_ADDRESS_END {
            return Err(Refusal::BadSlotStart { gpa });
        }
        let first = gpa >> PAGE_ORDER;
        if let Some((other, _)) = svm.slots.iter().find(|(_, slot)| slot.contains(&first)) {
            return Err(Refusal::SlotStartsInOther { gpa, other: *other });
        }
        if size == 0 || !size.is_multiple_of(PAGE_SIZE) || size > GUEST_ADDRESS_END - gpa {
            return Err(Refusal::BadSlotSize { size });
        }
        let pages = first..(gpa + size) >> PAGE_ORDER;
        if let Some((other, _)) = svm.slots.iter().find(|(_, slot)| pages.contains(&slot.start)) {
            return Err(Refusal::SlotReachesOther { size, other: *other });
        }
        if flags != 0 {
            return Err(Refusal::UnknownFlags { flags });
        }
        if id >= SLOTS {
            return Err(Refusal::SlotIdTooHigh { id });
        }
        if svm.slots.contains_key(&id) {
            return Err(Refusal::SlotIdInUse { id });
        }
        svm.slots.insert(id, pages);
        Ok(())
    }

    pub(in crate::pef) fn unregister_slot(&mut self, [lpid, id]: [u64; 2]) -> Result<(), Refusal> {
        let svm = find_svm(&mut self.svms, lpid)?;
        let pages = svm.slots.get(&id).ok_or(Refusal::NoSuchSlot { id })?.clone();
        match svm.task() {
            Some(Task::Enter(_)) => return Err(Refusal::InTransition { lpid }),
            Some(Task::Share(_) | Task::Unshare(_)) => return Err(Refusal::SlotsPinned),
            _ => {}
        }
        svm.slots.remove(&id);
        for gfn in svm.known_pages(pages) {
            let was_shared =
                matches!(svm.pages[&gfn], Page::Shared { .. } | Page::Invalidated { .. });
            svm.set_page(gfn, (!was_shared).then_some(Page::Unplugged), &mut self.secure);
        }
        Ok(())
    }

    pub(in crate::pef) fn terminate(&mut self, [lpid]: [u64; 1]) -> Result<(), Refusal> {
        if self.svms.contains_key(&lpid) {
            self.destroy_svm(lpid);
            Ok(())
        } else if lpid != 0 && self.partition_table.contains_key(&lpid) {
            Err(Refusal::NormalVm { lpid })
        } else {
            Err(Refusal::NoSuchSvm { lpid })
        }
    }
}

fn check_page_table(dw0: u64, normal: &NormalMemory) -> Result<(), &'static str> {
    let root = dw0 & radix::TABLE_ADDRESS;
    if dw0 & radix::RADIX == 0 {
        Err("asks for a hashed page table, and only radix trees are supported")
    } else if dw0 & radix::TREE_SIZE != radix::TREE_52_BITS
        || dw0 & radix::INDEX_BITS != radix::ROOT_INDEX_BITS
    {
        Err("does not describe a tree of 52 bits whose root takes 13")
    } else if normal.page(root).is_none() || !root.is_multiple_of(PAGE_SIZE) {
        Err("does not point to a page of normal memory")
    } else {
        Ok(())
    }
}

fn check_process_table(dw1: u64) -> Result<(), &'static str> {
    const SIZE: u64 = 0x1f;
    const LARGEST_SIZE: u64 = 24;
    if dw1 & SECURE_ADDRESS != 0 {
        Err("points to secure memory")
    } else if dw1 & SIZE > LARGEST_SIZE {
        Err("has a table size above 24")
    } else {
        Ok(())
    }
}

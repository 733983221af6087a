//! UV_PAGE_IN, UV_PAGE_OUT and UV_PAGE_INVAL. Arguments are checked in their order.

use crate::pef::abi::{
    CACHE_ENABLED, CACHE_INHIBITED, PAGE_ORDER, PAGE_SIZE, UV_SNAPSHOT, WRITE_PROTECTION,
};
use crate::pef::memory::ZERO_PAGE;
use crate::pef::svm::{Page, Svm, Task};
use crate::pef::ultravisor::find_svm;
use crate::pef::{NormalMemory, Refusal, Ultravisor};

impl Ultravisor {
    pub(in crate::pef) fn page_in(
        &mut self,
        [lpid, ra, gpa, flags, order]: [u64; 5],
        normal: &mut NormalMemory,
    ) -> Result<(), Refusal> {
        const CACHING: u64 = CACHE_INHIBITED | CACHE_ENABLED;
        let svm = find_svm(&mut self.svms, lpid)?;
        let gfn = check_move(svm, normal, [ra, gpa, flags, order], CACHING | WRITE_PROTECTION)?;
        if flags & CACHING == CACHING {
            return Err(Refusal::ContraryFlags);
        }
        let writable = flags & WRITE_PROTECTION == 0;
        let source = normal.page(ra).ok_or(Refusal::BadRealAddress { ra })?;
        let secure = &mut self.secure;
        let full = Refusal::SecureMemoryFull { pages: secure.capacity() };

        match svm.waiting.as_mut().map(|waiting| &mut waiting.task) {
            Some(Task::Enter(_)) if !svm.pages.contains_key(&gfn) => {
                let frame = secure.allocate(lpid, gfn).ok_or(full)?;
                *secure.bytes_mut(&frame) = *source;
                svm.pages.insert(gfn, Page::Secure { frame, writable });
                return Ok(());
            }
            Some(Task::Enter(_) | Task::Abort(_)) => return Err(Refusal::InTransition { lpid }),
            Some(Task::Share(sharing)) if sharing.pages.contains(&gfn) => {
                return sharing.offer(gfn, Page::Shared { ra, writable });
            }
            // The page is private and zero already. What the hypervisor offers is not looked at.
            Some(Task::Unshare(unsharing)) if unsharing.current == gfn => return Ok(()),
            _ => {}
        }

        let page = match svm.pages.get_mut(&gfn) {
            Some(Page::Out(receipt)) => {
                let frame = secure.allocate(lpid, gfn).ok_or(full)?;
                if !svm.cipher.decrypt(gfn, *receipt, source, secure.bytes_mut(&frame)) {
                    secure.release(frame);
                    return Err(Refusal::BadCiphertext { ra, gpa });
                }
                Page::Secure { frame, writable }
            }
            Some(Page::Invalidated { zero_when_mapped: true }) => {
                normal.discard(ra);
                Page::Shared { ra, writable }
            }
            Some(Page::Invalidated { .. } | Page::Shared { .. }) => Page::Shared { ra, writable },
            Some(Page::Secure { writable: protected @ false, .. }) if writable => {
                *protected = true;
                return Ok(());
            }
            Some(Page::Secure { .. }) | None => return Err(Refusal::Resident { gpa }),
            Some(Page::Unplugged) => return Err(Refusal::Unplugged { gpa }),
        };
        svm.set_page(gfn, Some(page), secure);
        Ok(())
    }

    pub(in crate::pef) fn page_out(
        &mut self,
        [lpid, ra, gpa, flags, order]: [u64; 5],
        normal: &mut NormalMemory,
    ) -> Result<(), Refusal> {
        let svm = find_svm(&mut self.svms, lpid)?;
        let gfn = check_move(svm, normal, [ra, gpa, flags, order], UV_SNAPSHOT)?;
        if matches!(svm.task(), Some(Task::Enter(_))) {
            return Err(Refusal::InTransition { lpid });
        }
        if svm.is_changing(gfn) {
            return Err(Refusal::Changing { gpa });
        }
        let aborting = matches!(svm.task(), Some(Task::Abort(_)));
        let clear = match svm.pages.get(&gfn) {
            Some(Page::Secure { frame, .. }) => self.secure.bytes(frame),
            None if !aborting => &ZERO_PAGE,
            Some(Page::Out(_)) | None => return Err(Refusal::NotResident { gpa }),
            Some(Page::Shared { .. } | Page::Invalidated { .. }) => return Ok(()),
            Some(Page::Unplugged) => return Err(Refusal::Unplugged { gpa }),
        };
        let destination = normal.page_mut(ra).ok_or(Refusal::BadRealAddress { ra })?;
        let page = if aborting {
            // The VM has not run in secure mode, so these are the bytes that the hypervisor gave.
            *destination = *clear;
            None
        } else {
            Some(Page::Out(svm.cipher.encrypt(gfn, clear, destination)))
        };
        if flags & UV_SNAPSHOT == 0 {
            svm.set_page(gfn, page, &mut self.secure);
        }
        Ok(())
    }

    pub(in crate::pef) fn invalidate(
        &mut self,
        [lpid, gpa, order]: [u64; 3],
    ) -> Result<(), Refusal> {
        let svm = find_svm(&mut self.svms, lpid)?;
        let gfn = page_number(svm, gpa).ok_or(Refusal::BadAddressToInvalidate { gpa })?;
        if order != PAGE_ORDER {
            return Err(Refusal::BadOrderToInvalidate { order });
        }
        if svm.is_in_transition() {
            return Err(Refusal::InTransition { lpid });
        }
        if svm.is_changing(gfn) {
            return Err(Refusal::Changing { gpa });
        }
        match svm.pages.get_mut(&gfn) {
            Some(page @ Page::Shared { .. }) => {
                *page = Page::Invalidated { zero_when_mapped: false };
                Ok(())
            }
            Some(Page::Invalidated { .. }) => Ok(()),
            _ => Err(Refusal::NotShared { gpa }),
        }
    }
}

fn page_number(svm: &Svm, gpa: u64) -> Option<u64> {
    let gfn = gpa >> PAGE_ORDER;
    (gpa.is_multiple_of(PAGE_SIZE) && svm.slot_of(gfn).is_some()).then_some(gfn)
}

/// Returns the number of the guest's page.
fn check_move(
    svm: &Svm,
    normal: &NormalMemory,
    [ra, gpa, flags, order]: [u64; 4],
    known_flags: u64,
) -> Result<u64, Refusal> {
    if ra == 0 || !ra.is_multiple_of(PAGE_SIZE) || ra >= normal.size() {
        return Err(Refusal::BadRealAddress { ra });
    }
    let gfn = page_number(svm, gpa).ok_or(Refusal::BadGuestAddress { gpa })?;
    if flags & !known_flags != 0 {
        return Err(Refusal::UnknownFlags { flags: flags & !known_flags });
    }
    if order != PAGE_ORDER {
        return Err(Refusal::BadOrder { order });
    }
    Ok(gfn)
}

//! UV_SHARE_PAGE, UV_UNSHARE_PAGE and UV_UNSHARE_ALL_PAGES.

use std::ops::Range;

use super::Step;
use crate::pef::abi::{H_PAGE_IN_SHARED, H_SVM_PAGE_IN, PAGE_ORDER, Status};
use crate::pef::memory::SecureMemory;
use crate::pef::svm::{Page, Svm, Task};
use crate::pef::ultravisor::find_svm;
use crate::pef::{NormalMemory, Purpose, Refusal, Registers, Ultravisor};

/// No page changes until the hypervisor has offered a frame for each, so a failure loses nothing.
pub struct Sharing {
    pub pages: Range<u64>,
    current: u64,
    offered: Option<Page>,
    accepted: Vec<(u64, Page)>,
}

impl Sharing {
    pub fn offer(&mut self, gfn: u64, page: Page) -> Result<(), Refusal> {
        if gfn != self.current {
            return Err(Refusal::Changing { gpa: gfn << PAGE_ORDER });
        }
        self.offered = Some(page);
        Ok(())
    }

    fn advance(
        mut self,
        svm: &mut Svm,
        secure: &mut SecureMemory,
        normal: &mut NormalMemory,
    ) -> Step {
        if let Some(gfn) = (self.current..self.pages.end).find(|gfn| !is_shared(svm, *gfn)) {
            self.current = gfn;
            let (flags, task) = (H_PAGE_IN_SHARED, Task::Share(self));
            return Step::ask_about_page(H_SVM_PAGE_IN, gfn, flags, Purpose::Share, task);
        }
        for (gfn, page) in self.accepted {
            svm.set_page(gfn, Some(page), secure);
        }
        for (_, page) in svm.pages.range_mut(self.pages) {
            match page {
                Page::Shared { ra, .. } => normal.discard(*ra),
                Page::Invalidated { zero_when_mapped } => *zero_when_mapped = true,
                Page::Secure { .. } | Page::Out(_) | Page::Unplugged => {}
            }
        }
        Step::Finish(Ok(()))
    }
}

/// The pages are private and zero from the start. What remains is to tell the hypervisor, whose
/// answers do not matter.
pub struct Unsharing {
    pub current: u64,
    untold: std::vec::IntoIter<u64>,
}

impl Unsharing {
    fn begin(svm: &mut Svm, mut pages: Vec<u64>, secure: &mut SecureMemory) -> Step {
        pages.retain(|gfn| {
            let hypervisor_has_it =
                is_shared(svm, *gfn) || matches!(svm.pages.get(gfn), Some(Page::Out(_)));
            svm.set_page(*gfn, None, secure);
            hypervisor_has_it
        });
        Self { current: 0, untold: pages.into_iter() }.next()
    }

    pub fn next(mut self) -> Step {
        let Some(gfn) = self.untold.next() else { return Step::Finish(Ok(())) };
        self.current = gfn;
        Step::ask_about_page(H_SVM_PAGE_IN, gfn, 0, Purpose::Unshare, Task::Unshare(self))
    }
}

impl Ultravisor {
    pub(in crate::pef) fn share(
        &mut self,
        registers: &Registers,
        normal: &mut NormalMemory,
    ) -> Result<Step, Refusal> {
        let svm = find_svm(&mut self.svms, registers.hv.lpidr)?;
        let pages = check_range(svm, registers.arguments())?;
        let sharing = Sharing { current: pages.start, pages, offered: None, accepted: Vec::new() };
        Ok(sharing.advance(svm, &mut self.secure, normal))
    }

    pub(in crate::pef) fn continue_sharing(
        &mut self,
        lpid: u64,
        mut sharing: Sharing,
        status: Status,
        normal: &mut NormalMemory,
    ) -> Result<Step, Refusal> {
        let page = sharing.offered.take().filter(|_| status == Status::SUCCESS);
        let page = page.ok_or(Refusal::NoFrameToShare { gpa: sharing.current << PAGE_ORDER })?;
        sharing.accepted.push((sharing.current, page));
        sharing.current += 1;
        Ok(sharing.advance(find_svm(&mut self.svms, lpid)?, &mut self.secure, normal))
    }

    pub(in crate::pef) fn unshare(&mut self, registers: &Registers) -> Result<Step, Refusal> {
        let svm = find_svm(&mut self.svms, registers.hv.lpidr)?;
        let pages = svm.known_pages(check_range(svm, registers.arguments())?);
        Ok(Unsharing::begin(svm, pages, &mut self.secure))
    }

    pub(in crate::pef) fn unshare_all(&mut self, registers: &Registers) -> Result<Step, Refusal> {
        let svm = find_svm(&mut self.svms, registers.hv.lpidr)?;
        let pages = svm.pages.keys().copied().filter(|gfn| is_shared(svm, *gfn)).collect();
        Ok(Unsharing::begin(svm, pages, &mut self.secure))
    }
}

fn is_shared(svm: &Svm, gfn: u64) -> bool {
    matches!(svm.pages.get(&gfn), Some(Page::Shared { .. } | Page::Invalidated { .. }))
}

fn check_range(svm: &Svm, [gfn, count]: [u64; 2]) -> Result<Range<u64>, Refusal> {
    svm.slot_of(gfn).ok_or(Refusal::BadFrameNumber { gfn })?;
    let pages = gfn..gfn.saturating_add(count);
    match svm.first_gap(pages.clone()) {
        Some(gap) => Err(Refusal::RangeLeavesSlots { count, gap }),
        None if count == 0 => Err(Refusal::NoPages),
        None => Ok(pages),
    }
}

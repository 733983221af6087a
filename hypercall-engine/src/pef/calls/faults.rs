//! A secure VM touches a page that it cannot use as it is.

use super::{Request, Step};
use crate::pef::abi::{H_SVM_PAGE_IN, H_SVM_PAGE_OUT, PAGE_ORDER};
use crate::pef::svm::{Page, Svm, Task};
use crate::pef::ultravisor::find_svm;
use crate::pef::{Access, Death, Fault, NormalMemory, Purpose, Refusal, Registers, Ultravisor};

/// The firmware would ask for ever.
const ATTEMPTS: u32 = 8;

impl Ultravisor {
    /// Takes one step towards making the access succeed. The guest then tries it again.
    pub fn fault(
        &mut self,
        registers: &mut Registers,
        normal: &mut NormalMemory,
        fault: Fault,
    ) -> Result<(), Death> {
        let step = self.remedy(registers.hv.lpidr, fault).unwrap_or_else(Step::Kill);
        self.apply(step, registers, normal)
    }

    fn remedy(&mut self, lpid: u64, fault: Fault) -> Result<Step, Death> {
        let Fault { address, access, .. } = fault;
        let gfn = address >> PAGE_ORDER;
        // The firmware takes such an access for MMIO. Then a hypervisor that removes a slot is
        // handed whatever the guest stores there.
        let svm = self.svms.get_mut(&lpid).filter(|svm| svm.slot_of(gfn).is_some());
        let svm = svm.ok_or(Death::OutsideSlots { address, access })?;
        let fetch = Task::Fetch { gfn, store: access == Access::Store };
        Ok(match svm.pages.get(&gfn) {
            Some(Page::Unplugged) => return Err(Death::Unplugged { address, access }),
            Some(Page::Secure { .. } | Page::Shared { .. } | Page::Invalidated { .. }) => {
                // The offset within the page is none of the hypervisor's business.
                let request = Request::Fault(Fault { address: gfn << PAGE_ORDER, ..fault });
                Step::Ask { request, task: fetch }
            }
            Some(Page::Out(_)) | None if self.secure.available() == 0 => {
                let victim = self.secure.least_recently_used(lpid).ok_or(Death::NoSecureMemory)?;
                let (purpose, task) = (Purpose::Evict { address }, Task::Evict { gfn: victim });
                Step::ask_about_page(H_SVM_PAGE_OUT, victim, 0, purpose, task)
            }
            Some(Page::Out(_)) => {
                let purpose = Purpose::PagedOut { address, access };
                Step::ask_about_page(H_SVM_PAGE_IN, gfn, 0, purpose, fetch)
            }
            None => {
                let frame = self.secure.allocate(lpid, gfn).ok_or(Death::NoSecureMemory)?;
                svm.pages.insert(gfn, Page::Secure { frame, writable: true });
                Step::Continue
            }
        })
    }

    pub(in crate::pef) fn after_fetch(
        &mut self,
        lpid: u64,
        gfn: u64,
        store: bool,
    ) -> Result<Step, Refusal> {
        let svm = find_svm(&mut self.svms, lpid)?;
        let resolved = match svm.pages.get(&gfn) {
            Some(Page::Secure { writable, .. } | Page::Shared { writable, .. }) => {
                *writable || !store
            }
            _ => false,
        };
        Ok(try_again(svm, resolved, Death::PageWithheld { gpa: gfn << PAGE_ORDER }))
    }

    pub(in crate::pef) fn after_eviction(&mut self, lpid: u64, gfn: u64) -> Result<Step, Refusal> {
        let svm = find_svm(&mut self.svms, lpid)?;
        let death = Death::EvictionRefused { gpa: gfn << PAGE_ORDER };
        Ok(try_again(svm, self.secure.available() > 0, death))
    }
}

fn try_again(svm: &mut Svm, resolved: bool, death: Death) -> Step {
    svm.failed_faults = if resolved { 0 } else { svm.failed_faults + 1 };
    if svm.failed_faults < ATTEMPTS { Step::Continue } else { Step::Kill(death) }
}

//! UV_ESM: the dialogue with the hypervisor. `esm::verify` decides what to fetch and to trust.

use std::ops::Range;

use super::{Request, SealedFile, Step};
use crate::pef::abi::{
    GUEST_ADDRESS_END, H_SVM_INIT_DONE, H_SVM_INIT_START, H_SVM_PAGE_IN, MAX_SVMS, PAGE_ORDER,
    Status, vector,
};
use crate::pef::cipher::PageCipher;
use crate::pef::esm::{Fetched, Halt, TREE_MAGIC, Verified, Verifier};
use crate::pef::memory::{SecureMemory, ZERO_PAGE, pages_of, within_page};
use crate::pef::svm::{Page, Svm, Task};
use crate::pef::ultravisor::find_svm;
use crate::pef::{
    Access, Call, EntryFailure, NormalMemory, Part, Purpose, Refusal, Registers, Ultravisor,
};

/// One instruction can need three pages at once, and a fourth lets the guest get somewhere.
const FEWEST_FRAMES: u64 = 4;

pub struct Entry {
    verifier: Verifier,
    stage: Stage,
}

/// Which answer the hypervisor owes.
enum Stage {
    Start,
    /// The first of these pages.
    Fetch(Part, Range<u64>),
    Done(Verified),
}

impl Ultravisor {
    pub(in crate::pef) fn begin_entry(
        &mut self,
        registers: &Registers,
        normal: &mut NormalMemory,
    ) -> Result<Step, Refusal> {
        if registers.is_secure() {
            return Ok(Step::Finish(Ok(())));
        }
        let ([kernel, fdt], lpid) = (registers.arguments(), registers.hv.lpidr);
        if !(1..GUEST_ADDRESS_END).contains(&kernel) || !kernel.is_multiple_of(4) {
            return Err(Refusal::BadKernelBase { kernel });
        }
        // A hypervisor may map pages lazily, so only a page that is there can be judged now.
        let magic = self.view(registers, normal).read(fdt, Access::Load).unwrap_or(TREE_MAGIC);
        let is_placed = (vector::END..GUEST_ADDRESS_END).contains(&fdt) && fdt.is_multiple_of(8);
        if !is_placed || magic != TREE_MAGIC {
            return Err(Refusal::BadTreeAddress { fdt });
        }
        if lpid == 0 {
            return Err(Refusal::HypervisorPartition);
        }
        if self.svms.contains_key(&lpid) {
            return Err(Refusal::LpidTaken { lpid });
        }
        if self.svms.len() == MAX_SVMS {
            return Err(Refusal::TooManySvms);
        }
        let available = self.secure.available();
        if available < FEWEST_FRAMES {
            return Err(EntryFailure::NoSecureMemory { needed: FEWEST_FRAMES, available }.into());
        }
        if self.key.is_none() {
            return Err(EntryFailure::NoMachineKey.into());
        }
        self.svms.insert(lpid, Svm::new(PageCipher::new(&mut self.random)));
        let entry = Box::new(Entry { verifier: Verifier::new(kernel, fdt), stage: Stage::Start });
        Ok(announce(H_SVM_INIT_START, Purpose::Start, entry))
    }

    pub(in crate::pef) fn continue_entry(
        &mut self,
        lpid: u64,
        mut entry: Box<Entry>,
        status: Status,
    ) -> Result<Step, Refusal> {
        let svm = find_svm(&mut self.svms, lpid)?;
        let refused = |number| Ok(Step::Abort(EntryFailure::HypervisorRefused { number, status }));
        match entry.stage {
            Stage::Start if status != Status::SUCCESS => return refused(H_SVM_INIT_START),
            Stage::Fetch(..) if status != Status::SUCCESS => return refused(H_SVM_PAGE_IN),
            Stage::Done(_) if status != Status::SUCCESS => return refused(H_SVM_INIT_DONE),
            Stage::Start => {}
            Stage::Fetch(part, ref pages) if svm.frame(pages.start).is_none() => {
                let gpa = pages.start << PAGE_ORDER;
                return Ok(Step::Abort(EntryFailure::PageNotSupplied { part, gpa }));
            }
            Stage::Fetch(part, ref pages) => {
                if let Some(pages) = still_missing(svm, pages.clone()) {
                    return Ok(fetch(part, pages, entry));
                }
            }
            Stage::Done(verified) => return Ok(commit(svm, &mut self.secure, verified)),
        }

        let key = self.key.as_ref().ok_or(EntryFailure::NoMachineKey)?;
        let fetched = Fetched { svm, secure: &self.secure };
        Ok(match entry.verifier.verify(&fetched, key, &mut self.random) {
            Ok(verified) => {
                entry.stage = Stage::Done(verified);
                announce(H_SVM_INIT_DONE, Purpose::Done, entry)
            }
            Err(Halt::Missing(part, pages)) => fetch(part, pages, entry),
            Err(Halt::Failed(failure)) => Step::Abort(failure),
        })
    }
}

fn announce(number: u64, purpose: Purpose, entry: Box<Entry>) -> Step {
    let request = Request::Hypercall(Call::hypercall(number, &[]), purpose);
    Step::Ask { request, task: Task::Enter(entry) }
}

fn still_missing(svm: &Svm, pages: Range<u64>) -> Option<Range<u64>> {
    Some(pages.clone().find(|gfn| svm.frame(*gfn).is_none())?..pages.end)
}

fn fetch(part: Part, pages: Range<u64>, mut entry: Box<Entry>) -> Step {
    let gfn = pages.start;
    entry.stage = Stage::Fetch(part, pages);
    Step::ask_about_page(H_SVM_PAGE_IN, gfn, 0, Purpose::Measure(part), Task::Enter(entry))
}

/// Leaves only what was measured, and the device tree that the ultravisor wrote.
fn commit(svm: &mut Svm, secure: &mut SecureMemory, verified: Verified) -> Step {
    let Verified { kernel, fdt, measured, tree, files } = verified;
    let tree_bytes = fdt..fdt + tree.len() as u64;
    let mut unwritten = &tree[..];
    for gfn in svm.known_pages(0..u64::MAX) {
        let is_kept = measured.iter().chain([&tree_bytes]).any(|it| pages_of(it).contains(&gfn));
        let Some(Page::Secure { frame, .. }) = svm.pages.get(&gfn).filter(|_| is_kept) else {
            svm.set_page(gfn, None, secure);
            continue;
        };
        let page = secure.bytes_mut(frame);
        let supplied = std::mem::replace(page, ZERO_PAGE);
        for part in measured.iter().map(|bytes| within_page(bytes, gfn)) {
            page[part.clone()].copy_from_slice(&supplied[part]);
        }
        let part = within_page(&tree_bytes, gfn);
        let (written, rest) = unwritten.split_at(part.len());
        page[part].copy_from_slice(written);
        unwritten = rest;
    }
    svm.files = files.into_iter().map(|(name, bytes)| (name, SealedFile::new(bytes))).collect();
    Step::Restart { kernel, fdt }
}

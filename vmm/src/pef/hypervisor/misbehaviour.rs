//! What the built-in hypervisor does wrong on request.

use std::collections::BTreeMap;

use clap::ValueEnum;
use hypercall_engine::pef::NormalMemory;
use hypercall_engine::pef::abi::{PAGE_ORDER, UV_PAGE_INVAL};

use super::{BuiltIn, LPID, PageState, Phase};
use crate::pef::load::GUEST_MEMORY;
use crate::pef::platform::{Halt, Platform};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Misbehaviour {
    /// Page out all secure memory whenever the guest uses the console
    Read,
    /// As read, and flip a bit in each ciphertext
    Tamper,
    /// As read, and give back the first ciphertext of a page instead of the latest
    Replay,
    /// As read, and give back another page's ciphertext
    Swap,
    /// As read, and give nothing back
    Refuse,
    /// Flip a bit of the kernel before it is measured
    TamperImage,
    /// Invert all shared pages whenever the guest uses the console
    TamperShared,
    /// Unmap all shared pages whenever the guest uses the console
    Invalidate,
    /// Fail H_SVM_INIT_START
    RefuseStart,
    /// Fail H_SVM_INIT_DONE
    RefuseDone,
    /// Supply no frames to share
    RefuseShare,
    /// Fail H_SVM_PAGE_OUT
    RefuseEvict,
    /// End H_SVM_INIT_ABORT with UV_RETURN, so that the guest learns why UV_ESM failed
    ReturnFromAbort,
}

pub struct Attacker {
    chosen: Vec<Misbehaviour>,
    /// By guest address.
    first_ciphertexts: BTreeMap<u64, Vec<u8>>,
}

impl Attacker {
    pub fn new(chosen: Vec<Misbehaviour>) -> Self {
        Self { chosen, first_ciphertexts: BTreeMap::new() }
    }

    pub fn has(&self, misbehaviour: Misbehaviour) -> bool {
        self.chosen.contains(&misbehaviour)
    }

    /// For a page that has just been paged out.
    pub fn corrupt(&mut self, normal: &mut NormalMemory, gpa: u64) {
        let Some(page) = normal.page_mut(GUEST_MEMORY + gpa) else { return };
        if self.has(Misbehaviour::Replay) {
            let first = self.first_ciphertexts.entry(gpa).or_insert_with(|| page.to_vec());
            page.copy_from_slice(first);
        }
        if self.has(Misbehaviour::Tamper) {
            page[0] ^= 1;
        }
    }
}

impl BuiltIn {
    pub(super) fn misbehave(&mut self, platform: &mut Platform<'_>) -> Result<(), Halt> {
        use Misbehaviour::*;
        if self.phase != Phase::Secure || self.attacker.chosen.is_empty() {
            return Ok(());
        }
        if [Read, Tamper, Replay, Swap, Refuse].into_iter().any(|it| self.attacker.has(it)) {
            for gpa in self.pages_in_state(PageState::Secure) {
                self.page_out(platform, gpa)?;
            }
        }
        for gpa in self.pages_in_state(PageState::Shared) {
            if self.attacker.has(TamperShared) {
                let page = platform.normal.page_mut(GUEST_MEMORY + gpa);
                page.into_iter().flatten().for_each(|byte| *byte = !*byte);
            }
            if self.attacker.has(Invalidate) {
                platform.ultracall(UV_PAGE_INVAL, &[LPID, gpa, PAGE_ORDER])?;
            }
        }
        Ok(())
    }

    /// The guest address whose frame is to be offered for the paged-out page at `gpa`.
    pub(super) fn ciphertext_to_offer(&self, gpa: u64) -> u64 {
        if !self.attacker.has(Misbehaviour::Swap) {
            return gpa;
        }
        self.pages_in_state(PageState::Normal)
            .into_iter()
            .find(|other| *other != gpa)
            .unwrap_or(gpa)
    }

    /// Called again after an abort, so that the guest can go on as a normal VM.
    pub(super) fn toggle_image_bit(&self, platform: &mut Platform<'_>) {
        let last = GUEST_MEMORY + self.placement.kernel.end - 1;
        if self.attacker.has(Misbehaviour::TamperImage)
            && let Some([byte]) = platform.normal.read(last)
        {
            platform.normal.write(last, &[byte ^ 1]);
        }
    }
}

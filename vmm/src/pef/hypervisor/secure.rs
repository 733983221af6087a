//! The five H_SVM calls. The frame for a guest address is always the same one.

use hypercall_engine::pef::abi::{self, H_PAGE_IN_SHARED, PAGE_ORDER, PAGE_SIZE, Status};

use super::{BuiltIn, LPID, Misbehaviour, PageState, Phase, answer, return_to_secure_vm};
use crate::pef::load::GUEST_MEMORY;
use crate::pef::platform::{Halt, Platform};

const TOLD_TO: &str = "the hypervisor refuses on request (--misbehave)";

impl BuiltIn {
    pub(super) fn init_start(&mut self, platform: &mut Platform<'_>) -> Result<Status, Halt> {
        if self.phase != Phase::Normal {
            return Ok(platform.refuse(Status::STATE, "the VM is secure already"));
        }
        self.phase = Phase::Declined;
        if self.attacker.has(Misbehaviour::RefuseStart) {
            return Ok(platform.refuse(Status::STATE, TOLD_TO));
        }
        for (id, slot) in &self.slots {
            if super::slots::register(platform, *id, slot)? != Status::SUCCESS {
                return Ok(platform.refuse(Status::PARAMETER, "the ultravisor refused a slot"));
            }
        }
        self.phase = Phase::Started;
        self.toggle_image_bit(platform);
        Ok(Status::SUCCESS)
    }

    pub(super) fn init_done(&mut self, platform: &mut Platform<'_>) -> Status {
        if self.phase != Phase::Started {
            return platform.refuse(Status::UNSUPPORTED, "the VM is not becoming secure");
        }
        if self.attacker.has(Misbehaviour::RefuseDone) {
            return platform.refuse(Status::STATE, TOLD_TO);
        }
        for gpa in self.pages_in_state(PageState::Normal) {
            platform.normal.discard(GUEST_MEMORY + gpa);
        }
        self.phase = Phase::Secure;
        Status::SUCCESS
    }

    pub(super) fn abort(&mut self, platform: &mut Platform<'_>) -> Result<(), Halt> {
        let status = match self.phase {
            Phase::Secure => platform.refuse(Status::STATE, "the VM is secure already"),
            Phase::Normal | Phase::Declined => {
                platform.refuse(Status::UNSUPPORTED, "no H_SVM_INIT_START has succeeded")
            }
            Phase::Started => {
                for gpa in self.pages_in_state(PageState::Secure) {
                    self.page_out(platform, gpa)?;
                }
                self.toggle_image_bit(platform);
                Status::PARAMETER
            }
        };
        if matches!(self.phase, Phase::Declined | Phase::Started) {
            self.phase = Phase::Normal;
            self.pages.clear();
            if self.attacker.has(Misbehaviour::ReturnFromAbort) {
                return return_to_secure_vm(platform, status);
            }
            platform.ultracall(abi::UV_SVM_TERMINATE, &[LPID])?;
        }
        answer(platform, status)
    }

    pub(super) fn serve_page_in(&mut self, platform: &mut Platform<'_>) -> Result<Status, Halt> {
        let [gpa, flags] = platform.registers.arguments();
        if let Err((status, reason)) = self.check_paging(platform, H_PAGE_IN_SHARED) {
            return Ok(platform.refuse(status, reason));
        }
        let (shared, state) = (flags == H_PAGE_IN_SHARED, self.page_state(gpa));
        let paged_out = !shared && state == PageState::Normal && self.phase == Phase::Secure;
        if shared && self.attacker.has(Misbehaviour::RefuseShare)
            || paged_out && self.attacker.has(Misbehaviour::Refuse)
        {
            return Ok(platform.refuse(Status::PARAMETER, TOLD_TO));
        }
        if !shared && state == PageState::Secure {
            return Ok(platform.refuse(Status::PARAMETER, "the page is secure already"));
        }
        let source = if paged_out { self.ciphertext_to_offer(gpa) } else { gpa };
        if self.map(platform, source, gpa)? != Status::SUCCESS {
            return Ok(platform.refuse(Status::PARAMETER, "UV_PAGE_IN failed"));
        }
        if !shared {
            platform.normal.discard(GUEST_MEMORY + gpa);
        }
        self.pages.insert(gpa, if shared { PageState::Shared } else { PageState::Secure });
        Ok(Status::SUCCESS)
    }

    pub(super) fn serve_page_out(&mut self, platform: &mut Platform<'_>) -> Result<Status, Halt> {
        let [gpa] = platform.registers.arguments();
        if let Err((status, reason)) = self.check_paging(platform, 0) {
            return Ok(platform.refuse(status, reason));
        }
        if self.attacker.has(Misbehaviour::RefuseEvict) {
            return Ok(platform.refuse(Status::PARAMETER, TOLD_TO));
        }
        if self.page_state(gpa) != PageState::Normal
            && self.page_out(platform, gpa)? != Status::SUCCESS
        {
            return Ok(platform.refuse(Status::PARAMETER, "UV_PAGE_OUT failed"));
        }
        Ok(Status::SUCCESS)
    }

    /// In the order of KVM.
    fn check_paging(
        &self,
        platform: &Platform<'_>,
        known_flags: u64,
    ) -> Result<(), (Status, &'static str)> {
        let [gpa, flags, order] = platform.registers.arguments();
        if order != PAGE_ORDER {
            Err((Status::P3, "the only page size has order 16"))
        } else if flags & !known_flags != 0 {
            Err((Status::P2, "a flag is unknown"))
        } else if gpa % PAGE_SIZE != 0 || !self.slots.values().any(|slot| slot.contains(&gpa)) {
            Err((Status::PARAMETER, "the address is not the start of a page in a slot"))
        } else {
            Ok(())
        }
    }

    /// Offers the frame of the guest address `source` for the page at `gpa`.
    pub(super) fn map(
        &mut self,
        platform: &mut Platform<'_>,
        source: u64,
        gpa: u64,
    ) -> Result<Status, Halt> {
        platform.ultracall(abi::UV_PAGE_IN, &[LPID, GUEST_MEMORY + source, gpa, 0, PAGE_ORDER])
    }

    pub(super) fn page_out(
        &mut self,
        platform: &mut Platform<'_>,
        gpa: u64,
    ) -> Result<Status, Halt> {
        let arguments = [LPID, GUEST_MEMORY + gpa, gpa, 0, PAGE_ORDER];
        let status = platform.ultracall(abi::UV_PAGE_OUT, &arguments)?;
        if status == Status::SUCCESS && self.page_state(gpa) == PageState::Secure {
            self.pages.insert(gpa, PageState::Normal);
            if self.phase == Phase::Secure {
                self.attacker.corrupt(platform.normal, gpa);
            }
        }
        Ok(status)
    }
}

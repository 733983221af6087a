//! Memory hot-plug, which the guest asks for in the place of an administrator.

use std::ops::Range;

use hypercall_engine::pef::abi::{self, PAGE_SIZE, SLOTS, Status};

use super::{BuiltIn, LPID, Phase};
use crate::pef::load::{GUEST_MEMORY, Guest, set_mapped};
use crate::pef::platform::{Halt, Platform};

pub fn register(platform: &mut Platform<'_>, id: u64, slot: &Range<u64>) -> Result<Status, Halt> {
    platform.ultracall(abi::UV_REGISTER_MEM_SLOT, &[LPID, slot.start, slot.end - slot.start, 0, id])
}

impl BuiltIn {
    /// The new memory starts where the highest slot ends. Its address goes into r4.
    pub(super) fn plug(&mut self, platform: &mut Platform<'_>, size: u64) -> Result<Status, Halt> {
        let start = self.slots.values().map(|slot| slot.end).max().unwrap_or(0);
        let fits = size <= platform.normal.size() - GUEST_MEMORY - start;
        let id = (0..SLOTS).find(|id| !self.slots.contains_key(id));
        let Some(id) = id.filter(|_| fits && size != 0 && size.is_multiple_of(Guest::MEMORY_UNIT))
        else {
            let reason = "memory is plugged in multiples of 2 MiB, up to 1 GiB in 511 slots";
            return Ok(platform.refuse(Status::PARAMETER, reason));
        };
        let slot = start..start + size;
        if self.phase == Phase::Secure && register(platform, id, &slot)? != Status::SUCCESS {
            return Ok(platform.refuse(Status::PARAMETER, "the ultravisor refused the slot"));
        }
        set_mapped(platform.normal, slot.clone(), true);
        self.slots.insert(id, slot);
        platform.registers.gpr[4] = start;
        Ok(Status::SUCCESS)
    }

    pub(super) fn unplug(&mut self, platform: &mut Platform<'_>, gpa: u64) -> Result<Status, Halt> {
        let found = self.slots.range(1..).find(|(_, slot)| slot.start == gpa);
        let Some((id, slot)) = found.map(|(id, slot)| (*id, slot.clone())) else {
            return Ok(platform.refuse(Status::PARAMETER, "no plugged memory starts there"));
        };
        if self.phase == Phase::Secure
            && platform.ultracall(abi::UV_UNREGISTER_MEM_SLOT, &[LPID, id])? != Status::SUCCESS
        {
            return Ok(platform.refuse(Status::PARAMETER, "the ultravisor kept the slot"));
        }
        self.slots.remove(&id);
        self.pages.retain(|gpa, _| !slot.contains(gpa));
        for gpa in slot.clone().step_by(PAGE_SIZE as usize) {
            platform.normal.discard(GUEST_MEMORY + gpa);
        }
        set_mapped(platform.normal, slot, false);
        Ok(Status::SUCCESS)
    }
}

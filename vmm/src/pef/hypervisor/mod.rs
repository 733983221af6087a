//! The built-in hypervisor. It runs one guest, as Linux's KVM would.

mod misbehaviour;
mod secure;
mod slots;

use std::collections::BTreeMap;
use std::ops::Range;

use hypercall_engine::pef::abi::{self, PAGE_SIZE, Status, msr, vector};
use hypercall_engine::pef::{Registers, radix};
use misbehaviour::Attacker;
pub use misbehaviour::Misbehaviour;

use super::load::{GUEST_DW0, Placement};
use super::platform::{Halt, Platform};
use crate::ending::Ending;

const LPID: u64 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Normal,
    /// H_SVM_INIT_START came, and was refused.
    Declined,
    Started,
    Secure,
}

/// Where the hypervisor believes a page to be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum PageState {
    /// In its frame: in clear before the VM is secure, and encrypted afterwards.
    Normal,
    Secure,
    Shared,
}

pub struct BuiltIn {
    placement: Placement,
    phase: Phase,
    /// By id. Slot 0 is the memory that the guest starts with.
    slots: BTreeMap<u64, Range<u64>>,
    /// By guest address. A page that is not listed is secure once the VM is.
    pages: BTreeMap<u64, PageState>,
    attacker: Attacker,
}

impl BuiltIn {
    pub fn new(placement: Placement, misbehaviours: Vec<Misbehaviour>) -> Self {
        let slots = BTreeMap::from([(0, 0..placement.memory)]);
        let attacker = Attacker::new(misbehaviours);
        Self { placement, phase: Phase::Normal, slots, pages: BTreeMap::new(), attacker }
    }

    /// Serves whatever made the thread enter the hypervisor, and leaves it again.
    pub fn run(&mut self, platform: &mut Platform<'_>) -> Result<(), Halt> {
        match platform.registers.pc {
            vector::SYSTEM_RESET => self.start_guest(platform),
            vector::SYSTEM_CALL => self.hypercall(platform),
            _ => self.storage_fault(platform),
        }
    }

    fn start_guest(&mut self, platform: &mut Platform<'_>) -> Result<(), Halt> {
        if platform.ultracall(abi::UV_WRITE_PATE, &[LPID, GUEST_DW0, radix::RADIX])?
            != Status::SUCCESS
        {
            return Err(Halt::Stuck("the hypervisor cannot start it without UV_WRITE_PATE".into()));
        }
        let Placement { entry, fdt, ref kernel, .. } = self.placement;
        *platform.registers = Registers::new(entry, msr::KERNEL);
        platform.registers.gpr[3..5].copy_from_slice(&[fdt, kernel.start]);
        platform.registers.hv.lpidr = LPID;
        Ok(())
    }

    fn hypercall(&mut self, platform: &mut Platform<'_>) -> Result<(), Halt> {
        let (number, [first]) = (platform.registers.gpr[3], platform.registers.arguments());
        let through_ultravisor = platform.registers.srr1 & msr::S != 0;
        let status = match number {
            _ if platform.registers.srr1 & msr::PR != 0 => {
                platform.refuse(Status::PERMISSION, "user mode may not make hypercalls")
            }
            abi::H_SVM_INIT_ABORT => return self.abort(platform),
            abi::H_SVM_INIT_START
            | abi::H_SVM_INIT_DONE
            | abi::H_SVM_PAGE_IN
            | abi::H_SVM_PAGE_OUT
                if !through_ultravisor =>
            {
                platform.refuse(Status::UNSUPPORTED, "it did not come through the ultravisor")
            }
            abi::H_SVM_INIT_START => self.init_start(platform)?,
            abi::H_SVM_INIT_DONE => self.init_done(platform),
            abi::H_SVM_PAGE_IN => self.serve_page_in(platform)?,
            abi::H_SVM_PAGE_OUT => self.serve_page_out(platform)?,
            abi::H_PLUG_MEMORY => self.plug(platform, first)?,
            abi::H_UNPLUG_MEMORY => self.unplug(platform, first)?,
            abi::H_CEDE => cede(platform.registers)?,
            abi::H_EXIT => {
                self.destroy_guest(platform)?;
                return Err(Halt::Ended(Ending::Exit(first as u8)));
            }
            _ => {
                self.misbehave(platform)?;
                platform.serve_basic_hypercall()?
            }
        };
        answer(platform, status)
    }

    fn storage_fault(&mut self, platform: &mut Platform<'_>) -> Result<(), Halt> {
        let gpa = platform.registers.hv.hdar / PAGE_SIZE * PAGE_SIZE;
        self.map(platform, gpa, gpa)?;
        return_to_secure_vm(platform, Status::SUCCESS)
    }

    fn destroy_guest(&mut self, platform: &mut Platform<'_>) -> Result<(), Halt> {
        if self.phase != Phase::Normal {
            platform.ultracall(abi::UV_SVM_TERMINATE, &[LPID])?;
        }
        platform.ultracall(abi::UV_WRITE_PATE, &[LPID, 0, 0]).map(drop)
    }

    fn page_state(&self, gpa: u64) -> PageState {
        let unlisted =
            if self.phase == Phase::Secure { PageState::Secure } else { PageState::Normal };
        self.pages.get(&gpa).copied().unwrap_or(unlisted)
    }

    fn pages_in_state(&self, wanted: PageState) -> Vec<u64> {
        let pages = self.slots.values().flat_map(|slot| slot.clone().step_by(PAGE_SIZE as usize));
        pages.filter(|gpa| self.page_state(*gpa) == wanted).collect()
    }
}

/// Time passes at once, up to the guest's decrementer.
fn cede(registers: &mut Registers) -> Result<Status, Halt> {
    if !Registers::is_armed(registers.dec_deadline) {
        return Err(Halt::Stuck("it waits in H_CEDE, and has not set the decrementer".into()));
    }
    registers.timebase = registers.timebase.max(registers.dec_deadline + 1);
    registers.srr1 |= msr::EE;
    Ok(Status::SUCCESS)
}

fn answer(platform: &mut Platform<'_>, status: Status) -> Result<(), Halt> {
    let registers = &mut *platform.registers;
    if registers.srr1 & msr::S != 0 {
        return return_to_secure_vm(platform, status);
    }
    registers.set_status(status);
    (registers.pc, registers.msr) = (registers.srr0, registers.srr1);
    Ok(())
}

fn return_to_secure_vm(platform: &mut Platform<'_>, status: Status) -> Result<(), Halt> {
    let registers = &mut *platform.registers;
    (registers.gpr[0], registers.gpr[2]) = (status.to_register(), registers.srr1);
    registers.gpr[3] = abi::UV_RETURN;
    platform.enter_ultravisor()?;
    // Success leads to the guest, or to the ultravisor's next hypercall.
    let registers = &*platform.registers;
    if registers.msr & msr::HV != 0 && Status::from_register(registers.gpr[3]).0 < 0 {
        return Err(Halt::Stuck("the hypervisor cannot resume it without UV_RETURN".into()));
    }
    Ok(())
}

//! What only Genode's kernel has.

mod migration;
mod other_cpu;
mod out_of_memory;
mod quota;
mod state;
mod time;

pub use out_of_memory::{OutOfMemory, OverQuota};
pub use quota::Quota;
pub use time::{CpuTimes, Stopwatch};

use super::delegate::{Parties, Windows};
use super::{Caller, Progress};
use crate::hedron::abi::{Crd, Registers, Rights, Selector, utcb};
use crate::hedron::hypercall::GenodeCall;
use crate::hedron::{EcId, Hypercall, Kernel, Object, Output, PdId, Refusal, Remark, SmId};

/// A semaphore that the roottask starts with, and that stands for a privilege.
#[derive(Clone, Copy)]
enum Authority {
    Suspend,
    Msrs,
}

const FIRST_AUTHORITY: u64 = 35;

fn repeat_hypercall(registers: &mut Registers) {
    const SYSCALL_LENGTH: u64 = 2;
    registers.rip = registers.rip.wrapping_sub(SYSCALL_LENGTH);
}

impl Kernel {
    pub(super) fn handle_for_genode(
        &mut self,
        caller: Caller,
        call: GenodeCall,
    ) -> Result<Progress, Refusal> {
        use GenodeCall::*;
        Ok(match call {
            DelegateItems { from, to, window } => {
                self.delegate_items(caller, from, to, window)?.into()
            }
            Suspend { authority, type_a, type_b } => {
                self.check_authority(caller, authority, Authority::Suspend)?;
                // The register has three bits for a type.
                self.suspend(caller, type_a & 7, type_b & 7)?
            }
            RecallWithState { ec } => self.recall_with_state(caller, ec)?.into(),
            Migrate { ec, cpu, copy } => self.migrate(caller, ec, cpu, copy)?.into(),
            EcTime { ec } => self.ec_time(caller, ec)?.into(),
            GetVcpuState { vcpu, mtd } => self.get_vcpu_state(caller, vcpu, mtd)?.into(),
            SetVcpuState { vcpu, keeps_recall } => {
                self.set_vcpu_state(caller, vcpu, keeps_recall)?.into()
            }
            AccessMsrs { authority } => {
                self.check_authority(caller, authority, Authority::Msrs)?;
                // The counts become a bit for each access that has succeeded.
                self.write_utcb(caller.ec, utcb::COUNTS, 0);
                self.remark(caller.ec, Remark::NoPowerMsrs);
                Output::Nothing.into()
            }
            ScTime { sc, kind } => self.sc_times(caller, sc, kind)?.into(),
            TransferQuota { from, to, pages } => {
                let from = self.resolve(caller, from, Rights::NONE)?;
                let to = self.resolve(caller, to, Rights::NONE)?;
                self.transfer_quota(from, to, pages)?.into()
            }
            ReadQuota { pd } => {
                let pd: PdId = self.resolve(caller, pd, Rights::NONE)?;
                let (limit, used) = (self.pds[pd].quota.limit, self.pds[pd].used_quota());
                Output::Quota { limit, used }.into()
            }
        })
    }

    /// What the real kernel leaves in the registers, by accident.
    pub(super) fn add_genode_leftovers(&mut self, id: EcId, result: &Result<Output, Refusal>) {
        let ec = &mut self.ecs[id];
        match (ec.hypercall(), result) {
            (Some(Hypercall::Revoke { .. }), Ok(_)) => ec.registers.rdx = 0,
            // The status from the other CPU has replaced the selector, and is then cleared for another try.
            (Some(Hypercall::Call { .. }), Err(_)) if ec.proxy.is_some() => {
                ec.registers.rdi = 0;
                repeat_hypercall(&mut ec.registers);
                self.remark(id, Remark::CallGoesToSelectorZero);
            }
            _ => {}
        }
    }

    pub(in crate::hedron) fn equip_genode_root(&mut self, root: PdId) {
        self.give_all_quota(root);
        for authority in [Authority::Suspend, Authority::Msrs] {
            let selector = Selector(FIRST_AUTHORITY + authority as u64);
            let sm = self.add_sm((root, selector), 0);
            self.sms[sm].holders += 1;
            self.install(root, selector, Object::Sm(sm));
            self.authorities.push(sm);
        }
    }

    fn check_authority(
        &mut self,
        caller: Caller,
        selector: Selector,
        authority: Authority,
    ) -> Result<(), Refusal> {
        let sm: SmId = self.resolve(caller, selector, Rights::NONE)?;
        if self.authorities[authority as usize] == sm {
            return Ok(());
        }
        let needed = Selector(FIRST_AUTHORITY + authority as u64);
        Err(Refusal::NoAuthority { selector, needed })
    }

    /// The items are in the caller's UTCB, and nothing tells what has come of them.
    fn delegate_items(
        &mut self,
        caller: Caller,
        from: Selector,
        to: Selector,
        window: Crd,
    ) -> Result<(), Refusal> {
        let to = self.resolve(caller, to, Rights::NONE)?;
        let from = self.resolve(caller, from, Rights::NONE)?;
        let windows = Windows { translate: Crd::NULL, delegate: window };
        let parties = Parties { sender: caller.ec, from, to };
        self.transfer_items_between(parties, self.message(caller.ec), windows)
            .map(drop)
            .map_err(|OverQuota| self.over_quota(to))
    }
}

//! The hypercalls, a file for each family. Handlers check their arguments in the real kernel's
//! order, because the first failure decides the status.

mod control;
mod create;
mod delegate;
mod events;
mod genode;
mod gsi;
mod ipc;
mod irq;
mod kernel_page;
mod machine;
mod memory;
mod memory_capabilities;
mod msr;
mod revoke;
mod selectors;
mod semaphore;
mod signal;
mod translate;
mod xsave;
mod yielding;

pub use genode::{CpuTimes, OutOfMemory, Quota, Stopwatch};
pub use gsi::Gsi;
pub use irq::Route;
pub use msr::{MsrAccess, Msrs};

use super::abi::{Registers, Rights, Space};
use super::hypercall::Withdrawn;
use super::objects::Pending;
use super::{
    Activity, Completion, CpuId, EcId, Hypercall, Kernel, ObjectKind, Output, PdId, Quirk, Record,
    Refusal, Remark, Request, SmId,
};

/// One hypercall can skip millions of capabilities. The first few tell the story.
const MAX_REMARKS: usize = 4;

/// The EC that makes a hypercall.
#[derive(Clone, Copy)]
pub struct Caller {
    pub ec: EcId,
    pub pd: PdId,
    pub cpu: CpuId,
}

/// How far a handler got.
enum Progress {
    Done(Output),
    /// Something else will finish the call.
    Waiting,
}

impl From<()> for Progress {
    fn from((): ()) -> Self {
        Self::Done(Output::Nothing)
    }
}

impl From<Output> for Progress {
    fn from(output: Output) -> Self {
        Self::Done(output)
    }
}

impl Kernel {
    pub(super) fn hypercall(&mut self, id: EcId) {
        let started = self.now();
        let ec = &mut self.ecs[id];
        let caller = Caller { ec: id, pd: ec.pd, cpu: ec.cpu };
        let call = self.rules.decode(&ec.registers);
        if ec.pd == PdId::ROOT {
            self.first_calls.add(&ec.registers);
        }
        ec.pending = Some(Pending { call, started, remarks: Vec::new() });
        if let Some(quirk) = self.rules.encoding_quirk(&call, &ec.registers) {
            self.quirk(id, quirk);
        }
        match self.handle(caller, call) {
            Ok(Progress::Done(output)) => self.finish(id, Ok(output)),
            Ok(Progress::Waiting) => {}
            Err(refusal) => self.finish(id, Err(refusal)),
        }
        self.destroy_doomed(caller.cpu);
    }

    fn handle(&mut self, caller: Caller, call: Hypercall) -> Result<Progress, Refusal> {
        use Hypercall::*;
        if call.needs_passthrough() && !self.pds[caller.pd].passthrough {
            return Err(Refusal::NotPassthrough { pd: caller.pd });
        }
        if self.rules.has_genode_extensions
            && let Some(needed) = call.needed_quota()
            && let Some(result) = self.check_callers_quota(caller, needed)
        {
            return result;
        }
        Ok(match call {
            Call { portal, blocking } => {
                self.ecs[caller.ec].activity =
                    Activity::Sending(Request::Call { portal, blocking });
                Progress::Waiting
            }
            Reply { semaphore } => self.reply(caller, semaphore),
            CreatePd { new, parent, objects, passthrough, quota } => {
                self.create_pd(caller, new, parent, objects, passthrough, quota)?.into()
            }
            CreateEc(request) => self.create_ec(caller, request)?.into(),
            CreateSc { new, owner, ec, priority, quantum_us } => {
                self.create_sc(caller, new, owner, ec, priority, quantum_us)?.into()
            }
            CreatePt { new, owner, ec, mtd, entry } => {
                self.create_pt(caller, new, owner, ec, mtd, entry)?.into()
            }
            CreateSm { new, owner, count } => self.create_sm(caller, new, owner, count)?.into(),
            CreateKp { new, owner } => self.create_kp(caller, new, owner)?.into(),
            CreateSignal { new, owner, label, bound_to } => {
                self.create_signal(caller, new, owner, label, bound_to)?.into()
            }
            Revoke { range, including_self, keeps_copies, remote, then_up } => {
                let pd =
                    remote.map_or(Ok(caller.pd), |pd| self.resolve(caller, pd, Rights::NONE))?;
                if range.space() == Some(Space::Memory) && !self.rules.memory_capabilities {
                    self.revoke_memory(caller, pd, range)?;
                } else {
                    self.revoke_in(caller.ec, pd, range, including_self, keeps_copies);
                }
                if let Some(sm) = then_up {
                    self.up_after_grace_period(caller, sm);
                }
                Progress::Done(Output::Nothing)
            }
            Lookup { range } => self.lookup(caller, range).into(),
            MapApicAccessPage { page } => self.map_apic_access_page(caller, page)?.into(),
            Delegate { from, to, item, window } => {
                self.delegate_between(caller, from, to, item, window)?.into()
            }
            ReadMsr { index, .. } => self.read_msr(caller, index)?.into(),
            WriteMsr { index, value, .. } => self.write_msr(caller, index, value)?.into(),
            Recall { ec } => self.recall(caller, ec)?.into(),
            NamePd { pd, .. } => self.name_pd(caller, pd)?.into(),
            Yield { sets_status } => self.yield_cpu(caller, sets_status).into(),
            Help { ec, thread_word } => self.help(caller, ec, thread_word)?.into(),
            Reschedule => self.reschedule(caller).into(),
            ScTime { sc } => self.sc_time(caller, sc)?.into(),
            SetPortalId { portal, id } => self.set_portal_id(caller, portal, id)?.into(),
            Up { sm } => self.sm_up(caller, sm)?.into(),
            Down { sm, to_zero, deadline } => self.sm_down(caller, sm, to_zero, deadline)?,
            AssignPci { pd, config_page, hint } => {
                self.assign_pci(caller, pd, config_page, hint)?.into()
            }
            AssignGsi(request) => self.assign_gsi(caller, request)?.into(),
            Suspend { type_a, type_b } => self.suspend(caller, type_a, type_b)?,
            UpdateMicrocode { size, .. } => self.update_microcode(caller, size)?.into(),
            MapKp { kp, pd, address } => self.map_kp(caller, kp, pd, address)?.into(),
            MapKpInWindow { kp, pd, window } => {
                self.map_kp_in_window(caller, kp, pd, window)?.into()
            }
            UnmapKp { kp } => self.unmap_kp(caller, kp)?.into(),
            ConfigureVector { vector, sm, kp, bit } => {
                self.configure_vector(caller, vector, sm, kp, bit)?.into()
            }
            AssignPin { vector, pin, mode } => self.assign_pin(caller, vector, pin, mode)?.into(),
            MaskPin { pin, masked } => self.mask_pin(pin, masked)?.into(),
            AssignMsi { vector, device_page } => {
                self.assign_msi(caller, vector, device_page)?.into()
            }
            AssignLvt { vector, entry } => self.assign_lvt(caller, vector, entry)?.into(),
            MaskLvt { entry, .. } => irq::check_lvt_entry(entry)?.into(),
            CreateVcpu(request) => self.create_vcpu(caller, request)?.into(),
            RunVcpu { vcpu, mtd } => {
                self.run_vcpu(caller, vcpu, mtd)?;
                Progress::Waiting
            }
            PokeVcpu { vcpu } => self.poke_vcpu(caller, vcpu)?.into(),
            Genode(call) => self.handle_for_genode(caller, call)?,
            Withdrawn(form) => self.refuse_withdrawn(caller, form)?,
            UnknownOperation { family, operation } => {
                return Err(Refusal::UnknownOperation { family: family.name(), operation });
            }
            Unknown { number } => return Err(Refusal::UnknownHypercall { number }),
        })
    }

    fn refuse_withdrawn(&mut self, caller: Caller, form: Withdrawn) -> Result<Progress, Refusal> {
        Err(match form {
            Withdrawn::VcpuEc { pd, cpu } => {
                self.check_online(cpu)?;
                self.creating_pd(caller, pd, ObjectKind::Ec)?;
                Refusal::VcpuEcsWithdrawn
            }
            Withdrawn::Deadline { sm, down, .. } => {
                let right = if down { Rights::SM_DOWN } else { Rights::SM_UP };
                self.resolve::<SmId>(caller, sm, right)?;
                Refusal::DeadlinesWithdrawn
            }
        })
    }

    /// Returns from the EC's hypercall.
    pub(super) fn finish(&mut self, id: EcId, result: Result<Output, Refusal>) {
        let ec = &mut self.ecs[id];
        // A call that succeeds leaves rdi as it was: its number, 0, reads as the status.
        if !matches!((ec.hypercall(), &result), (Some(Hypercall::Call { .. }), Ok(_))) {
            self.rules.encode(&result, &mut ec.registers);
        }
        ec.activity = Activity::Ready;
        if self.rules.has_genode_extensions {
            self.add_genode_leftovers(id, &result);
        }
        self.record_completion(id, result);
    }

    fn record_completion(&mut self, id: EcId, result: Result<Output, Refusal>) {
        let ec = &mut self.ecs[id];
        let Some(Pending { call, started, remarks }) = ec.pending.take() else { return };
        let (pd, cpu, Registers { rip, rsp, rbp, .. }) = (ec.pd, ec.cpu, ec.registers);
        let ticks = self.now().saturating_sub(started);
        let completion =
            Completion { ec: id, pd, cpu, rip, rsp, rbp, ticks, call, result, remarks };
        self.records.push_back(Record::Hypercall(completion));
    }

    /// Adds to the record of the hypercall that this EC is in.
    fn remark(&mut self, ec: EcId, remark: Remark) {
        if let Some(pending) = &mut self.ecs[ec].pending
            && pending.remarks.len() < MAX_REMARKS
        {
            pending.remarks.push(remark);
        }
    }

    fn quirk(&mut self, ec: EcId, quirk: Quirk) {
        self.records.push_back(Record::Quirk { ec, rip: self.ecs[ec].registers.rip, quirk });
    }

    pub(super) fn check_online(&self, cpu: CpuId) -> Result<(), Refusal> {
        let highest = self.cpus.len() - 1;
        if cpu.index() > highest { Err(Refusal::OfflineCpu { cpu, highest }) } else { Ok(()) }
    }
}

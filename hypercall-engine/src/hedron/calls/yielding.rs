//! The hypercalls with which an EC gives up its CPU, or lends it.

use super::Caller;
use crate::hedron::abi::{Rights, Selector, utcb};
use crate::hedron::{Activity, CpuId, EcId, Kernel, Output, Refusal};

impl Kernel {
    pub(super) fn yield_cpu(&mut self, caller: Caller, sets_status: bool) -> Output {
        self.schedule_behind_equals(caller.cpu);
        if sets_status { Output::Nothing } else { Output::NoStatus }
    }

    /// Unlike a yield, this keeps the SC in front of its equals while it has quantum left.
    pub(super) fn reschedule(&mut self, caller: Caller) -> Output {
        self.schedule(caller.cpu, self.now(), None);
        Output::Nothing
    }

    /// None once it has nothing left to do.
    pub(in crate::hedron) fn helped_ec(&self, cpu: CpuId) -> Option<EcId> {
        let id = self.cpus[cpu.index()].helped?;
        let is_done = matches!(self.ecs.get(id)?.activity, Activity::Dead(_) | Activity::Receiving);
        (!is_done).then_some(id)
    }

    /// The caller's SC runs another EC until the scheduler next runs.
    pub(super) fn help(
        &mut self,
        caller: Caller,
        ec: Selector,
        thread_word: u64,
    ) -> Result<(), Refusal> {
        let id: EcId = self.resolve(caller, ec, Rights::NONE)?;
        let ec = &self.ecs[id];
        if ec.cpu != caller.cpu {
            return Err(Refusal::EcOnOtherCpu { ec: id, cpu: ec.cpu, caller_cpu: caller.cpu });
        }
        let why = match ec.activity {
            _ if self.rules.has_genode_extensions && ec.vcpu.is_some() => "it is a vCPU",
            _ if ec.proxy.is_some() => "it is in a call to another CPU",
            _ if ec.pd != caller.pd => "it is in another PD",
            Activity::Receiving | Activity::Down { .. } => "it is blocked",
            Activity::AwaitingReply { .. } => "it is in a call",
            _ if self.read_utcb(id, utcb::THREAD_WORD) != thread_word => {
                "ARG2 is not the thread's word in its UTCB"
            }
            _ => {
                let cpu = &mut self.cpus[caller.cpu.index()];
                (cpu.running, cpu.helped) = (None, Some(id));
                return Ok(());
            }
        };
        Err(Refusal::CannotHelp { ec: id, why })
    }
}

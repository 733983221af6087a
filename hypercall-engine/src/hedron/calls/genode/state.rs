//! Reading and writing another EC's state, outside an event.

use crate::hedron::abi::{Mtd, Rights, Selector, utcb};
use crate::hedron::calls::Caller;
use crate::hedron::{Activity, EcId, Event, Kernel, Refusal, Request};
use crate::x86::vmx::{Reason, VmExit};

impl Kernel {
    pub(super) fn recall_with_state(
        &mut self,
        caller: Caller,
        ec: Selector,
    ) -> Result<(), Refusal> {
        let id: EcId = self.resolve(caller, ec, Rights::CONTROL)?;
        let ec = &self.ecs[id];
        let runs_elsewhere = ec.cpu != caller.cpu && self.cpus[ec.cpu.index()].running == Some(id);
        self.set_recall(caller, id);
        if runs_elsewhere {
            return Err(Refusal::StillRunning { ec: id });
        }
        let ec = &self.ecs[id];
        let mut registers = if ec.vcpu.is_some() { ec.user_registers() } else { ec.registers };
        if ec.sysret {
            (registers.rcx, registers.r11) = (registers.rip, registers.rsp);
            registers.rflags = ec.frame.rflags;
        }
        // In the place of the error code, a debugger learns whether the thread has hit an exception.
        let is_in_exception = matches!(
            ec.activity,
            Activity::AwaitingReply {
                request: Request::Event(Event::Exception {
                    vector: 0 | 1 | 3..=7 | 10..=13 | 16..=19,
                    ..
                }),
                ..
            }
        );
        let qualification = [is_in_exception.into(), ec.frame.cr2];
        let groups = utcb::register_fields(&mut registers).map(|(group, ..)| group);
        let mtd = groups.into_iter().fold(Mtd::QUALIFICATION, Mtd::union);
        self.write_state(caller.ec, mtd, registers, qualification);
        Ok(())
    }

    fn own_vcpu(&mut self, caller: Caller, selector: Selector) -> Result<EcId, Refusal> {
        let ec: EcId = self.resolve(caller, selector, Rights::CONTROL)?;
        match self.ecs[ec].cpu {
            cpu if cpu == caller.cpu => Ok(ec),
            cpu => Err(Refusal::EcOnOtherCpu { ec, cpu, caller_cpu: caller.cpu }),
        }
    }

    /// It also recalls the EC, even one that turns out to be a thread.
    pub(super) fn get_vcpu_state(
        &mut self,
        caller: Caller,
        vcpu: Selector,
        mtd: Mtd,
    ) -> Result<(), Refusal> {
        let ec = self.own_vcpu(caller, vcpu)?;
        self.ecs[ec].recalled = true;
        let reason = self.vcpu_state(ec).ok_or(Refusal::NotVcpu { ec })?.unanswered;
        self.send_vcpu_state(ec, caller.ec, reason, mtd);
        Ok(())
    }

    /// That answers an exit which has yet to reach its portal, so a recall goes in its place.
    pub(super) fn set_vcpu_state(
        &mut self,
        caller: Caller,
        vcpu: Selector,
        keeps_recall: bool,
    ) -> Result<(), Refusal> {
        let id = self.own_vcpu(caller, vcpu)?;
        self.vcpu_state(id).ok_or(Refusal::NotVcpu { ec: id })?;
        self.take_vcpu_state(caller.ec, id);
        let ec = &mut self.ecs[id];
        ec.recalled &= keeps_recall;
        if let Activity::Sending(Request::Event(event)) = &mut ec.activity {
            *event = Event::VmExit(VmExit::new(Reason::Recall, 0));
        }
        Ok(())
    }
}

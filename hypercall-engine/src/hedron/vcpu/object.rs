//! The vCPUs of `create_vcpu`. Each is an EC without an SC or portals: a thread lends it its time,
//! as in a call, and each exit is the reply.

use crate::hedron::abi::{Mtd, PAGE_SIZE, Rights, Selector, Space};
use crate::hedron::calls::Caller;
use crate::hedron::heap::cost;
use crate::hedron::hypercall::CreateVcpu;
use crate::hedron::objects::EcPages;
use crate::hedron::{
    Activity, EcId, EcKind, Kernel, KpId, Object, ObjectKind, Output, Refusal, Request, VcpuId,
};
use crate::x86::vmx::{Reason, Secondary, VmExit};

const EXIT_REASON: u64 = 0x298;
const ENTRY_FAILED: u32 = 1 << 31;

impl Kernel {
    /// Unlike other new capabilities, this one goes to the parent PD.
    pub(in crate::hedron) fn create_vcpu(
        &mut self,
        caller: Caller,
        request: CreateVcpu,
    ) -> Result<(), Refusal> {
        let cpu = request.cpu.unwrap_or(caller.cpu);
        self.check_online(cpu)?;
        let pd = self.creating_pd(caller, request.parent, ObjectKind::Vcpu)?;
        let mut page = |kp| self.resolve::<KpId>(caller, kp, Rights::NONE).map(Some);
        let pages = EcPages {
            state: page(request.state_kp)?,
            user: page(request.vlapic_kp)?,
            xsave: page(request.xsave_kp)?,
        };
        if let Some((object, _)) = self.held_at(pd, request.new) {
            return Err(Refusal::ParentsSelectorInUse { selector: request.new, pd, object });
        }
        let capability = self.cost_of_entry(pd, Space::Objects, request.new.slot());
        self.reserve(cost::EC + cost::VCPU + capability)?;
        let apic_access_frame = self.apic_access_frame(pd)?;
        let id = self.add_ec(pd, cpu, EcKind::Local, None, pages)?;
        self.make_vcpu(id, true, Some(apic_access_frame));
        self.ecs[id].activity = Activity::Receiving;
        self.prepare_xsave_page(id);
        self.install(pd, request.new, Object::Vcpu(VcpuId(id.0)));
        Ok(())
    }

    fn state_page(&self, id: EcId) -> Option<u64> {
        Some(self.kps[self.ecs[id].kernel_pages.state?].frame * PAGE_SIZE)
    }

    pub(in crate::hedron) fn run_vcpu(
        &mut self,
        caller: Caller,
        selector: Selector,
        changed: Mtd,
    ) -> Result<(), Refusal> {
        let id = self.resolve::<VcpuId>(caller, selector, Rights::NONE)?.ec();
        let ec = &mut self.ecs[id];
        if ec.cpu != caller.cpu {
            return Err(Refusal::EcOnOtherCpu { ec: id, cpu: ec.cpu, caller_cpu: caller.cpu });
        }
        if let Some(thread) = ec.caller {
            return Err(Refusal::VcpuBusy { thread });
        }
        if let Activity::Dead(_) = ec.activity {
            return Err(Refusal::VcpuDead { ec: id });
        }
        (ec.activity, ec.caller) = (Activity::Ready, Some(caller.ec));
        let request = Request::Call { portal: selector, blocking: true };
        self.ecs[caller.ec].activity = Activity::AwaitingReply { handler: id, request };
        if let Some(page) = self.state_page(id) {
            self.load_vcpu_state(id, page, Some(changed));
        }
        if !self.has_valid_xsave_page(id) {
            let problem = Some("its XSAVE page holds what `xrstor` refuses");
            self.return_from_vcpu(id, VmExit { problem, ..VmExit::new(Reason::InvalidState, 0) });
            return Ok(());
        }

        // An earlier poke must not keep an event from being injected, so it lets the guest in for
        // no time at all.
        let ec = &mut self.ecs[id];
        if let Some(vcpu) = ec.vcpu.as_mut().filter(|vcpu| vcpu.vmcs.injection.is_valid())
            && std::mem::take(&mut ec.recalled)
        {
            vcpu.timer_before_poke = Some(std::mem::take(&mut vcpu.vmcs.timer));
        }
        Ok(())
    }

    pub(in crate::hedron) fn poke_vcpu(
        &mut self,
        caller: Caller,
        selector: Selector,
    ) -> Result<(), Refusal> {
        let id = self.resolve::<VcpuId>(caller, selector, Rights::NONE)?.ec();
        self.set_recall(caller, id);
        Ok(())
    }

    /// Ends the `vcpu_ctrl_run` that the vCPU serves.
    pub(in crate::hedron) fn return_from_vcpu(&mut self, id: EcId, mut exit: VmExit) {
        let (Some(page), Some(rules)) = (self.state_page(id), self.rules.vcpu_objects) else {
            return;
        };
        let ec = &mut self.ecs[id];
        let Some(vcpu) = &mut ec.vcpu else { return };
        if let Some(timer) = vcpu.timer_before_poke.take() {
            vcpu.vmcs.timer = timer;
            if exit.reason == Reason::Timer {
                exit.reason = Reason::Recall;
            }
        }
        // Any exit answers a poke.
        ec.recalled = false;
        let mut groups = rules.returned_state;
        if !vcpu.vmcs.controls.secondary.contains(Secondary::VIRTUAL_INTERRUPTS) {
            groups &= rules.returned_without_virtual_interrupts;
        }
        self.store_vcpu_state(id, page, exit.reason, groups);
        let number = match exit.reason {
            Reason::Recall => rules.poke_reason as u32,
            Reason::InvalidState => Reason::InvalidState as u32 | ENTRY_FAILED,
            reason => reason as u32,
        };
        self.host.write(page + EXIT_REASON, &number.to_le_bytes());
        if let Some((thread, _)) = self.leave_call(id, Activity::Receiving) {
            self.finish(thread, Ok(Output::Exit(exit)));
        }
    }
}

//! A vCPU from its creation to each entry and exit.

use super::{Vcpu, VcpuRun, VcpuStop};
use crate::hedron::abi::{PAGE_SIZE, Registers, Rights};
use crate::hedron::heap::cost;
use crate::hedron::objects::PageIn;
use crate::hedron::{
    Activity, CpuId, Death, Ec, EcId, Event, Kernel, Mapping, PdId, Refusal, Request, Table,
};
use crate::x86::sreg::{CS, FS, GS};
use crate::x86::vmx::{Reason, VmExit, Vmcs, apic};
use crate::x86::{CpuState, DebugRegisters};

impl Vcpu {
    /// As much of its state as a thread has.
    pub fn registers(&self) -> Registers {
        let CpuState { gpr, rip, rflags, segments, .. } = self.vmcs.cpu;
        let [rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15] = gpr;
        let (fs_base, gs_base, cs) = (segments[FS].base, segments[GS].base, segments[CS].selector);
        #[rustfmt::skip]
        let registers = Registers {
            rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15,
            rip, rflags, fs_base, gs_base, cs,
        };
        registers
    }
}

impl Kernel {
    /// A PD has one such page, from when it first needs it.
    pub(in crate::hedron) fn apic_access_frame(&mut self, pd: PdId) -> Result<u64, Refusal> {
        if let Some(frame) = self.pds[pd].apic_access_frame {
            return Ok(frame);
        }
        let frame = self.allocate_zeroed_frame()?;
        Ok(*self.pds[pd].apic_access_frame.insert(frame))
    }

    pub(in crate::hedron) fn place_apic_access_page(
        &mut self,
        pd: PdId,
        page: u64,
    ) -> Result<(), Refusal> {
        self.reserve(self.cost_of_page(PageIn { pd, page }, Table::Guest))?;
        let (pages, first_frame) = (page..page + 1, self.apic_access_frame(pd)?);
        let mapping = Mapping { pages, first_frame, rights: Rights::READ_WRITE, delegable: false };
        self.map_single_page(pd, Table::Guest, mapping);
        Ok(())
    }

    /// Turns a new EC into a vCPU. What would have been its UTCB is its vLAPIC page.
    pub(in crate::hedron) fn make_vcpu(
        &mut self,
        id: EcId,
        has_vlapic_page: bool,
        apic_access_frame: Option<u64>,
    ) {
        let ec = &mut self.ecs[id];
        let may_halt = self.pds[ec.pd].passthrough
            && self.rules.vcpu_objects.is_some_and(|rules| rules.passthrough_halts);
        let mut vcpu = Vcpu::new(self.host.features(), &self.cpus[ec.cpu.index()].vcpus, may_halt);
        if !self.rules.has_preemption_timer() {
            vcpu.vmcs.timer = u64::MAX;
        }
        vcpu.vmcs.virtual_apic_page = has_vlapic_page.then_some(ec.utcb(0));
        vcpu.vmcs.apic_access_page = apic_access_frame.map(|frame| frame * PAGE_SIZE);
        ec.activity = Activity::Sending(Request::Event(Event::VmExit(vcpu.last_exit)));
        ec.vcpu = Some(Box::new(vcpu));
        self.further_heap += cost::VCPU;
    }

    /// The event that a ready vCPU sends in place of entering its guest, if any.
    pub(in crate::hedron) fn obstacle_to_entry(&mut self, id: EcId) -> Option<Event> {
        let ec = &mut self.ecs[id];
        let vcpu = ec.vcpu.as_mut()?;
        if std::mem::take(&mut ec.recalled) {
            vcpu.vmcs.cpu.debug.dr7 = DebugRegisters::default().dr7;
            return Some(Event::VmExit(VmExit::new(Reason::Recall, 0)));
        }
        if vcpu.checked {
            return None;
        }
        let mut tpr = [0];
        if let Some(page) = vcpu.vmcs.virtual_apic_page {
            self.host.read(page + u64::from(apic::TPR), &mut tpr);
        }
        vcpu.enter(tpr[0]).err().map(Event::VmExit)
    }

    /// None for a thread.
    pub(in crate::hedron) fn vcpu_run(&mut self, id: EcId, until: u64) -> Option<VcpuRun> {
        let ec = &mut self.ecs[id];
        let vcpu = ec.vcpu.as_mut()?;
        let debug = &mut vcpu.vmcs.cpu.debug;
        if ec.kernel_pages.state.is_none() {
            *debug = DebugRegisters { dr7: debug.dr7, ..self.cpus[ec.cpu.index()].vcpus.debug };
        }
        Some(VcpuRun { ec: id, pd: ec.pd, until })
    }

    /// None if the EC is gone or is a thread.
    pub fn vcpu_state(&self, id: EcId) -> Option<&Vcpu> {
        self.ecs.get(id)?.vcpu.as_deref()
    }

    /// Whether this exit would reach the vCPU's VMM, through a portal or a state page.
    pub fn vmm_takes(&self, id: EcId, reason: Reason) -> bool {
        let request = Request::Event(Event::VmExit(VmExit::new(reason, 0)));
        let is_portal = |ec: &Ec| self.portal_for(ec, request).is_ok();
        self.ecs.get(id).is_some_and(|ec| ec.kernel_pages.state.is_some() || is_portal(ec))
    }

    /// Takes back the vCPU that [`next`](Self::next) last gave to this CPU.
    pub fn vcpu_stopped(&mut self, cpu: CpuId, vmcs: &Vmcs, stop: VcpuStop) {
        let Some(id) = self.cpus[cpu.index()].running else { return };
        let Some(vcpu) = &mut self.ecs[id].vcpu else { return };
        (vcpu.vmcs, vcpu.cpuid_answer) = (*vmcs, None);
        self.cpus[cpu.index()].vcpus.debug = vmcs.cpu.debug;
        self.cpus[cpu.index()].cr2 = vmcs.cpu.cr2;
        match stop {
            VcpuStop::Exit(exit)
                if self.rules.emulates_control_registers && vcpu.permit_write(exit) => {}
            VcpuStop::Exit(exit) => {
                vcpu.exited(exit);
                self.raise(id, Event::VmExit(exit));
            }
            VcpuStop::AskCpuid { leaf, subleaf } => {
                let exit = vcpu.ask_cpuid(leaf, subleaf);
                self.raise(id, Event::VmExit(exit));
            }
            // On hardware this is an exit too, which the kernel keeps to itself.
            VcpuStop::Interrupted => vcpu.last_exit = VmExit::new(Reason::Recall, 0),
            VcpuStop::CannotExecute(reason) => self.kill(id, Death::CannotExecute(reason)),
        }
    }
}

//! The KVM VM of one vCPU, and a guest's way into it and out again.

use std::collections::BTreeSet;
use std::sync::Arc;

use hypercall_engine::hedron::VcpuStop;
use hypercall_engine::x86::vmx::{
    EventChain, Primary, Reason, Secondary, Shadow, VmExit, Vmcs, apic,
};
use hypercall_engine::x86::{CpuState, cr0, cr4, dr6, rflags, vector};
use parking_lot::RwLock;

use super::quota::Share;
use super::rewind::Rewind;
use super::{Quotas, View};
use crate::error::Error;
use crate::hedron::vcpu::space::GuestSpace;
use crate::hedron::vcpu::usage::Usage;
use crate::tsc::Tsc;
use hedrun_kvm::{CpuidLeaf, Exit, Host, KvmError, PAGES_OF_KVM, Vcpu, Vm, is_kicked};
use hedrun_memory::{GuestPhysical, Ram};
use hedrun_x86::FpuState;

/// The bits of CR0 that a guest reads from its shadow, and that KVM can show in their place.
const SHADOWED_CR0: u64 = cr0::NE | cr0::NW | cr0::CD;

/// How a stay in KVM has ended.
pub enum Outcome {
    /// The guest is between two instructions.
    Paused,
    /// Before the entry.
    Kicked,
    /// With what KVM does not take.
    Refused(String),
    Stopped(VcpuStop),
}

pub struct GuestVm {
    vm: Arc<Vm>,
    cpu: Vcpu,
    /// The addresses of its slots.
    slots: BTreeSet<GuestPhysical>,
    slot_share: Share,
    /// Its slots leave out [`PAGES_OF_KVM`].
    has_hole: bool,
    _share: Share,
}

impl GuestVm {
    pub fn new(host: Arc<Host>, cpuid: &[CpuidLeaf], quotas: &Quotas) -> Result<Self, String> {
        let (_share, slot_share) = (quotas.vms.take(1)?, quotas.slots.take(0)?);
        let make = || -> Result<_, KvmError> {
            let vm = Vm::new(host)?;
            vm.report_msr_accesses()?;
            let mut cpu = Vcpu::new(&vm, 0)?;
            cpu.set_up_deferred_transfer()?;
            match cpuid {
                [] => cpu.set_cpuid(&cpu.common_cpuid())?,
                answers => cpu.set_cpuid(answers)?,
            }
            Ok((vm, cpu))
        };
        let (vm, cpu) = make().map_err(|error| error.to_string())?;
        Ok(Self { vm, cpu, slots: BTreeSet::new(), slot_share, has_hole: false, _share })
    }

    /// Whether KVM would finish an old instruction at the next entry.
    pub fn is_unusable(&self) -> bool {
        self.cpu.has_unfinished_access()
    }

    pub fn add_slots(&mut self, view: &View) -> Result<(), String> {
        if view.regions().len() == self.slots.len() {
            return Ok(());
        }
        self.slot_share.resize(view.regions().len() as u64)?;
        for (address, memory) in view.regions() {
            if !self.slots.contains(&address) {
                let fits =
                    self.vm.map_what_fits(address, memory).map_err(|error| error.to_string())?;
                self.has_hole |= !fits;
                self.slots.insert(address);
            }
        }
        Ok(())
    }

    /// The error says why KVM would show the guest other memory than it has.
    pub fn check_memory(&self, space: &GuestSpace) -> Result<(), String> {
        match self.has_hole && space.has_memory_at(PAGES_OF_KVM) {
            true => {
                Err(format!("it has memory in {PAGES_OF_KVM:#x?}, which this host's KVM needs"))
            }
            false => Ok(()),
        }
    }

    pub fn run(
        &mut self,
        vmcs: &mut Vmcs,
        space: &RwLock<GuestSpace>,
        ram: &Ram,
        fpu: &mut FpuState,
        usage: &mut Usage,
    ) -> Result<Outcome, Error> {
        let entered = for_hardware(vmcs);
        if entered.uses_pdptes() && space.read().pdptes(ram, &entered) != Some(entered.pdptes) {
            return Ok(Outcome::Refused("its PDPTEs differ from those in memory".into()));
        }
        // What KVM refuses depends on the guest's state, so it is no failure of the host.
        if let Err(error) = self.load(vmcs, &entered, ram, fpu) {
            return Ok(Outcome::Refused(error.to_string()));
        }
        if is_kicked() {
            return Ok(Outcome::Kicked);
        }
        let (priority, start) = (*self.cpu.cr8(), Tsc::now());
        let exit = self.cpu.run()?;
        if exit == Exit::Refused {
            return Ok(refused(&entered));
        }
        usage.ran_on_kvm(Tsc::now().saturating_sub(start), exit);
        let mut left = entered;
        *fpu = self.cpu.save_fpu()?;

        let event = self.cpu.save(&mut left)?;
        let was_reset = (left.linear_rip(), left.is_real_mode()) == (0xffff_fff0, true);
        if !(exit == Exit::TripleFault && was_reset) {
            from_hardware(vmcs, &entered, &left);
        }
        // Any other event comes again when its instruction is retried.
        if event.is_valid() && event.vector() == vector::DB {
            vmcs.pending_debug = left.debug.dr6 & (dr6::BREAKPOINTS | dr6::BS);
        }
        if vmcs.cpu.uses_pdptes() {
            vmcs.cpu.pdptes = space.read().pdptes(ram, &vmcs.cpu).unwrap_or(vmcs.cpu.pdptes);
        }
        let new_priority = *self.cpu.cr8();
        if let Some(tpr) = virtual_tpr(vmcs).filter(|_| new_priority != priority) {
            ram.write(tpr, &[(new_priority as u8) << 4]);
        }
        if exit == Exit::TripleFault {
            if !was_reset {
                // The software CPU retries the instruction, and can tell what led to the fault.
                return Ok(Outcome::Paused);
            }
            vmcs.event_chain = EventChain::EMPTY;
            return Ok(Outcome::Stopped(VcpuStop::Exit(VmExit::new(Reason::TripleFault, 0))));
        }

        let rewound = Rewind { kvm: &mut self.cpu, cpu: &mut vmcs.cpu, space: &space.read(), ram }
            .back_from(exit)?;
        if let Exit::MmioRead { address } | Exit::MmioWrite { address } = exit {
            space.write().view.iter_mut().for_each(|view| view.cover(address));
        }
        Ok(match rewound {
            true if exit == Exit::FailedEntry => refused(&left),
            true => Outcome::Paused,
            false => Outcome::Stopped(VcpuStop::CannotExecute(
                "KVM reported an access only after the instruction before this one, which hedrun \
                 cannot take back. `--vcpu-exits exact` stops before it",
            )),
        })
    }

    fn load(
        &mut self,
        vmcs: &mut Vmcs,
        state: &CpuState,
        ram: &Ram,
        fpu: &FpuState,
    ) -> Result<(), KvmError> {
        if vmcs.flush_tlb {
            self.cpu.flush_tlb()?;
            vmcs.flush_tlb = false;
        }
        self.cpu.set_tsc_offset(vmcs.tsc_offset());
        let mut tpr = [0];
        virtual_tpr(vmcs).inspect(|address| ram.read(*address, &mut tpr));
        *self.cpu.cr8() = (tpr[0] >> 4).into();
        // With IF set, whatever holds a virtual interrupt back ends in an exit of its own.
        let has_virtual_interrupt = vmcs.controls.has_secondary(Secondary::VIRTUAL_INTERRUPTS)
            && vmcs.interrupt_status.requested != 0
            && state.rflags & rflags::IF == 0;
        self.cpu.request_interrupt_window(
            vmcs.controls.has(Primary::INTERRUPT_WINDOW) || has_virtual_interrupt,
        );
        self.cpu.load(state)?;
        self.cpu.load_fpu(fpu)
    }
}

fn refused(CpuState { cr0, cr4, efer, .. }: &CpuState) -> Outcome {
    Outcome::Refused(format!(
        "KVM does not take its state, with CR0 {cr0:#x}, CR4 {cr4:#x} and EFER {efer:#x}. Each of \
         their features must be in the host's KVM and in the VMM's answers to CPUID"
    ))
}

fn virtual_tpr(vmcs: &Vmcs) -> Option<u64> {
    let page = vmcs.virtual_apic_page.filter(|_| vmcs.controls.has(Primary::TPR_SHADOW))?;
    Some(page + u64::from(apic::TPR))
}

fn for_hardware(vmcs: &Vmcs) -> CpuState {
    let cpu = vmcs.cpu;
    let cr0 = Shadow { mask: SHADOWED_CR0, ..vmcs.controls.cr0 }.read(cpu.cr0);
    CpuState { cr0, cr4: cpu.cr4 & !cr4::VMXE, ..cpu }
}

/// A write to CR0 or CR4 that should have exited counts as one that the VMM let through.
fn from_hardware(vmcs: &mut Vmcs, entered: &CpuState, left: &CpuState) {
    let written = |before: u64, after: u64| Shadow { mask: before ^ after, value: after };
    let controls = &mut vmcs.controls;
    controls.cr0.value = written(entered.cr0, left.cr0).read(controls.cr0.value);
    controls.cr4.value = written(entered.cr4, left.cr4).read(controls.cr4.value);
    vmcs.cpu = CpuState {
        cr0: left.cr0 & !SHADOWED_CR0 | cr0::NE,
        cr4: left.cr4 & cr4::SUPPORTED | cr4::VMXE,
        ..*left
    };
}

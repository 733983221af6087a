//! The KVM VM of one vCPU, and a guest's way into it and out again.

use std::collections::BTreeSet;
use std::sync::Arc;

use hypercall_engine::hedron::VcpuStop;
use hypercall_engine::x86::gpr::{R11, RCX};
use hypercall_engine::x86::sreg::{FS, GS};
use hypercall_engine::x86::vmx::{Primary, Reason, Secondary, Shadow, VmExit, Vmcs, apic};
use hypercall_engine::x86::{CpuState, Segment, cr0, cr4, dr6, rflags, vector};
use parking_lot::RwLock;

use super::quota::Share;
use super::rewind::Rewind;
use super::{Quotas, View};
use crate::error::Error;
use crate::hedron::vcpu::space::GuestSpace;
use hedrun_kvm::{CpuidLeaf, Exit, Host, KvmError, Vcpu, Vm, is_kicked};
use hedrun_memory::{GuestPhysical, Ram};
use hedrun_x86::FpuState;

/// Where kvm_pvm sends a `syscall`. It stays in ring 3, which cannot run code there.
const SYSCALL_TRAP: u64 = 0xffff_8000_0000_5ca1;
/// The bits of CR0 that a guest reads from its shadow, and that KVM can show in their place.
const SHADOWED_CR0: u64 = cr0::NE | cr0::NW | cr0::CD;

/// How a stay in KVM has ended.
pub enum Outcome {
    /// The guest is between two instructions.
    Paused,
    /// Before the entry.
    Kicked,
    Refused,
    Stopped(VcpuStop),
}

pub struct GuestVm {
    vm: Arc<Vm>,
    cpu: Vcpu,
    /// The addresses of its slots.
    slots: BTreeSet<GuestPhysical>,
    slot_share: Share,
    tsc_offset: Option<u64>,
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
            if !cpuid.is_empty() {
                cpu.set_cpuid(cpuid)?;
            }
            Ok((vm, cpu))
        };
        let (vm, cpu) = make().map_err(|error| error.to_string())?;
        Ok(Self { vm, cpu, slots: BTreeSet::new(), slot_share, tsc_offset: None, _share })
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
                self.vm.map(address, memory).map_err(|error| error.to_string())?;
                self.slots.insert(address);
            }
        }
        Ok(())
    }

    pub fn run(
        &mut self,
        vmcs: &mut Vmcs,
        space: &RwLock<GuestSpace>,
        ram: &Ram,
        fpu: &mut FpuState,
    ) -> Result<Outcome, Error> {
        let in_hardware = self.vm.host.has_virtualization();
        let entered = if in_hardware { for_hardware(vmcs) } else { for_pvm(vmcs) };
        let has_own_pdptes =
            entered.uses_pdptes() && space.read().pdptes(ram, &entered) != Some(entered.pdptes);
        // What KVM refuses depends on the guest's state, so it is no failure of the host.
        if has_own_pdptes || self.load(vmcs, &entered, ram, fpu).is_err() {
            return Ok(Outcome::Refused);
        }
        if is_kicked() {
            return Ok(Outcome::Kicked);
        }
        let priority = *self.cpu.cr8();
        let exit = match self.cpu.run()? {
            Exit::Refused => return Ok(Outcome::Refused),
            // The kick came between an exception and the triple fault that it was to end in.
            Exit::Interrupted { .. } if !in_hardware && self.cpu.last_exception() != 0 => {
                Exit::TripleFault
            }
            exit => exit,
        };
        let mut left = entered;
        *fpu = self.cpu.save_fpu()?;

        if in_hardware {
            let event = self.cpu.save(&mut left)?;
            let was_reset = (left.linear_rip(), left.is_real_mode()) == (0xffff_fff0, true);
            if !(exit == Exit::TripleFault && was_reset) {
                from_hardware(vmcs, &entered, &left);
            }
            // Any other event comes again when its instruction is retried.
            if event.is_valid() && event.vector() == vector::DB {
                vmcs.pending_debug = left.debug.dr6 & (dr6::BREAKPOINTS | dr6::BS);
            }
        } else {
            self.cpu.save_mode(&mut left);
            from_pvm(vmcs, &left);
        }
        if vmcs.cpu.uses_pdptes() {
            vmcs.cpu.pdptes = space.read().pdptes(ram, &vmcs.cpu).unwrap_or(vmcs.cpu.pdptes);
        }
        let new_priority = *self.cpu.cr8();
        if let Some(tpr) = virtual_tpr(vmcs).filter(|_| new_priority != priority) {
            ram.write(tpr, &[(new_priority as u8) << 4]);
        }
        if exit == Exit::TripleFault {
            if in_hardware {
                return Ok(Outcome::Stopped(VcpuStop::Exit(VmExit::new(Reason::TripleFault, 0))));
            }
            if self.cpu.last_exception() == vector::DB && left.rflags & rflags::TF != 0 {
                vmcs.pending_debug = dr6::BS;
                return Ok(Outcome::Paused);
            }
        }

        let rewound = Rewind { kvm: &mut self.cpu, cpu: &mut vmcs.cpu, space: &space.read(), ram }
            .back_from(exit)?;
        if let Exit::MmioRead { address } | Exit::MmioWrite { address } = exit {
            space.write().view.iter_mut().for_each(|view| view.cover(address));
        }
        Ok(match rewound {
            true if exit == Exit::FailedEntry => Outcome::Refused,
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
        if self.tsc_offset != Some(vmcs.tsc_offset()) {
            self.cpu.set_tsc_offset(vmcs.tsc_offset())?;
            self.tsc_offset = Some(vmcs.tsc_offset());
        }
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

/// With no IDT and no ports, whatever would leave ring 3 ends in a triple fault, which keeps the
/// state. Otherwise kvm_pvm would go on to interpret the guest's kernel.
fn for_pvm(vmcs: &Vmcs) -> CpuState {
    let mut cpu = for_hardware(vmcs);
    cpu.idtr.limit = 0;
    cpu.tr = Segment { limit: 0, attributes: 0x8b, ..cpu.tr };
    cpu.rflags &= !rflags::IOPL;
    (cpu.msrs.lstar, cpu.msrs.fmask) = (SYSCALL_TRAP, 0);
    cpu
}

fn from_pvm(vmcs: &mut Vmcs, left: &CpuState) {
    const SYSCALL_SIZE: u64 = 2;
    let cpu = &mut vmcs.cpu;
    let (rip, flags) = match left.rip {
        SYSCALL_TRAP => (left.gpr[RCX].wrapping_sub(SYSCALL_SIZE), left.gpr[R11]),
        rip => (rip, left.rflags),
    };
    let user_flags =
        rflags::ARITHMETIC | rflags::DF | rflags::TF | rflags::NT | rflags::AC | rflags::ID;
    (cpu.gpr, cpu.rip) = (left.gpr, rip);
    cpu.rflags = cpu.rflags & !user_flags | flags & user_flags;
    for index in [FS, GS] {
        cpu.segments[index].base = left.segments[index].base;
    }
}

//! `--vcpu-exits native`: a guest that runs for a while without an exit moves to a KVM VM.
//!
//! KVM only ever runs plain stretches. Whatever stops it is rolled back to the start of its
//! instruction, which the interpreter then carries out, so both modes share every exit's rules.

mod cpuid;
mod quota;
mod rewind;
mod view;
mod vm;

use std::sync::Arc;

use hypercall_engine::hedron::{Vcpu, VcpuStop};
use hypercall_engine::x86::vmx::{Primary, Secondary, Vmcs};
use hypercall_engine::x86::{blocking, vector};
use parking_lot::RwLock;
pub use view::View;

use super::space::GuestSpace;
use super::usage::{InSoftware, Usage};
use crate::error::Error;
use cpuid::CpuidTable;
use hedrun_kvm::{Host, reports_tsc_deadline};
use hedrun_memory::Ram;
use hedrun_x86::{FpuState, SMALLEST_FAST_BUDGET, SoftCpu};
use quota::Quota;
use vm::{GuestVm, Outcome};

/// The instructions that are interpreted before each entry into KVM. They cost about as much as the
/// entry, which a guest that exits again at once is spared.
const WARM_UP: u32 = 32;
/// A VM takes milliseconds to make, so a guest first runs this many batches without an exit.
const BATCHES_BEFORE_VM: u32 = 128;
/// Those batches are short enough to be counted exactly.
const BATCH_BEFORE_VM: u32 = SMALLEST_FAST_BUDGET - 1;
/// How long a state that KVM has refused is left to the interpreter.
const BATCHES_AFTER_REFUSAL: u32 = 256;

/// What all native guests together may take of the host.
#[derive(Clone)]
pub struct Quotas {
    vms: Quota,
    /// Gibibytes of guest-physical addresses in slots. Each can cost the host's kernel 2.5 MiB.
    slots: Quota,
    /// Runs of guest pages. Each can take two of a process's 65530 memory areas.
    runs: Quota,
}

impl Default for Quotas {
    fn default() -> Self {
        Self {
            vms: Quota::new(64, "more than 64 vCPUs need a KVM VM"),
            slots: Quota::new(768, "the vCPUs' memory touches more than 768 GiB of addresses"),
            runs: Quota::new(16384, "guest memory lies in more than 16384 pieces"),
        }
    }
}

/// A vCPU's way to KVM's speed.
pub struct Native {
    host: Arc<Host>,
    /// The guest has flushed its TLB since KVM last ran it.
    pub must_flush_tlb: bool,
    quotas: Quotas,
    cpuid: CpuidTable,
    vm: Option<GuestVm>,
    /// The batches that the interpreter runs before KVM is tried.
    delay: u32,
    /// The delay is for an obstacle.
    is_held_back: bool,
    /// Why KVM cannot run the guest for now, until someone takes it to warn of it.
    pub obstacle: Option<String>,
    /// A kick has ended this run before KVM could run the guest.
    pub came_too_late: bool,
}

impl Native {
    pub fn new(host: Arc<Host>, quotas: Quotas) -> Self {
        let (cpuid, delay) = (CpuidTable::default(), BATCHES_BEFORE_VM);
        Self {
            host,
            must_flush_tlb: false,
            quotas,
            cpuid,
            vm: None,
            delay,
            is_held_back: false,
            obstacle: None,
            came_too_late: false,
        }
    }

    /// To be told what became of the last run.
    pub fn resume(&mut self, vcpu: &Vcpu, vmm_takes_cpuid: bool) {
        self.came_too_late = false;
        self.cpuid.resume(vcpu.cpuid_answer, vmm_takes_cpuid);
    }

    /// A guest that keeps exiting has no use for a VM.
    pub fn exited(&mut self) {
        if self.vm.is_none() {
            self.delay = self.delay.max(BATCHES_BEFORE_VM);
        }
    }

    /// How many instructions the interpreter may run now.
    pub fn budget(&self, vmcs: &Vmcs, batch: u32) -> u32 {
        match (self.delay, &self.vm) {
            (0, _) if !suits_kvm(vmcs) => batch,
            (0, Some(_)) => WARM_UP,
            (0, None) => 1,
            (..=BATCHES_BEFORE_VM, None) => BATCH_BEFORE_VM,
            _ => batch,
        }
    }

    /// Lets KVM run a guest for which no event is due. None if the interpreter is to go on.
    pub fn run(
        &mut self,
        ram: &Ram,
        cpu: &mut SoftCpu,
        vmcs: &mut Vmcs,
        space: &RwLock<GuestSpace>,
        fpu: &mut FpuState,
        usage: &mut Usage,
    ) -> Result<Option<VcpuStop>, Error> {
        self.delay = self.delay.saturating_sub(1);
        if self.delay > 0 || !suits_kvm(vmcs) {
            return Ok(None);
        }
        if let Some((leaf, subleaf)) = self.cpuid.question() {
            return Ok(Some(VcpuStop::AskCpuid { leaf, subleaf }));
        }
        self.is_held_back = false;
        let must_flush_tlb = self.must_flush_tlb;
        let vm = match self.ready_vm(ram, space) {
            Ok(vm) => vm,
            Err(obstacle) => {
                self.hold_back(obstacle, 16 * BATCHES_AFTER_REFUSAL);
                return Ok(None);
            }
        };
        vmcs.flush_tlb = must_flush_tlb;
        let ran = vm.run(vmcs, space, ram, fpu, usage)?;
        self.must_flush_tlb = std::mem::take(&mut vmcs.flush_tlb);
        cpu.flush_tlb();
        match ran {
            Outcome::Kicked => self.came_too_late = true,
            Outcome::Paused => {}
            Outcome::Refused(why) => self.hold_back(why, BATCHES_AFTER_REFUSAL),
            Outcome::Stopped(stop) => return Ok(Some(stop)),
        }
        Ok(None)
    }

    fn hold_back(&mut self, obstacle: String, batches: u32) {
        (self.obstacle, self.delay, self.is_held_back) = (Some(obstacle), batches, true);
    }

    /// For the next batch.
    pub fn why_in_software(&self, vmcs: &Vmcs) -> InSoftware {
        match &self.vm {
            _ if self.is_held_back => InSoftware::Obstacle,
            _ if needs_every_step(vmcs) => InSoftware::Stepped,
            None => InSoftware::BeforeVm,
            Some(_) => InSoftware::AroundExits,
        }
    }

    /// Whatever the host lacks, the interpreter can go on, so an error is only a sentence.
    fn ready_vm(&mut self, ram: &Ram, space: &RwLock<GuestSpace>) -> Result<&mut GuestVm, String> {
        if self.cpuid.may_offer_tsc_deadline()
            && !reports_tsc_deadline(&self.host).map_err(|error| error.to_string())?
        {
            return Err(
                "this host's KVM drops writes to the TSC deadline. A VMM that clears that \
                        feature in CPUID gets KVM's speed"
                    .into(),
            );
        }
        self.vm.take_if(|vm| vm.is_unusable());
        if !space.read().view.as_ref().is_some_and(View::is_complete) {
            space.write().show_to_kvm(ram, &self.host, &self.quotas)?;
        }
        let vm = match &mut self.vm {
            Some(vm) => vm,
            empty => {
                let host = Arc::clone(&self.host);
                empty.insert(GuestVm::new(host, self.cpuid.answers(), &self.quotas)?)
            }
        };
        space.read().view.iter().try_for_each(|view| vm.add_slots(view))?;
        vm.check_memory(&space.read())?;
        Ok(vm)
    }
}

fn needs_every_step(vmcs: &Vmcs) -> bool {
    vmcs.controls.primary.intersects(Primary::MONITOR_TRAP | Primary::NMI_WINDOW)
}

fn suits_kvm(vmcs: &Vmcs) -> bool {
    !needs_every_step(vmcs)
        && vmcs.timer > 0
        && vmcs.pending_debug == 0
        && vmcs.cpu.blocking & blocking::SHADOW == 0
}

/// The exits that this vCPU's VMM has asked for, and that KVM does not report.
pub fn missed_exits(vcpu: &Vcpu) -> Vec<&'static str> {
    let controls = &vcpu.vmcs.controls;
    let primary = Primary::INVLPG
        | Primary::MWAIT
        | Primary::RDPMC
        | Primary::RDTSC
        | Primary::CR3_LOAD
        | Primary::CR3_STORE
        | Primary::MOV_DR
        | Primary::MONITOR
        | Primary::PAUSE;
    let secondary =
        Secondary::DESCRIPTOR_TABLES | Secondary::WBINVD | Secondary::RDRAND | Secondary::RDSEED;
    let primary = (controls.primary & primary).iter_names().map(|(name, _)| name);
    let secondary = (controls.secondary & secondary).iter_names().map(|(name, _)| name);
    let exceptions = (controls.exceptions != 1 << vector::AC).then_some("exceptions");
    let watched = vcpu.watches_control_registers().then_some("watched bits of CR0 and CR4");
    primary.chain(secondary).chain(exceptions).chain(watched).collect()
}

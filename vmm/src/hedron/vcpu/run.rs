//! One run of a vCPU on a CPU: from an entry until an exit or a kick.

use std::sync::Arc;

use hypercall_engine::hedron::{CpuId, EcId, Kernel, VcpuRun, VcpuStop};
use hypercall_engine::x86::vmx::{Reason, Vmcs, activity};
use parking_lot::RwLock;

use super::Vcpus;
use super::bus::{Fpu, GuestBus, MachineAccess};
use super::native::{self, Native};
use super::space::GuestSpace;
use crate::error::Error;
use crate::hedron::fpu::SavedFpus;
use crate::sandbox::Sandbox;
use crate::tsc::Tsc;
use hedrun_kvm::{is_kicked, wait_for_kick};
use hedrun_x86::FpuState;
use hedrun_x86::interpreter::{self, Stop};

/// Kicks, the timeout and changes of mappings wait for at most this many instructions.
const BATCH: u32 = 256;

/// All that a guest needs to run without the machine's lock.
pub struct GuestRun {
    run: VcpuRun,
    vmcs: Vmcs,
    space: Arc<RwLock<GuestSpace>>,
    fpu: FpuState,
    /// None in exact mode.
    native: Option<Box<Native>>,
    stop: VcpuStop,
    /// A debugger wants to see each instruction.
    is_single_step: bool,
}

impl GuestRun {
    /// The vCPU's FPU state must be among the saved ones. Also returns a warning for the user, if
    /// one is due.
    pub fn begin(
        vcpus: &mut Vcpus,
        kernel: &Kernel,
        fpus: &mut SavedFpus,
        run: VcpuRun,
        is_single_step: bool,
    ) -> (Box<Self>, Option<String>) {
        let (native, warning) =
            if is_single_step { None } else { take_native(vcpus, kernel, run.ec) }.unzip();
        let vcpu = kernel.vcpu_state(run.ec).expect("the kernel has just chosen this vCPU");
        let guest = Box::new(Self {
            run,
            vmcs: vcpu.vmcs,
            space: vcpus.space(kernel, run.pd),
            fpu: fpus.take(run.ec),
            native,
            stop: VcpuStop::Interrupted,
            is_single_step,
        });
        (guest, warning.flatten())
    }

    /// When the CPU needs a kick.
    pub fn until(&self) -> u64 {
        match self.vmcs.activity {
            activity::WAITING_FOR_SIPI => self.run.until,
            _ => self.run.until.min(Tsc::now().saturating_add(self.vmcs.timer)),
        }
    }

    pub fn run(
        &mut self,
        machine: &impl MachineAccess,
        sandbox: &mut Option<Sandbox>,
    ) -> Result<(), Error> {
        let mut fpu = Fpu { saved: &mut self.fpu, sandbox, is_in_sandbox: false };
        let timeout = Tsc::now().saturating_add(self.vmcs.timer);
        self.stop = loop {
            let host = machine.host();
            let budget = self.native.as_ref().map_or(BATCH, |n| n.budget(&self.vmcs, host, BATCH));
            let budget = if self.is_single_step { 1 } else { budget };
            let mut bus = GuestBus::new(machine, self.run.pd, self.space.read(), &mut fpu);
            let ran = interpreter::run(&mut self.vmcs, &mut bus, budget);
            bus.failure.take().map_or(Ok(()), Err)?;
            drop(bus);
            let stop = match (ran, &mut self.native) {
                (Err(Stop::Exit(exit)), _) => Some(VcpuStop::Exit(exit)),
                (Err(Stop::Unsupported(why)), _) => Some(VcpuStop::CannotExecute(why)),
                (Err(Stop::Asleep), _) => {
                    wait_for_kick();
                    None
                }
                (Ok(()), Some(native)) => {
                    native.run(machine, &mut self.vmcs, &self.space, &mut fpu)?
                }
                (Ok(()), None) => None,
            };
            self.vmcs.timer = timeout.saturating_sub(Tsc::now());
            match stop {
                Some(stop) => break stop,
                None if self.is_single_step || is_kicked() || machine.has_ended() => {
                    break VcpuStop::Interrupted;
                }
                None => {}
            }
        };
        fpu.save()
    }

    /// Whether it was over before the guest got into KVM.
    pub fn was_too_short(&self) -> bool {
        self.native.as_ref().is_some_and(|native| native.came_too_late)
    }

    /// Tells the kernel why the guest has stopped. Returns a warning for the user, if one is due.
    pub fn end(
        self,
        vcpus: &mut Vcpus,
        kernel: &mut Kernel,
        fpus: &mut SavedFpus,
        cpu: CpuId,
    ) -> Option<String> {
        let ec = self.run.ec;
        fpus.put(ec, self.fpu);
        kernel.vcpu_stopped(cpu, &self.vmcs, self.stop);
        let mut native = self.native?;
        if let VcpuStop::Exit(_) = self.stop {
            native.exited();
        }
        let obstacle = native.obstacle.take();
        vcpus.natives.insert(ec, native);
        let why = obstacle.filter(|_| !std::mem::replace(&mut vcpus.has_warned_of_speed, true))?;
        Some(format!("{ec} runs no faster than with `--vcpu-exits exact`: {why}"))
    }
}

/// None in exact mode. It comes with a warning for the user, if one is due.
fn take_native(
    vcpus: &mut Vcpus,
    kernel: &Kernel,
    ec: EcId,
) -> Option<(Box<Native>, Option<String>)> {
    let (quotas, vcpu) = (vcpus.quotas.as_ref()?, kernel.vcpu_state(ec)?);
    let mut native =
        vcpus.natives.remove(&ec).unwrap_or_else(|| Box::new(Native::new(quotas.clone())));
    native.resume(vcpu, kernel.vmm_takes(ec, Reason::Cpuid));
    let missed = if vcpus.has_warned_of_exits { Vec::new() } else { native::missed_exits(vcpu) };
    vcpus.has_warned_of_exits |= !missed.is_empty();
    let warning = (!missed.is_empty()).then(|| {
        format!(
            "the VMM of {ec} asks for exits that `--vcpu-exits native` can miss: {}. \
             `--vcpu-exits exact` gives them all",
            missed.join(", ")
        )
    });
    Some((native, warning))
}

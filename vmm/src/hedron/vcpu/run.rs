//! One run of a vCPU on a CPU: from an entry until an exit or a kick.

use std::sync::Arc;

use hypercall_engine::hedron::{CpuId, EcId, Kernel, VcpuRun, VcpuStop};
use hypercall_engine::x86::gpr::RSP;
use hypercall_engine::x86::vmx::{Reason, Vmcs, activity};
use parking_lot::RwLock;

use super::Vcpus;
use super::native::{self, Native};
use super::space::GuestSpace;
use super::usage::{InSoftware, Usage};
use crate::error::Error;
use crate::hedron::alarm::CpuAlarm;
use crate::hedron::fpu::SavedFpus;
use crate::hedron::soft::{BATCH, DelayedOutput, MachineAccess, SoftBus, SpaceOwner};
use crate::tsc::Tsc;
use hedrun_kvm::{is_kicked, wait_for_kick};
use hedrun_x86::{FpuState, InstructionClock, SoftCpu, Stop};

/// A guest can think of any number of states that KVM refuses.
const OBSTACLES_NAMED: usize = 8;

/// All that a guest needs to run without the machine's lock.
pub struct GuestRun {
    run: VcpuRun,
    vmcs: Vmcs,
    space: Arc<RwLock<GuestSpace>>,
    fpu: FpuState,
    /// None in exact mode.
    native: Option<Box<Native>>,
    stop: VcpuStop,
    usage: Usage,
    /// A debugger wants to see each instruction.
    is_single_step: bool,
}

/// Why a batch on an instruction clock has ended.
#[derive(Clone, Copy)]
pub enum GuestPause {
    Exit,
    Budget,
    Asleep { until: u64 },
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
    ) -> (Self, Option<String>) {
        let (native, warning) =
            if is_single_step { None } else { take_native(vcpus, kernel, run.ec) }.unzip();
        let vcpu = kernel.vcpu_state(run.ec).expect("the kernel has just chosen this vCPU");
        let guest = Self {
            run,
            vmcs: vcpu.vmcs,
            space: vcpus.space(kernel, run.pd),
            fpu: fpus.take(run.ec),
            native,
            stop: VcpuStop::Interrupted,
            usage: Usage::default(),
            is_single_step,
        };
        (guest, warning.flatten())
    }

    pub fn run(
        &mut self,
        machine: &impl MachineAccess,
        cpu: &mut SoftCpu,
        alarm: &mut CpuAlarm,
    ) -> Result<(), Error> {
        let mut now = Tsc::now();
        let timeout = now.saturating_add(self.vmcs.timer);
        let needs_kick_at = self.wakes_at(timeout);
        if self.native.is_some() {
            alarm.set(needs_kick_at)?;
        }
        let mut output = DelayedOutput::default();
        self.stop = loop {
            let budget =
                self.native.as_ref().map_or(BATCH, |native| native.budget(&self.vmcs, BATCH));
            let budget = if self.is_single_step { 1 } else { budget };
            let why = (self.native.as_ref())
                .map_or(InSoftware::ExactMode, |native| native.why_in_software(&self.vmcs));
            let mut bus = SoftBus::new(machine, &self.space, SpaceOwner::Guest(self.run.ec), None);
            let ran = cpu.run(&mut self.vmcs, &mut self.fpu, &mut bus, budget);
            bus.finish(&mut output)?;
            let started = std::mem::replace(&mut now, Tsc::now());
            self.usage.ran_in_software(why, now.saturating_sub(started));
            if ran.is_err() || self.native.is_some() {
                output.flush(machine)?;
            }
            // KVM may have translations too, whenever it next runs the guest.
            match (cpu.take_tlb_flush(), &mut self.native) {
                (true, Some(native)) => native.must_flush_tlb = true,
                (true, None) => self.vmcs.flush_tlb = self.is_single_step,
                (false, _) => {}
            }
            let stop = match (ran, &mut self.native) {
                (Err(Stop::Exit(exit)), _) => Some(VcpuStop::Exit(exit)),
                (Err(Stop::Unsupported(why)), _) => Some(VcpuStop::CannotExecute(why)),
                (Err(Stop::Asleep), _) => {
                    alarm.set(needs_kick_at)?;
                    wait_for_kick();
                    now = Tsc::now();
                    None
                }
                (Ok(()), Some(native)) => {
                    let Self { vmcs, space, fpu, usage, .. } = self;
                    let before = usage.on_kvm();
                    let stop = native.run(machine.ram(), cpu, vmcs, space, fpu, usage)?;
                    let started = std::mem::replace(&mut now, Tsc::now());
                    let transfer = now.saturating_sub(started + usage.on_kvm() - before);
                    usage.ran_in_software(why, transfer);
                    stop
                }
                (Ok(()), None) => None,
            };
            self.vmcs.timer = timeout.saturating_sub(now);
            // In native mode the alarm ends the time slice, which leaves time to get into KVM.
            let is_over = self.is_single_step || self.native.is_none() && now >= self.run.until;
            match stop {
                Some(stop) => break stop,
                None if is_over || is_kicked() || machine.has_ended() => {
                    break VcpuStop::Interrupted;
                }
                None => {}
            }
        };
        output.flush(machine)
    }

    /// One batch, in place of [`Self::run`]. The guest's timer has run for `away` ticks since the last.
    pub fn run_on_clock(
        &mut self,
        machine: &impl MachineAccess,
        cpu: &mut SoftCpu,
        clock: &InstructionClock,
        away: u64,
        budget: u32,
    ) -> Result<GuestPause, Error> {
        self.vmcs.timer = self.vmcs.timer.saturating_sub(away);
        let (timeout, mut output) =
            (clock.now().saturating_add(self.vmcs.timer), DelayedOutput::default());
        let budget = self.vmcs.timer.clamp(1, budget.into()) as u32;
        let mut bus = SoftBus::new(machine, &self.space, SpaceOwner::Guest(self.run.ec), None);
        let ran = cpu.run(&mut self.vmcs, &mut self.fpu, &mut bus, budget);
        bus.finish(&mut output).and_then(|_| output.flush(machine))?;
        self.vmcs.timer = timeout.saturating_sub(clock.now());
        self.stop = match ran {
            Ok(()) => return Ok(GuestPause::Budget),
            Err(Stop::Asleep) => return Ok(GuestPause::Asleep { until: self.wakes_at(timeout) }),
            Err(Stop::Exit(exit)) => VcpuStop::Exit(exit),
            Err(Stop::Unsupported(why)) => VcpuStop::CannotExecute(why),
        };
        Ok(GuestPause::Exit)
    }

    /// When an inactive guest needs its CPU again.
    fn wakes_at(&self, timeout: u64) -> u64 {
        match self.vmcs.activity {
            activity::WAITING_FOR_SIPI => self.run.until,
            _ => self.run.until.min(timeout),
        }
    }

    /// RIP and RSP.
    pub fn place(&self) -> [u64; 2] {
        [self.vmcs.cpu.rip, self.vmcs.cpu.gpr[RSP]]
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
        vcpus.usages.add(ec, &self.usage);
        let mut native = self.native?;
        if let VcpuStop::Exit(_) = self.stop {
            native.exited();
        }
        let obstacle = native.obstacle.take();
        vcpus.natives.insert(ec, native);
        let known = &mut vcpus.obstacles;
        let why = obstacle.filter(|why| known.len() < OBSTACLES_NAMED && !known.contains(why))?;
        known.push(why.clone());
        Some(format!("{ec} runs on the software CPU for now, as with `--vcpu-exits exact`: {why}"))
    }
}

/// None in exact mode. It comes with a warning for the user, if one is due.
fn take_native(
    vcpus: &mut Vcpus,
    kernel: &Kernel,
    ec: EcId,
) -> Option<(Box<Native>, Option<String>)> {
    let ((host, quotas), vcpu) = (vcpus.kvm.as_ref()?, kernel.vcpu_state(ec)?);
    let mut native = vcpus
        .natives
        .remove(&ec)
        .unwrap_or_else(|| Box::new(Native::new(Arc::clone(host), quotas.clone())));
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

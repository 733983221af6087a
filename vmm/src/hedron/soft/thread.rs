//! One run of a thread on the software CPU.

use std::sync::Arc;

use hedrun_kvm::is_kicked;
use hedrun_x86::{SoftCpu, ThreadStop, UserMode};
use hypercall_engine::hedron::abi::{PAGE_SIZE, Registers, Rights};
use hypercall_engine::hedron::{CpuId, Event, PdId, Stop};
use parking_lot::RwLock;

use super::bus::{DelayedOutput, MachineAccess, SoftBus};
use super::fpu::SoftFpu;
use super::mirror::Mirror;
use super::owner::SpaceOwner;
use crate::error::Error;
use crate::hedron::guards::Guards;
use crate::hedron::trap::{DESCRIPTORS, Trap};
use crate::tsc::Tsc;

/// The terms of one run. Times are in TSC ticks.
pub struct ThreadRun {
    pub pd: PdId,
    /// When its time slice ends. With 0 it runs one batch.
    pub until: u64,
    /// How long it may compute without a device access.
    pub patience: Option<u64>,
    pub batch: u32,
    /// A debugger steps it, so no guard applies.
    pub is_unguarded: bool,
}

/// What one CPU keeps from one thread to the next.
#[derive(Clone)]
pub struct SoftThreads {
    pub fpu: SoftFpu,
    user_mode: UserMode,
    space: Option<Arc<RwLock<Mirror>>>,
    guards: Option<Arc<Guards>>,
}

impl SoftThreads {
    pub fn new(cpu: CpuId) -> Self {
        Self {
            fpu: SoftFpu::default(),
            user_mode: UserMode::new(&DESCRIPTORS, cpu.0),
            space: None,
            guards: None,
        }
    }

    /// Sets what the next run starts with. Each change of the guards must come in a new `Arc`.
    pub fn load(
        &mut self,
        cpu: &mut SoftCpu,
        registers: &Registers,
        space: &Arc<RwLock<Mirror>>,
        guards: Option<&Arc<Guards>>,
    ) {
        self.user_mode.load(registers);
        if !self.space.as_ref().is_some_and(|last| Arc::ptr_eq(last, space)) {
            self.space = Some(Arc::clone(space));
        }
        if self.guards.as_ref().map(Arc::as_ptr) != guards.map(Arc::as_ptr) {
            self.guards = guards.cloned();
            cpu.set_thread_breakpoints(guards.iter().flat_map(|it| it.breakpoints.iter().copied()));
        }
    }

    /// For one that has been restored, and so does not know what the CPU was last told.
    pub fn forget_guards(&mut self) {
        self.guards = Some(Arc::default());
    }

    /// Until the kernel has to look at the thread, or the run has ended. With a patience, it also
    /// returns how long the thread has computed at the end.
    pub fn run(
        &mut self,
        cpu: &mut SoftCpu,
        machine: &impl MachineAccess,
        run: &ThreadRun,
    ) -> Result<(Trap, Option<u64>), Error> {
        let guards = self.guards.as_deref().filter(|_| !run.is_unguarded);
        let space = self.space.as_ref().expect("a thread has been loaded");
        let owner = SpaceOwner::Threads { pd: run.pd, is_guarded: guards.is_some() };
        let (mut output, mut computes_since) =
            (DelayedOutput::default(), run.patience.map(|_| Tsc::now()));
        let stop = loop {
            let mut bus = SoftBus::new(machine, space, owner, guards);
            let stop = self.user_mode.run(cpu, &mut self.fpu.registers, &mut bus, run.batch);
            let has_used_device = bus.finish(&mut output)?;
            if stop.is_some() || run.until == 0 {
                break stop;
            }
            let now = Tsc::now();
            computes_since = computes_since.map(|since| if has_used_device { now } else { since });
            let is_computing =
                computes_since.zip(run.patience).is_some_and(|(since, most)| now >= since + most);
            if is_computing || now >= run.until || is_kicked() || machine.has_ended() {
                break None;
            }
        };
        let stretch = computes_since.map(|since| Tsc::now().saturating_sub(since));
        output.flush(machine)?;
        let registers = self.user_mode.registers();
        let at_guard = Trap { registers, stop: Stop::Interrupted, hit_guard: true };
        let stop = match stop {
            None => Stop::Interrupted,
            Some(ThreadStop::Syscall) => Stop::Hypercall,
            Some(ThreadStop::Breakpoint) => return Ok((at_guard, stretch)),
            Some(ThreadStop::Unsupported(why)) => Stop::CannotExecute(why),
            Some(ThreadStop::Exception { vector: Event::PAGE_FAULT, address, .. })
                if guards.is_some_and(|guards| is_watched(guards, &space.read(), address)) =>
            {
                return Ok((at_guard.without_resume_flag(), stretch));
            }
            Some(ThreadStop::Exception { vector, error_code, address }) => {
                Stop::Exception(Event::Exception { vector, error_code: error_code.into(), address })
            }
        };
        Ok((Trap { registers, stop, hit_guard: false }, stretch))
    }
}

/// If the fault is the thread's own, the step without guards runs into it again.
fn is_watched(guards: &Guards, space: &Mirror, address: u64) -> bool {
    let lost = guards.lost_rights(space.pd, address / PAGE_SIZE);
    lost.contains(Rights::READ) || lost.contains(Rights::WRITE)
}

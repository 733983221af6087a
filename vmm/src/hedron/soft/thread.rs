//! One run of a thread on the software CPU.

use std::sync::Arc;

use hedrun_kvm::is_kicked;
use hedrun_x86::{SoftCpu, ThreadStop, UserMode};
use hypercall_engine::hedron::abi::{PAGE_SIZE, Registers, Rights};
use hypercall_engine::hedron::{CpuId, Event, Stop};
use parking_lot::RwLock;

use super::BATCH;
use super::bus::{MachineAccess, SoftBus};
use super::fpu::SoftFpu;
use super::mirror::Mirror;
use crate::error::Error;
use crate::hedron::guards::Guards;
use crate::hedron::trap::{DESCRIPTORS, Trap};
use crate::tsc::Tsc;

/// All that a thread needs to run without the machine's lock.
pub struct ThreadRun {
    pub space: Arc<RwLock<Mirror>>,
    /// The TSC value at which its time slice ends.
    pub until: u64,
    /// A debugger steps it, so no guard applies.
    pub is_unguarded: bool,
}

/// What one CPU keeps from one thread to the next.
pub struct SoftThreads {
    pub fpu: SoftFpu,
    user_mode: UserMode,
    guards: Option<Arc<Guards>>,
}

impl SoftThreads {
    pub fn new(cpu: CpuId) -> Self {
        Self {
            fpu: SoftFpu::default(),
            user_mode: UserMode::new(&DESCRIPTORS, cpu.0),
            guards: None,
        }
    }

    /// Sets what the next run starts with. Each change of the guards must come in a new `Arc`.
    pub fn load(&mut self, cpu: &mut SoftCpu, registers: &Registers, guards: Option<&Arc<Guards>>) {
        self.user_mode.load(registers);
        if self.guards.as_ref().map(Arc::as_ptr) != guards.map(Arc::as_ptr) {
            self.guards = guards.cloned();
            cpu.set_thread_breakpoints(guards.iter().flat_map(|it| it.breakpoints.iter().copied()));
        }
    }

    /// Until the kernel has to look at the thread, or the run has ended.
    pub fn run(
        &mut self,
        cpu: &mut SoftCpu,
        machine: &impl MachineAccess,
        run: &ThreadRun,
    ) -> Result<Trap, Error> {
        let guards = self.guards.as_deref().filter(|_| !run.is_unguarded);
        // vCPUs have the small numbers.
        let id = Arc::as_ptr(&run.space) as u64 | 1 << 63 | u64::from(guards.is_some());
        let stop = loop {
            let mut bus = SoftBus::new(machine, &run.space, id, guards);
            let budget = if run.is_unguarded { 1 } else { BATCH };
            let stop = self.user_mode.run(cpu, &mut self.fpu.registers, &mut bus, budget);
            bus.finish()?;
            if stop.is_some() || is_kicked() || machine.has_ended() || Tsc::now() >= run.until {
                break stop;
            }
        };
        let registers = self.user_mode.registers();
        let at_guard = Trap { registers, stop: Stop::Interrupted, hit_guard: true };
        let stop = match stop {
            None => Stop::Interrupted,
            Some(ThreadStop::Syscall) => Stop::Hypercall,
            Some(ThreadStop::Breakpoint) => return Ok(at_guard),
            Some(ThreadStop::Unsupported(why)) => Stop::CannotExecute(why),
            Some(ThreadStop::Exception { vector: Event::PAGE_FAULT, address, .. })
                if guards.is_some_and(|guards| is_watched(guards, &run.space.read(), address)) =>
            {
                return Ok(at_guard.without_resume_flag());
            }
            Some(ThreadStop::Exception { vector, error_code, address }) => {
                Stop::Exception(Event::Exception { vector, error_code: error_code.into(), address })
            }
        };
        Ok(Trap { registers, stop, hit_guard: false })
    }
}

/// If the fault is the thread's own, the step without guards runs into it again.
fn is_watched(guards: &Guards, space: &Mirror, address: u64) -> bool {
    let lost = guards.lost_rights(space.pd, address / PAGE_SIZE);
    lost.contains(Rights::READ) || lost.contains(Rights::WRITE)
}

//! One stretch of a vCPU on a CPU: from an entry until an exit or a kick.

use std::sync::Arc;

use hypercall_engine::hedron::{CpuId, VcpuRun, VcpuStop};
use hypercall_engine::x86::vmx::{Vmcs, activity};
use parking_lot::RwLock;

use super::bus::{Fpu, GuestBus};
use super::space::GuestSpace;
use crate::error::Error;
use crate::hedron::machine::Machine;
use crate::hedron::state::State;
use crate::kvm::{FpuState, is_kicked, wait_for_kick};
use crate::tsc::Tsc;
use crate::x86::Sandbox;
use crate::x86::interpreter::{self, Stop};

/// Kicks, the timeout and changes of mappings wait for at most this many instructions.
const BATCH: u32 = 256;

/// All that a guest needs to run without the machine's lock.
pub struct Turn {
    run: VcpuRun,
    vmcs: Vmcs,
    space: Arc<RwLock<GuestSpace>>,
    fpu: FpuState,
    stop: VcpuStop,
}

impl Turn {
    /// The vCPU's FPU state must be among the saved ones.
    pub fn begin(state: &mut State, run: VcpuRun) -> Box<Self> {
        let vcpu = state.kernel.vcpu_state(run.ec).expect("the kernel has just chosen this vCPU");
        Box::new(Self {
            run,
            vmcs: vcpu.vmcs,
            space: state.vcpus.space(&state.kernel, run.pd),
            fpu: state.fpus.take(run.ec),
            stop: VcpuStop::Interrupted,
        })
    }

    /// When the CPU needs a kick.
    pub fn until(&self) -> u64 {
        match self.vmcs.activity {
            activity::WAITING_FOR_SIPI => self.run.until,
            _ => self.run.until.min(Tsc::now().saturating_add(self.vmcs.timer)),
        }
    }

    pub fn run(&mut self, machine: &Machine, sandbox: &mut Option<Sandbox>) -> Result<(), Error> {
        let mut fpu = Fpu { saved: &mut self.fpu, sandbox, is_in_sandbox: false };
        let timeout = Tsc::now().saturating_add(self.vmcs.timer);
        self.stop = loop {
            let mut bus = GuestBus::new(machine, self.run.pd, self.space.read(), &mut fpu);
            let ran = interpreter::run(&mut self.vmcs, &mut bus, BATCH);
            bus.failure.take().map_or(Ok(()), Err)?;
            drop(bus);
            if ran == Err(Stop::Asleep) {
                wait_for_kick();
            }
            self.vmcs.timer = timeout.saturating_sub(Tsc::now());
            match ran {
                Err(Stop::Exit(exit)) => break VcpuStop::Exit(exit),
                Err(Stop::Unsupported(why)) => break VcpuStop::CannotExecute(why),
                _ if is_kicked() || machine.finish.is_reached() => break VcpuStop::Interrupted,
                Ok(()) | Err(Stop::Asleep) => {}
            }
        };
        fpu.save()
    }

    pub fn end(self, state: &mut State, cpu: CpuId) {
        state.fpus.put(self.run.ec, self.fpu);
        state.kernel.vcpu_stopped(cpu, &self.vmcs, self.stop);
    }
}

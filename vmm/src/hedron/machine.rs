//! What every thread of the machine has in hand.

use std::time::Duration;

use hedrun_devices::Pc;
use hedrun_memory::Ram;
use hypercall_engine::hedron::abi::Block;
use hypercall_engine::hedron::{PdId, Table};
use parking_lot::{Mutex, MutexGuard};

use super::placement::Placement;
use super::soft::MachineAccess;
use super::state::State;
use super::user_mode::Kvm;
use crate::error::Error;
use crate::runtime::Runtime;
use crate::tsc::Tsc;

pub struct Machine {
    pub state: Mutex<State>,
    pub runtime: Runtime,
    pub ram: Ram,
    pub tsc: Tsc,
    pub placement: Placement,
    /// None if the software CPU runs all threads.
    pub kvm: Option<Kvm>,
    /// Not with `--until`, which must end the run before the guest does.
    pub may_delay_output: bool,
}

impl Machine {
    /// [`MachineAccess::access_devices`], and the output written at once.
    pub fn with_devices(&self, access: impl FnOnce(&mut Pc, Duration)) -> Result<(), Error> {
        if self.access_devices(access)? { self.flush_output() } else { Ok(()) }
    }

    /// Returns once every EC's state is out of the CPUs, or the pause or the run has ended.
    pub fn wait_until_stopped(&self, state: &mut MutexGuard<'_, State>) {
        self.runtime
            .wait_while(state, |state| state.cpus.pause.is_active() && !state.cpus.all_stopped());
    }
}

impl MachineAccess for Machine {
    fn ram(&self) -> &Ram {
        &self.ram
    }

    fn has_ended(&self) -> bool {
        self.runtime.finish.is_reached()
    }

    fn port_is_open(&self, pd: PdId, table: Table, port: u16) -> bool {
        let ports = Block::around(port.into(), 0);
        self.state.lock().kernel.open_ports(pd, table, ports).next().is_some()
    }

    fn flush_output(&self) -> Result<(), Error> {
        self.runtime.flush_output()
    }

    fn access_devices(&self, access: impl FnOnce(&mut Pc, Duration)) -> Result<bool, Error> {
        let mut state = self.state.lock();
        let written = state.pc().output_counts();
        let (pc, now) = state.pc_mut();
        if let Some(vm) = self.kvm.as_ref().and_then(Kvm::vm) {
            vm.drain_console_queue(pc, now);
        }
        access(pc, now);
        state.apply_pending(&self.runtime, None)?;
        let has_output = state.pc().output_counts() != written;
        drop(state);
        if has_output && !self.may_delay_output {
            self.flush_output().map(|()| false)
        } else {
            Ok(has_output)
        }
    }
}

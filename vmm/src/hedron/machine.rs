//! What every thread of the machine has in hand.

use std::time::Duration;

use hedrun_devices::Pc;
use hedrun_memory::Ram;
use hypercall_engine::hedron::abi::Block;
use hypercall_engine::hedron::{PdId, Table};
use parking_lot::{Mutex, MutexGuard};

use super::soft::MachineAccess;
use super::state::State;
use super::user_mode::KvmVm;
use crate::error::Error;
use crate::runtime::Runtime;
use crate::tsc::Tsc;

pub struct Machine {
    pub state: Mutex<State>,
    pub runtime: Runtime,
    pub ram: Ram,
    pub tsc: Tsc,
    /// None if the software CPU runs the threads.
    pub kvm: Option<KvmVm>,
}

impl Machine {
    /// For code that runs only with KVM.
    pub fn kvm(&self) -> &KvmVm {
        self.kvm.as_ref().expect("KVM runs this machine's threads")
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

    fn with_devices(&self, access: impl FnOnce(&mut Pc, Duration)) -> Result<(), Error> {
        let mut state = self.state.lock();
        let written = state.pc().output_counts();
        let (pc, now) = state.pc_mut();
        if let Some(kvm) = &self.kvm {
            kvm.drain_console_queue(pc, now);
        }
        access(pc, now);
        state.apply_pending(&self.runtime, None)?;
        let has_output = state.pc().output_counts() != written;
        drop(state);
        if has_output { self.runtime.flush_output() } else { Ok(()) }
    }
}

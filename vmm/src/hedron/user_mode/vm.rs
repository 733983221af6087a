//! The KVM VM that ECs run in, and what hedrun keeps for it.

use std::ops::Range;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use hedrun_devices::Pc;
use hedrun_kvm::{Host, PortQueue, Vcpu, Vm};
use hedrun_memory::Ram;
use hypercall_engine::hedron::{CpuId, Effect};
use rustix::thread::{CpuSet, sched_getaffinity};

use super::bar_slots::BarSlots;
use super::page_tables::PageTables;
use super::stubs::Stubs;
use crate::error::{Context, Error};
use crate::hedron::options::{Exitless, Options};

const COM1_DATA: u16 = 0x3f8;

/// What needs no lock.
pub struct KvmVm {
    pub vm: Arc<Vm>,
    pub stubs: Stubs,
    /// What guests have written to COM1 without leaving KVM.
    pub console_queue: PortQueue,
    pub exitless: Exitless,
    /// The host cores that hedrun may use, and how many of them at one time.
    pub affinity: CpuSet,
    pub cores: usize,
}

impl KvmVm {
    /// Also returns the boot CPU's vCPU. The stubs take the frames from `first_stub_frame` on.
    pub fn new(
        host: Arc<Host>,
        ram: &Ram,
        first_stub_frame: u64,
        options: &Options,
    ) -> Result<(Self, Vcpu), Error> {
        let vm = Vm::new(host)?;
        vm.map_identity(ram)?;
        let boot_vcpu = Vcpu::new(&vm, CpuId::BOOT.0)?;
        let kvm = Self {
            vm,
            stubs: Stubs::install(ram.clone(), first_stub_frame, options.cpus),
            console_queue: PortQueue::new(&boot_vcpu, COM1_DATA)?,
            exitless: options.exitless,
            affinity: sched_getaffinity(None).cannot("tell the usable cores")?,
            cores: thread::available_parallelism().map_or(1, usize::from),
        };
        Ok((kvm, boot_vcpu))
    }

    /// To be called before any other device access, which keeps the order of accesses.
    pub fn drain_console_queue(&self, pc: &mut Pc, now: Duration) {
        while let Some(byte) = self.console_queue.pop() {
            pc.write_port(COM1_DATA, &[byte], now);
        }
    }
}

/// What lies under the machine's lock.
pub struct KvmState {
    pub page_tables: PageTables,
    pub bar_slots: BarSlots,
    /// Effects that a poller has to leave to the CPU's own thread.
    pub deferred: Vec<Effect>,
    /// How many vCPUs run with the exitless stub.
    pub open_lanes: usize,
}

impl KvmState {
    pub fn new(kvm: &KvmVm, ram: &Ram, table_frames: Range<u64>, pc: &Pc) -> Result<Self, Error> {
        let mut bar_slots = BarSlots::new(Arc::clone(&kvm.vm));
        bar_slots.update(pc)?;
        let page_tables =
            PageTables::new(ram.clone(), Arc::clone(&kvm.vm), kvm.stubs.clone(), table_frames);
        Ok(Self { page_tables, bar_slots, deferred: Vec::new(), open_lanes: 0 })
    }
}

//! The KVM VM that threads run in, and what hedrun keeps for it.

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hedrun_devices::Pc;
use hedrun_kvm::{Host, PortQueue, Vcpu, Vm};
use hedrun_memory::Ram;
use hypercall_engine::hedron::CpuId;
use parking_lot::Mutex;
use rustix::thread::{CpuSet, sched_getaffinity};

use super::bar_slots::BarSlots;
use super::page_tables::PageTables;
use super::stubs::Stubs;
use crate::error::{Context, Error};

const COM1_DATA: u16 = 0x3f8;

/// A usable KVM. The VM is made when a thread first needs it.
pub struct Kvm {
    pub host: Arc<Host>,
    /// The host cores that hedrun may use.
    pub affinity: CpuSet,
    first_stub_frame: u64,
    table_frames: Range<u64>,
    cpus: u8,
    vm: OnceLock<KvmVm>,
}

/// What needs no lock.
pub struct KvmVm {
    vm: Arc<Vm>,
    pub stubs: Stubs,
    /// What guests have written to COM1 without leaving KVM.
    pub console_queue: PortQueue,
    /// The queue needs a vCPU, so this one is made with the VM.
    boot_vcpu: Mutex<Option<Vcpu>>,
}

/// What lies under the machine's lock.
pub struct KvmState {
    pub page_tables: PageTables,
    pub bar_slots: BarSlots,
}

impl Kvm {
    /// The stubs take the frames from `first_stub_frame` on.
    pub fn open(first_stub_frame: u64, table_frames: Range<u64>, cpus: u8) -> Result<Self, Error> {
        let host = Arc::new(Host::open()?);
        let affinity = sched_getaffinity(None).cannot("tell the usable cores")?;
        Ok(Self { host, affinity, first_stub_frame, table_frames, cpus, vm: OnceLock::new() })
    }

    pub fn vm(&self) -> Option<&KvmVm> {
        self.vm.get()
    }

    /// Not for two threads at once.
    pub fn make_vm(&self, ram: &Ram) -> Result<&KvmVm, Error> {
        if let Some(vm) = self.vm() {
            return Ok(vm);
        }
        let vm = Vm::new(Arc::clone(&self.host))?;
        vm.map_identity(ram)?;
        let boot_vcpu = Vcpu::new(&vm, CpuId::BOOT.0)?;
        let made = KvmVm {
            vm,
            stubs: Stubs::install(ram.clone(), self.first_stub_frame, self.cpus),
            console_queue: PortQueue::new(&boot_vcpu, COM1_DATA)?,
            boot_vcpu: Mutex::new(Some(boot_vcpu)),
        };
        Ok(self.vm.get_or_init(|| made))
    }

    /// Makes the VM too, if there is none.
    pub fn make_state(&self, ram: &Ram, pc: &Pc) -> Result<KvmState, Error> {
        let KvmVm { vm, stubs, .. } = self.make_vm(ram)?;
        let mut bar_slots = BarSlots::new(Arc::clone(vm));
        bar_slots.update(pc)?;
        let page_tables =
            PageTables::new(ram.clone(), Arc::clone(vm), stubs.clone(), self.table_frames.clone());
        Ok(KvmState { page_tables, bar_slots })
    }
}

impl KvmVm {
    /// Only before the boot CPU has taken its vCPU.
    pub fn tsc_khz(&self) -> Result<Option<u32>, Error> {
        Ok(self.boot_vcpu.lock().as_ref().map(Vcpu::tsc_khz).transpose()?)
    }

    /// Once for each CPU.
    pub fn take_vcpu(&self, cpu: CpuId) -> Result<Vcpu, Error> {
        let made = self.boot_vcpu.lock().take_if(|_| cpu == CpuId::BOOT);
        Ok(made.map_or_else(|| Vcpu::new(&self.vm, cpu.0), Ok)?)
    }

    /// To be called before any other device access, which keeps the order of accesses.
    pub fn drain_console_queue(&self, pc: &mut Pc, now: Duration) {
        while let Some(byte) = self.console_queue.pop() {
            pc.write_port(COM1_DATA, &[byte], now);
        }
    }
}

//! A cell, as the interpreter reaches it during one instruction.

use std::sync::Arc;

use hypercall_engine::jailhouse::config::MemoryFlags;
use hypercall_engine::jailhouse::{CpuId, PAGE_SIZE, Violation};
use hypercall_engine::x86::{CpuState, msr};

use super::hypercall::is_at_trap;
use crate::error::Error;
use crate::jailhouse::access::access;
use crate::jailhouse::state::State;
use crate::sandbox::Sandbox;
use crate::tsc::Tsc;
use hedrun_kvm::{Host, Vcpu};
use hedrun_memory::Ram;
use hedrun_x86::Job;
use hedrun_x86::interpreter::{Bus, Page};

/// The widest access that a device takes.
const MMIO_WIDTH: usize = 8;
/// The bases of FS and GS, which the interpreter holds.
const SEGMENT_BASES: [u32; 3] = [msr::FS_BASE, msr::GS_BASE, msr::KERNEL_GS_BASE];

/// Its addresses are those of the cell.
pub struct CellBus<'a> {
    pub state: &'a mut State,
    pub cpu: CpuId,
    pub before: CpuState,
    /// Holds the FPU.
    pub vcpu: &'a Vcpu,
    pub host: &'a Arc<Host>,
    pub sandbox: &'a mut Option<Sandbox>,
    /// Nothing gets through after it.
    pub violation: Option<Violation>,
    pub failure: Option<Error>,
}

impl CellBus<'_> {
    fn ram_with(&self, address: u64, flags: MemoryFlags) -> Option<&Ram> {
        let cell = self.state.hypervisor.cell_of(self.cpu);
        cell.translate(address)
            .filter(|(region, _)| region.has(flags) && self.violation.is_none())?;
        self.state.spaces.ram(cell.id)
    }

    fn trapped(&mut self, is_port: bool, address: u64, bytes: &[u8], is_write: bool) -> [u8; 8] {
        let (access, State { hypervisor, board, .. }) =
            (access(address, bytes, is_write), &mut *self.state);
        let result = match self.violation {
            Some(violation) => Err(violation),
            None if is_port => hypervisor.access_port(self.cpu, access, board),
            None => hypervisor.access_memory(self.cpu, access, board),
        };
        self.violation = result.err();
        result.unwrap_or(0).to_le_bytes()
    }

    fn run_in_sandbox(&mut self, job: &mut Job<'_>) -> Result<Result<(), u8>, Error> {
        let sandbox = match self.sandbox {
            Some(sandbox) => sandbox,
            None => self.sandbox.insert(Sandbox::new(Arc::clone(self.host))?),
        };
        sandbox.cpu.load_fpu(&self.vcpu.fpu()?)?;
        let result = sandbox.step(job)?;
        self.vcpu.set_fpu(&sandbox.cpu.save_fpu()?)?;
        Ok(result)
    }
}

impl Bus for CellBus<'_> {
    fn page(&self, number: u64) -> Option<Page> {
        let address = number * PAGE_SIZE;
        let executable = self.state.hypervisor.check_fetch(self.cpu, address).is_ok();
        Some(Page { address, writable: true, executable })
    }

    fn read(&mut self, address: u64, bytes: &mut [u8]) {
        if self
            .ram_with(address, MemoryFlags::READ)
            .and_then(|ram| ram.try_read(address, bytes))
            .is_none()
        {
            for (address, part) in (address..).step_by(MMIO_WIDTH).zip(bytes.chunks_mut(MMIO_WIDTH))
            {
                part.copy_from_slice(&self.trapped(false, address, part, false)[..part.len()]);
            }
        }
    }

    fn write(&mut self, address: u64, bytes: &[u8]) {
        if self
            .ram_with(address, MemoryFlags::WRITE)
            .and_then(|ram| ram.try_write(address, bytes))
            .is_none()
        {
            for (address, part) in (address..).step_by(MMIO_WIDTH).zip(bytes.chunks(MMIO_WIDTH)) {
                self.trapped(false, address, part, true);
            }
        }
    }

    fn exchange(&mut self, address: u64, old: &[u8], new: &[u8]) -> bool {
        let ram = self.ram_with(address, MemoryFlags::WRITE);
        ram.and_then(|ram| ram.try_exchange(address, old, new)).unwrap_or_else(|| {
            self.write(address, new);
            true
        })
    }

    fn port_is_open(&mut self, port: u16) -> bool {
        !is_at_trap(self.state, self.cpu, self.before, port)
    }

    fn read_port(&mut self, port: u16, bytes: &mut [u8]) {
        bytes.copy_from_slice(&self.trapped(true, port.into(), bytes, false)[..bytes.len()]);
    }

    fn write_port(&mut self, port: u16, bytes: &[u8]) {
        self.trapped(true, port.into(), bytes, true);
    }

    fn msr_is_open(&self, index: u32) -> bool {
        SEGMENT_BASES.contains(&index)
    }

    fn tsc(&self) -> u64 {
        Tsc::now()
    }

    fn offload(&mut self, job: &mut Job<'_>) -> Option<Result<(), u8>> {
        self.run_in_sandbox(job).map_err(|error| self.failure = Some(error)).ok()
    }

    fn wants_pause(&self) -> bool {
        true
    }
}

//! A vCPU's memory, as reports and debuggers look into it.

use hypercall_engine::hedron::abi::PAGE_SIZE;
use hypercall_engine::hedron::{Ec, Kernel, PdId, Table};
use hypercall_engine::x86::CpuState;
use iced_x86::Instruction;

use crate::debug::Memory;
use hedrun_memory::Ram;
use hedrun_x86::{self as x86, MAX_LENGTH, paging};

/// The linear addresses of a vCPU as it last stopped. Ignores rights, and never touches a device.
#[derive(Clone, Copy)]
pub struct GuestLinear<'a> {
    kernel: &'a Kernel,
    ram: &'a Ram,
    pd: PdId,
    pub cpu: &'a CpuState,
}

impl<'a> GuestLinear<'a> {
    /// None for a thread.
    pub fn of(kernel: &'a Kernel, ram: &'a Ram, ec: &'a Ec) -> Option<Self> {
        Some(Self { kernel, ram, pd: ec.pd, cpu: &ec.vcpu.as_ref()?.vmcs.cpu })
    }

    fn through_ept(&self, address: u64) -> Option<u64> {
        let mapping = self.kernel.mapping(self.pd, Table::Guest, address / PAGE_SIZE)?;
        Some(mapping.first_frame * PAGE_SIZE + address % PAGE_SIZE)
    }

    /// The machine's physical address behind a linear one of the guest.
    pub fn translate(&self, linear: u64) -> Option<u64> {
        let read = |address, bytes: &mut [u8]| self.ram.try_read(self.through_ept(address)?, bytes);
        self.through_ept(paging::translate(self.cpu, linear, read)?)
    }

    pub fn next_instruction(&self) -> Option<Instruction> {
        let mut bytes = [0; MAX_LENGTH];
        let length = self.read(self.cpu.linear_rip(), &mut bytes);
        x86::decode(self.cpu.code_bits(), self.cpu.rip, &bytes[..length]).ok()
    }
}

impl Memory for GuestLinear<'_> {
    fn read(&self, address: u64, bytes: &mut [u8]) -> usize {
        paging::read_pages(address, bytes, |linear, part| {
            self.ram.try_read(self.translate(linear)?, part)
        })
    }
}

//! From the way a vCPU left ring 3 to what the EC did, with the hosts' differences evened out.

use hypercall_engine::hedron::abi::{PAGE_SIZE, Registers, Rights, USER_END};
use hypercall_engine::hedron::{CpuId, Event, Stop, Table};
use iced_x86::{Instruction, Mnemonic};

use super::PageTables;
use super::stubs::{AFTER_DOORBELL, SYSCALL_ENTRY, Stubs};
use crate::debug::Memory;
use crate::error::Error;
use crate::hedron::address_space::AddressSpace;
use crate::hedron::trap::Trap;
use hedrun_kvm::{Host, Vcpu};
use hedrun_x86::protection::hides_protection_fault;
use hedrun_x86::{Addressing, MAX_LENGTH, decode, memory_operand};

const RESUME_FLAG: u64 = 1 << 16;

mod fault {
    pub const PRESENT: u64 = 1;
    pub const WRITE: u64 = 1 << 1;
    pub const USER: u64 = 1 << 2;
    pub const RESERVED_BIT: u64 = 1 << 3;
    pub const FETCH: u64 = 1 << 4;
}

impl Trap {
    fn new(registers: Registers, stop: Stop) -> Self {
        // Whatever stops the syscall stub before its store, the `syscall` has happened.
        if registers.rip == SYSCALL_ENTRY {
            Self::hypercall(registers)
        } else {
            Self { registers, stop, hit_guard: false }
        }
    }

    fn hypercall(registers: Registers) -> Self {
        let registers = Registers { rip: registers.rcx, ..registers };
        Self { registers, stop: Stop::Hypercall, hit_guard: false }
    }

    /// None if user code stored to the doorbell itself.
    pub fn at_doorbell(cpu: &mut Vcpu) -> Option<Self> {
        let registers = cpu.user_registers();
        (registers.rip == AFTER_DOORBELL).then(|| Self::hypercall(registers))
    }

    pub fn kicked(cpu: &mut Vcpu) -> Self {
        Self::new(cpu.user_registers(), Stop::Interrupted)
    }

    /// The trap after an instruction that ran with the trap flag set.
    pub fn stepped(cpu: &mut Vcpu) -> Self {
        Self::new(cpu.user_registers(), Stop::Exception(Event::exception(Event::DEBUG, 0)))
    }

    pub fn emulation_failed(cpu: &mut Vcpu) -> Self {
        let reason = "KVM cannot carry out its instruction on an address that is not RAM. Use plain \
                      integer or SSE moves for device memory, and run no code from it";
        Self::new(cpu.user_registers(), Stop::CannotExecute(reason))
    }

    /// None if the vCPU did not halt in an exception stub.
    pub fn at_halt(cpu: &mut Vcpu, id: CpuId, stubs: &Stubs) -> Option<Self> {
        let registers = cpu.user_registers();
        let frame = stubs.exception_frame(id, registers.rip, registers.rsp)?;
        let (vector, error_code) = (frame.vector, frame.error_code);
        let address = if vector == Event::PAGE_FAULT { cpu.fault_address() } else { 0 };
        let registers = Registers {
            rip: frame.rip,
            cs: frame.cs,
            rflags: frame.rflags,
            rsp: frame.rsp,
            ..registers
        };
        Some(Self::new(
            registers,
            Stop::Exception(Event::Exception { vector, error_code, address }),
        ))
    }

    /// Hides the exceptions that only hedrun or the host caused, and corrects the others.
    pub fn normalize(
        &mut self,
        cpu: CpuId,
        space: AddressSpace<'_>,
        tables: &mut PageTables,
        host: &Host,
    ) -> Result<(), Error> {
        let (rip, AddressSpace { kernel, pd, .. }) = (self.registers.rip, space);
        let instruction = || {
            let mut code = [0; MAX_LENGTH];
            let length = space.read(rip, &mut code);
            decode(64, rip, &code[..length]).ok()
        };
        if matches!(self.stop, Stop::CannotExecute(_))
            && instruction().is_some_and(|it| it.mnemonic() == Mnemonic::Sysenter)
        {
            // AMD lacks it in 64-bit mode, and KVM gives up on emulating it.
            self.stop = Stop::Exception(Event::exception(Event::GENERAL_PROTECTION, 0));
        }
        let Stop::Exception(Event::Exception { vector, error_code, address }) = &mut self.stop
        else {
            return Ok(());
        };
        let ordinary = fault::PRESENT | fault::WRITE | fault::USER | fault::FETCH;
        match *vector {
            Event::PAGE_FAULT if *address < USER_END && *error_code & !ordinary == 0 => {
                let page = *address / PAGE_SIZE;
                match kernel.mapping(pd, Table::Host, page) {
                    Some(mapping) if mapping.rights.contains(needed_rights(*error_code)) => {
                        tables.fill(kernel, cpu, page)?;
                        self.hit_guard = !tables.lost_rights(pd, page).is_empty();
                        self.registers.rflags &= !RESUME_FLAG;
                        self.stop = Stop::Interrupted;
                    }
                    Some(_) => *error_code |= fault::PRESENT,
                    None => *error_code &= !fault::PRESENT,
                }
            }
            // KVM marks the entries of its shadow tables so, now and then. Ours have no such bit.
            Event::PAGE_FAULT if *error_code & fault::RESERVED_BIT != 0 => {
                *error_code &= !(fault::RESERVED_BIT | fault::PRESENT);
            }
            // AMD lacks it in 64-bit mode.
            Event::INVALID_OPCODE
                if instruction().is_some_and(|it| it.mnemonic() == Mnemonic::Sysenter) =>
            {
                (*vector, *error_code) = (Event::GENERAL_PROTECTION, 0);
            }
            Event::INVALID_OPCODE if !host.has_virtualization() => {
                if let Some(code) =
                    instruction().and_then(|it| protection_error(&it, &self.registers))
                {
                    (*vector, *error_code) = (Event::GENERAL_PROTECTION, code);
                }
            }
            // KVM's own answer to these in ring 3 differs by host.
            Event::GENERAL_PROTECTION
                if instruction().is_some_and(|it| {
                    matches!(it.mnemonic(), Mnemonic::Vmcall | Mnemonic::Vmmcall)
                }) =>
            {
                (*vector, *error_code) = (Event::INVALID_OPCODE, 0);
            }
            _ => {}
        }
        Ok(())
    }
}

/// The error code of the #GP in whose place kvm_pvm has raised #UD, if it has.
fn protection_error(instruction: &Instruction, registers: &Registers) -> Option<u64> {
    const IN_IDT: u64 = 2;
    if instruction.mnemonic() == Mnemonic::Int {
        return Some(u64::from(instruction.immediate8()) << 3 | IN_IDT);
    }
    let operand = memory_operand(instruction);
    let address = operand.and_then(|operand| registers.linear(instruction, operand));
    hides_protection_fault(instruction, address).then_some(0)
}

fn needed_rights(error_code: u64) -> Rights {
    match (error_code & fault::FETCH, error_code & fault::WRITE) {
        (0, 0) => Rights::READ,
        (0, _) => Rights::WRITE,
        _ => Rights::EXECUTE,
    }
}

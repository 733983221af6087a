//! The cause of a #GP or a #SS, of which the processor tells nothing.

use hedrun_x86::protection::required_alignment;
use hedrun_x86::{Addressing, memory_operand};
use hypercall_engine::hedron::Ec;
use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::x86::is_canonical;
use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, Register};

use crate::debug::Memory;

const NOT_CANONICAL: &str = "which is not canonical: bits 47 to 63 must be equal";

/// `instruction` is None if there is none at RIP.
pub fn cause(instruction: Option<Instruction>, ec: &Ec, memory: &dyn Memory) -> Option<String> {
    let registers = ec.user_registers();
    if !is_canonical(registers.rip) {
        return Some(format!("its rip is {:#x}, {NOT_CANONICAL}", registers.rip));
    }
    let instruction = instruction?;
    (by_kind(&instruction, ec, &registers))
        .or_else(|| by_operand(&instruction, &registers))
        .or_else(|| by_target(&instruction, &registers, memory))
        .or_else(|| by_value(&instruction))
}

fn by_kind(instruction: &Instruction, ec: &Ec, registers: &Registers) -> Option<String> {
    use Mnemonic::{In, Insb, Insd, Insw, Int, Out, Outsb, Outsd, Outsw, Sysenter};
    match instruction.mnemonic() {
        In | Out | Insb | Insw | Insd | Outsb | Outsw | Outsd => {
            let is_immediate = instruction.op_kinds().any(|kind| kind == OpKind::Immediate8);
            let port =
                if is_immediate { instruction.immediate8().into() } else { registers.rdx as u16 };
            Some(format!("it uses port {port:#x}: delegate every port it touches to {}", ec.pd))
        }
        Int | Sysenter => Some("the kernel takes hypercalls only by `syscall`".into()),
        _ => instruction.is_privileged().then(|| "it is privileged, and ECs run in ring 3".into()),
    }
}

fn by_operand(instruction: &Instruction, registers: &Registers) -> Option<String> {
    let is_outside =
        |start: u64, size: u64| !is_canonical(start) || !is_canonical(start.wrapping_add(size - 1));
    let touches = registers.touches(instruction);
    if let Some(touch) = touches.iter().find(|touch| is_outside(touch.address, touch.size)) {
        return Some(format!("it uses the address {:#x}, {NOT_CANONICAL}", touch.address));
    }
    let address = registers.linear(instruction, memory_operand(instruction)?)?;
    let alignment = required_alignment(instruction);
    let hint = match instruction.memory_base() {
        Register::RSP | Register::RBP => {
            ". A C function expects rsp to be 8 below a multiple of 16 at its entry, as after a `call`"
        }
        _ => "",
    };
    (!address.is_multiple_of(alignment))
        .then(|| format!("its operand at {address:#x} is not {alignment}-byte aligned{hint}"))
}

fn by_target(
    instruction: &Instruction,
    registers: &Registers,
    memory: &dyn Memory,
) -> Option<String> {
    let target = match (instruction.flow_control(), instruction.op0_kind()) {
        (FlowControl::Return, _) => memory.read_u64(registers.rsp)?,
        (FlowControl::IndirectCall | FlowControl::IndirectBranch, OpKind::Register) => {
            registers.part(instruction.op0_register())?
        }
        (FlowControl::IndirectCall | FlowControl::IndirectBranch, _) => {
            memory.read_u64(registers.linear(instruction, 0)?)?
        }
        _ => return None,
    };
    (!is_canonical(target)).then(|| format!("it goes to {target:#x}, {NOT_CANONICAL}"))
}

/// These refuse nothing else.
fn by_value(instruction: &Instruction) -> Option<String> {
    use Mnemonic::*;
    let cause = match instruction.mnemonic() {
        Ldmxcsr | Vldmxcsr | Fxrstor | Fxrstor64 => "it sets a reserved bit of MXCSR",
        Xrstor | Xrstor64 => "the area has a bad header, or sets a reserved bit of MXCSR",
        Wrfsbase | Wrgsbase => "the base is not canonical",
        Mov | Pop if instruction.op0_register().is_segment_register() => {
            "the selector names no segment that ring 3 may load"
        }
        _ => return None,
    };
    Some(cause.into())
}

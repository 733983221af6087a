//! Registers, sizes and memory operands of decoded instructions.

use hypercall_engine::x86::CpuState;
use iced_x86::{Instruction, OpKind, Register};

/// What is done to memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    Fetch,
}

pub fn is_high_byte(register: Register) -> bool {
    (Register::AH..=Register::BH).contains(&register)
}

/// Where a general register lies: the index of the whole one, and the shift within it.
pub fn position(register: Register) -> (usize, u32) {
    (register.full_register().number(), if is_high_byte(register) { 8 } else { 0 })
}

pub fn general_register(cpu: &CpuState, register: Register) -> u64 {
    let (index, shift) = position(register);
    cpu.gpr[index] >> shift & mask(register.size())
}

/// The low `size` bytes, from 1 to 8.
pub fn mask(size: usize) -> u64 {
    u64::MAX >> (64 - 8 * size)
}

pub fn sign_extend(value: u64, size: usize) -> i64 {
    let unused = 64 - 8 * size;
    (value << unused) as i64 >> unused
}

/// The number of the explicit memory operand, or of the implied one of `maskmovq` and its kin.
pub fn memory_operand(instruction: &Instruction) -> Option<u32> {
    use OpKind::*;
    (0..instruction.op_count()).find(|operand| {
        matches!(instruction.op_kind(*operand), Memory | MemorySegDI | MemorySegEDI | MemorySegRDI)
    })
}

/// In bytes, of the explicit memory operand's address.
pub fn address_size(instruction: &Instruction) -> usize {
    let registers = [instruction.memory_base(), instruction.memory_index()];
    match registers.into_iter().find(|register| *register != Register::None) {
        Some(register) => register.size(),
        None => instruction.memory_displ_size() as usize,
    }
}

/// The register that a string operand advances, and its size in bytes.
pub fn string_pointer(kind: OpKind) -> Option<(usize, usize)> {
    use hypercall_engine::x86::gpr::{RDI, RSI};
    Some(match kind {
        OpKind::MemorySegSI => (RSI, 2),
        OpKind::MemorySegESI => (RSI, 4),
        OpKind::MemorySegRSI => (RSI, 8),
        OpKind::MemoryESDI => (RDI, 2),
        OpKind::MemoryESEDI => (RDI, 4),
        OpKind::MemoryESRDI => (RDI, 8),
        _ => return None,
    })
}

/// Makes the explicit memory operand `[base]`.
pub fn set_base_only(instruction: &mut Instruction, base: Register) {
    instruction.set_segment_prefix(Register::None);
    instruction.set_memory_base(base);
    instruction.set_memory_index(Register::None);
    instruction.set_memory_index_scale(1);
    instruction.set_memory_displ_size(0);
    instruction.set_memory_displacement64(0);
}

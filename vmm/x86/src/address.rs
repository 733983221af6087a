//! The linear addresses of an instruction's memory operands.

use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::x86::CpuState;
use iced_x86::{Instruction, InstructionInfoFactory, OpAccess, Register};

use crate::operand::{general_register, mask};

/// Some bytes that an instruction is about to touch.
pub struct Touch {
    pub address: u64,
    pub size: u64,
    pub reads: bool,
    pub writes: bool,
}

/// The registers that addresses are made of.
pub trait Addressing {
    /// The value of a general register, or the base of a segment.
    fn part(&self, register: Register) -> Option<u64>;

    /// In bytes, of a linear address.
    fn width(&self) -> usize;

    /// A gather counts as its base alone.
    fn linear(&self, instruction: &Instruction, operand: u32) -> Option<u64> {
        let part = |register, _, _| self.part(register).or(Some(0));
        Some(instruction.virtual_address(operand, 0, part)? & mask(self.width()))
    }

    /// Includes the stack, and one round of a repeated instruction. Leaves out gathers.
    fn touches(&self, instruction: &Instruction) -> Vec<Touch> {
        let mut factory = InstructionInfoFactory::new();
        let touches = factory.info(instruction).used_memory().iter().filter_map(|used| {
            let address = used.virtual_address(0, |register, _, _| self.part(register))?;
            // The operands of a repeated instruction have no size.
            let size = match used.memory_size().size() {
                0 => instruction.memory_size().size().max(1),
                size => size,
            };
            let (reads, writes) = match used.access() {
                OpAccess::Read | OpAccess::CondRead => (true, false),
                OpAccess::Write | OpAccess::CondWrite => (false, true),
                OpAccess::ReadWrite | OpAccess::ReadCondWrite => (true, true),
                _ => return None,
            };
            Some(Touch { address: address & mask(self.width()), size: size as u64, reads, writes })
        });
        touches.collect()
    }
}

impl Addressing for CpuState {
    fn part(&self, register: Register) -> Option<u64> {
        match register {
            Register::ES | Register::CS | Register::SS | Register::DS if self.is_64_bit() => {
                Some(0)
            }
            _ if register.is_segment_register() => Some(self.segments[register.number()].base),
            _ => register.is_gpr().then(|| general_register(self, register)),
        }
    }

    fn width(&self) -> usize {
        if self.is_64_bit() { 8 } else { 4 }
    }
}

impl Addressing for Registers {
    fn part(&self, register: Register) -> Option<u64> {
        match register {
            Register::FS => Some(self.fs_base),
            Register::GS => Some(self.gs_base),
            _ if register.is_segment_register() => Some(0),
            _ => register
                .is_gpr()
                .then(|| self.general()[register.full_register().number()] & mask(register.size())),
        }
    }

    fn width(&self) -> usize {
        8
    }
}

#[cfg(test)]
mod tests {
    use hypercall_engine::x86::{gpr, sreg};

    use super::*;
    use crate::decode::decode;

    fn touches(cpu: &impl Addressing, bits: u32, code: &[u8]) -> Vec<(u64, u64, bool, bool)> {
        let touches = cpu.touches(&decode(bits, 0, code).unwrap());
        touches.iter().map(|it| (it.address, it.size, it.reads, it.writes)).collect()
    }

    #[test]
    fn a_repeated_instruction_touches_a_whole_element() {
        const REP_MOVSD: &[u8] = &[0xf3, 0xa5];
        let expected = [(0x2000, 4, false, true), (0x1000, 4, true, false)];
        let mut guest = CpuState::default();
        (guest.gpr[gpr::RSI], guest.gpr[gpr::RDI]) = (0x1000, 0x2000);
        assert_eq!(touches(&guest, 32, REP_MOVSD), expected);
        let thread = Registers { rsi: 0x1000, rdi: 0x2000, ..Registers::default() };
        assert_eq!(touches(&thread, 64, REP_MOVSD), expected);
    }

    #[test]
    fn addresses_wrap_outside_64_bit_mode() {
        const STORE_AT_EAX: &[u8] = &[0x89, 0x18];
        let mut guest = CpuState::default();
        (guest.segments[sreg::DS].base, guest.gpr[gpr::RAX]) = (0xc000_0000, 0x4000_1000);
        assert_eq!(touches(&guest, 32, STORE_AT_EAX), [(0x1000, 4, false, true)]);
        assert_eq!(guest.linear(&decode(32, 0, STORE_AT_EAX).unwrap(), 0), Some(0x1000));
    }
}

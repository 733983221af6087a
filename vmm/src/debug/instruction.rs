//! The x86 instruction at an address of a guest.

use iced_x86::Instruction;

use super::Memory;
pub use hedrun_x86::disassemble as text;
use hedrun_x86::{self as x86, MAX_LENGTH};

/// None if the memory holds no whole, valid instruction of 64-bit mode.
pub fn decode(memory: &dyn Memory, address: u64) -> Option<Instruction> {
    let mut bytes = [0; MAX_LENGTH];
    let length = memory.read(address, &mut bytes);
    x86::decode(64, address, &bytes[..length]).ok()
}

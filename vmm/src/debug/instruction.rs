//! The x86 instruction at an address of a guest.

use iced_x86::{Decoder, DecoderOptions, Formatter, Instruction, IntelFormatter};

use super::Memory;

const LONGEST: usize = 15;

/// None if the memory holds no whole, valid instruction of 64-bit mode.
pub fn decode(memory: &dyn Memory, address: u64) -> Option<Instruction> {
    let mut bytes = [0; LONGEST];
    let length = memory.read(address, &mut bytes);
    let instruction =
        Decoder::with_ip(64, &bytes[..length], address, DecoderOptions::NONE).decode();
    (!instruction.is_invalid()).then_some(instruction)
}

/// In Intel's syntax.
pub fn text(instruction: &Instruction) -> String {
    let mut formatter = IntelFormatter::new();
    let options = formatter.options_mut();
    options.set_hex_prefix("0x");
    options.set_hex_suffix("");
    options.set_uppercase_hex(false);
    options.set_branch_leading_zeros(false);
    options.set_space_after_operand_separator(true);
    let mut text = String::new();
    formatter.format(instruction, &mut text);
    text
}

//! From bytes to instructions, and from those to text.

use iced_x86::{Decoder, DecoderError, DecoderOptions, Formatter, Instruction, IntelFormatter};

pub const MAX_LENGTH: usize = 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Undecodable {
    /// The instruction goes on after the bytes.
    CutShort,
    TooLong,
    Invalid,
}

/// Decodes 16-, 32- or 64-bit code that lies at `rip`, as Intel's processors do.
pub fn decode(bits: u32, rip: u64, bytes: &[u8]) -> Result<Instruction, Undecodable> {
    let mut decoder = Decoder::with_ip(bits, bytes, rip, DecoderOptions::NONE);
    let instruction = decoder.decode();
    match decoder.last_error() {
        DecoderError::None => Ok(instruction),
        _ if instruction.len() >= MAX_LENGTH => Err(Undecodable::TooLong),
        DecoderError::NoMoreBytes => Err(Undecodable::CutShort),
        _ => Err(Undecodable::Invalid),
    }
}

/// In Intel's syntax, with numbers as in the rest of hedrun's messages.
pub fn disassemble(instruction: &Instruction) -> String {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_same_bytes_depend_on_the_mode() {
        let text = |bits| disassemble(&decode(bits, 0, &[0xb8, 0x34, 0x12, 0, 0]).unwrap());
        assert_eq!([text(16), text(32)], ["mov ax, 0x1234", "mov eax, 0x1234"]);
    }

    #[test]
    fn bad_bytes_say_what_is_wrong_with_them() {
        assert_eq!(decode(64, 0, &[0x0f]), Err(Undecodable::CutShort));
        assert_eq!(decode(64, 0, &[0x06, 0x90]), Err(Undecodable::Invalid));
        assert_eq!(decode(64, 0, &[0x66; MAX_LENGTH]), Err(Undecodable::TooLong));
    }
}

//! The decimal adjustments, which 64-bit mode lacks and so no sandbox can step.

use hypercall_engine::x86::gpr::RAX;
use hypercall_engine::x86::rflags::{AF, CF};
use hypercall_engine::x86::vector;
use iced_x86::Mnemonic;

use super::{Fault, Interpreter, Outcome};

impl Interpreter<'_> {
    pub(super) fn adjust_decimal(&mut self, mnemonic: Mnemonic) -> Outcome {
        let ax = self.gpr(RAX, 2) as u16;
        let ([al, ah], base) = (ax.to_le_bytes(), self.instruction.immediate8());
        let low_carry = al & 15 > 9 || self.flag(AF);
        let high_carry = al > 0x99 || self.flag(CF);
        let correction = 6 * u8::from(low_carry) + 0x60 * u8::from(high_carry);
        let unpacked_correction = 0x106 * u16::from(low_carry);
        let (result, carries) = match mnemonic {
            Mnemonic::Daa => ([al.wrapping_add(correction), ah], (low_carry, high_carry)),
            Mnemonic::Das => {
                let borrows = high_carry || low_carry && al < 6;
                ([al.wrapping_sub(correction), ah], (low_carry, borrows))
            }
            Mnemonic::Aaa => (
                (ax.wrapping_add(unpacked_correction) & 0xff0f).to_le_bytes(),
                (low_carry, low_carry),
            ),
            Mnemonic::Aas => (
                (ax.wrapping_sub(unpacked_correction) & 0xff0f).to_le_bytes(),
                (low_carry, low_carry),
            ),
            Mnemonic::Aam if base == 0 => return Err(Fault::with_code(vector::DE, 0)),
            Mnemonic::Aam => ([al % base, al / base], (false, false)),
            _ => ([al.wrapping_add(ah.wrapping_mul(base)), 0], (false, false)),
        };
        self.set_gpr(RAX, 2, u16::from_le_bytes(result).into());
        self.set_result_flags(result[0].into(), 1);
        self.set_flag(AF, carries.0);
        self.set_flag(CF, carries.1);
        Ok(())
    }
}

//! The common integer instructions, and all that can be locked. KVM could step most of them, at a
//! hundred times the cost.

use hypercall_engine::x86::gpr::{RAX, RBX, RCX, RDX};
use hypercall_engine::x86::rflags::{AF, ARITHMETIC, CF, OF, PF, SF, ZF};
use hypercall_engine::x86::vector;
use iced_x86::{ConditionCode, Mnemonic, Register};

use super::{Fault, Interpreter, Outcome, ensure};
use crate::operand::{Access, mask, sign_extend};

const DIVIDE_ERROR: Fault = Fault::with_code(vector::DE, 0);

fn sign(value: u64, size: usize) -> bool {
    sign_extend(value, size) < 0
}

impl Interpreter<'_> {
    /// Sets SF, ZF and PF from a result, and clears the other three.
    pub(super) fn set_result_flags(&mut self, result: u64, size: usize) -> u64 {
        self.set_flags(ARITHMETIC, 0);
        self.set_flag(SF, sign(result, size));
        self.set_flag(ZF, result & mask(size) == 0);
        self.set_flag(PF, (result as u8).count_ones().is_multiple_of(2));
        result & mask(size)
    }

    /// `carries` has the carry or borrow out of each bit.
    fn set_carry_flags(&mut self, carries: u64, size: usize) {
        self.set_flag(CF, sign(carries, size));
        self.set_flag(OF, sign(carries ^ carries << 1, size));
        self.set_flag(AF, carries & 8 != 0);
    }

    fn add(&mut self, a: u64, b: u64, carry: bool, size: usize) -> u64 {
        let sum = self.set_result_flags(a.wrapping_add(b).wrapping_add(carry.into()), size);
        self.set_carry_flags(a & b | (a | b) & !sum, size);
        sum
    }

    pub(super) fn subtract(&mut self, a: u64, b: u64, borrow: bool, size: usize) -> u64 {
        let rest = self.set_result_flags(a.wrapping_sub(b).wrapping_sub(borrow.into()), size);
        self.set_carry_flags(!a & b | (!a | b) & rest, size);
        rest
    }

    pub(super) fn condition_holds(&self) -> bool {
        use ConditionCode::*;
        let less = self.flag(SF) != self.flag(OF);
        match self.instruction.condition_code() {
            None => true,
            o => self.flag(OF),
            no => !self.flag(OF),
            b => self.flag(CF),
            ae => !self.flag(CF),
            e => self.flag(ZF),
            ne => !self.flag(ZF),
            be => self.flag(CF | ZF),
            a => !self.flag(CF | ZF),
            s => self.flag(SF),
            ns => !self.flag(SF),
            p => self.flag(PF),
            np => !self.flag(PF),
            l => less,
            ge => !less,
            le => less || self.flag(ZF),
            g => !less && !self.flag(ZF),
        }
    }

    pub(super) fn binary(&mut self, mnemonic: Mnemonic) -> Outcome {
        use Mnemonic::*;
        let (size, b, carry) = (self.size(0), self.read(1)?, self.flag(CF));
        let operation = |this: &mut Self, a: u64| match mnemonic {
            Add | Adc => this.add(a, b, carry && mnemonic == Adc, size),
            Sub | Sbb | Cmp => this.subtract(a, b, carry && mnemonic == Sbb, size),
            Or => this.set_result_flags(a | b, size),
            Xor => this.set_result_flags(a ^ b, size),
            _ => this.set_result_flags(a & b, size),
        };
        if !matches!(mnemonic, Cmp | Test) {
            return self.modify(operation);
        }
        let a = self.read(0)?;
        operation(self, a);
        Ok(())
    }

    pub(super) fn unary(&mut self, mnemonic: Mnemonic) -> Outcome {
        let (size, flags) = (self.size(0), self.cpu.rflags);
        self.modify(|this, value| match mnemonic {
            Mnemonic::Inc => this.add(value, 1, false, size),
            Mnemonic::Dec => this.subtract(value, 1, false, size),
            Mnemonic::Neg => this.subtract(0, value, false, size),
            _ => !value,
        })?;
        if mnemonic != Mnemonic::Neg {
            self.set_flags(CF, flags);
        }
        Ok(())
    }

    pub(super) fn shift(&mut self, mnemonic: Mnemonic) -> Outcome {
        use Mnemonic::*;
        let size = self.size(0);
        let (bits, count) =
            (8 * size as u32, self.read(1)? as u32 & if size == 8 { 63 } else { 31 });
        self.modify(|this, value| {
            if count == 0 {
                return value;
            }
            let rotated = |left: u32| value << left | value >> 1 >> (bits - 1 - left);
            let result = match mnemonic {
                Rol => rotated(count % bits),
                Ror => rotated((bits - count % bits) % bits),
                Shr => this.set_result_flags(value >> count, size),
                Sar => this.set_result_flags((sign_extend(value, size) >> count) as u64, size),
                _ => this.set_result_flags(value << count, size),
            };
            let carry = match mnemonic {
                Rol => result & 1 != 0,
                Ror => sign(result, size),
                Shr => value >> (count - 1) & 1 != 0,
                Sar => sign_extend(value, size) >> (count - 1) & 1 != 0,
                _ => sign(value << (count - 1), size),
            };
            let below_sign = matches!(mnemonic, Ror | Shr | Sar).then(|| sign(result << 1, size));
            this.set_flag(CF, carry);
            this.set_flag(OF, sign(result, size) != below_sign.unwrap_or(carry));
            result
        })
    }

    /// `shld` and `shrd`.
    pub(super) fn shift_pair(&mut self, leftward: bool) -> Outcome {
        let (size, fill) = (self.size(0), u128::from(self.read(1)?));
        let (bits, count) = (8 * size, self.read(2)? as usize & if size == 8 { 63 } else { 31 });
        self.modify(|this, value| {
            if count == 0 {
                return value;
            }
            let shifted = |count: usize| match leftward {
                true => ((u128::from(value) << bits | fill) << count >> bits) as u64,
                false => ((fill << bits | u128::from(value)) >> count) as u64,
            };
            let (result, last) = (this.set_result_flags(shifted(count), size), shifted(count - 1));
            this.set_flag(CF, if leftward { sign(last, size) } else { last & 1 != 0 });
            this.set_flag(OF, sign(result ^ last, size));
            result
        })
    }

    /// `bsf` and `bsr`, which leave their result alone if no bit is set.
    pub(super) fn scan_bits(&mut self, from_top: bool) -> Outcome {
        let value = self.read(1)?;
        self.set_flag(ZF, value == 0);
        match value.checked_ilog2() {
            Some(top) => self.write(0, if from_top { top } else { value.trailing_zeros() }.into()),
            None => Ok(()),
        }
    }

    /// Writes AL and AH, or rAX and rDX.
    fn set_pair(&mut self, size: usize, low: u64, high: u64) {
        self.set_gpr(RAX, size, low);
        if size == 1 {
            self.set_register(Register::AH, high)
        } else {
            self.set_gpr(RDX, size, high)
        }
    }

    pub(super) fn multiply(&mut self, signed: bool) -> Outcome {
        let (size, operands) = (self.size(0), self.instruction.op_count());
        let a = if operands == 1 { self.gpr(RAX, size) } else { self.read(operands - 2)? };
        let b = self.read(operands - 1)?;
        let widen = |value: u64| match signed {
            true => i128::from(sign_extend(value, size)) as u128,
            false => u128::from(value & mask(size)),
        };
        let product = widen(a).wrapping_mul(widen(b));
        self.set_flag(CF | OF, product != widen(product as u64));
        if operands > 1 {
            return self.write(0, product as u64);
        }
        self.set_pair(size, product as u64, (product >> (8 * size)) as u64);
        Ok(())
    }

    pub(super) fn divide(&mut self, signed: bool) -> Outcome {
        let (size, divisor) = (self.size(0), self.read(0)?);
        let high = if size == 1 { self.register(Register::AH) } else { self.gpr(RDX, size) };
        let low = self.gpr(RAX, size);
        if signed {
            let dividend = i128::from(sign_extend(high, size)) << (8 * size) | i128::from(low);
            let divisor = i128::from(sign_extend(divisor, size));
            let quotient = dividend.checked_div(divisor).ok_or(DIVIDE_ERROR)?;
            ensure(quotient == sign_extend(quotient as u64, size).into(), DIVIDE_ERROR)?;
            self.set_pair(size, quotient as u64, (dividend % divisor) as u64);
        } else {
            ensure(high < divisor, DIVIDE_ERROR)?;
            let (dividend, divisor) =
                (u128::from(high) << (8 * size) | u128::from(low), u128::from(divisor));
            self.set_pair(size, (dividend / divisor) as u64, (dividend % divisor) as u64);
        }
        Ok(())
    }

    pub(super) fn bit_test(&mut self, mnemonic: Mnemonic) -> Outcome {
        let (size, number) = (self.size(0), self.read(1)?);
        let bit = 1 << (number % (8 * size as u64));
        let change = |this: &mut Self, value: u64| {
            this.set_flag(CF, value & bit != 0);
            match mnemonic {
                Mnemonic::Bts => value | bit,
                Mnemonic::Btr => value & !bit,
                _ => value ^ bit,
            }
        };
        let only_tests = mnemonic == Mnemonic::Bt;
        let value = if self.is_register(0) {
            if !only_tests {
                return self.modify(change);
            }
            self.read(0)?
        } else {
            // A number in a register reaches beyond the operand, in both directions.
            let skip = if self.is_register(1) { sign_extend(number, size) >> 3 } else { 0 };
            let (segment, offset) = self.address(0);
            let offset =
                offset.wrapping_add_signed(skip & -(size as i64)) & mask(self.address_size());
            let access = if only_tests { Access::Read } else { Access::Write };
            let span = self.data_span(segment, offset, size, access)?;
            if !only_tests {
                return self.modify_span(span, change);
            }
            self.load(span, size)
        };
        change(self, value);
        Ok(())
    }

    /// `xchg` and `xadd`.
    pub(super) fn exchange(&mut self, adds: bool) -> Outcome {
        let (size, other, value) = (self.size(0), self.instruction.op1_register(), self.read(1)?);
        self.modify(|this, old| {
            this.set_register(other, old);
            if adds { this.add(old, value, false, size) } else { value }
        })
    }

    pub(super) fn compare_exchange(&mut self) -> Outcome {
        let size = self.size(0);
        let (expected, new) = (self.gpr(RAX, size), self.read(1)?);
        let change = |this: &mut Self, old| {
            if this.subtract(expected, old, false, size) == 0 {
                return new;
            }
            this.set_gpr(RAX, size, old);
            old
        };
        // A register that differs is not written, so it keeps its upper half.
        if self.is_register(0) && self.read(0)? != expected {
            let old = self.read(0)?;
            change(self, old);
            return Ok(());
        }
        self.modify(change)
    }

    /// `cmpxchg8b` and `cmpxchg16b`.
    pub(super) fn compare_exchange_pair(&mut self) -> Outcome {
        let (size, (segment, offset)) = (self.size(0), self.address(0));
        ensure(size == 8 || self.linear(segment, offset).is_multiple_of(16), Fault::PROTECTION)?;
        let span = self.data_span(segment, offset, size, Access::Write)?;
        let mut bytes = [0; 16];
        self.read_span(span, &mut bytes[..size]);
        let (old, half) = (u128::from_le_bytes(bytes), size / 2);
        let pair = |high, low| {
            u128::from(self.gpr(high, half)) << (8 * half) | u128::from(self.gpr(low, half))
        };
        let is_equal = old == pair(RDX, RAX);
        let new = if is_equal { pair(RCX, RBX) } else { old };
        self.set_flag(ZF, is_equal);
        if !is_equal {
            self.set_pair(half, old as u64, (old >> (8 * half)) as u64);
        }
        self.exchange_span(span, &bytes[..size], &new.to_le_bytes()[..size])
    }
}

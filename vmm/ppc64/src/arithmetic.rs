//! Addition, multiplication, division and comparison. Where the architecture leaves a result
//! undefined, it is QEMU's.

use super::{Cpu, Executed, Stop, Word, xer};

/// A result, and whether it overflowed 64 and 32 bits.
type Checked = (u64, [bool; 2]);

impl Cpu<'_, '_> {
    #[inline(always)]
    pub(super) fn arithmetic_immediate(&mut self, w: Word) -> Executed {
        let (a, si) = (self.a(w), w.si());
        let value = match w.opcode() {
            7 => a.wrapping_mul(si),                // mulli
            8 => self.add_carrying(!a, si, true).0, // subfic
            10 | 11 => {
                let signed = w.opcode() == 11; // cmpi, cmpli
                self.compare_registers(w, signed, if signed { si } else { w.ui() });
                return Ok(());
            }
            12 | 13 => self.add_carrying(a, si, false).0, // addic
            14 => self.a_or_zero(w).wrapping_add(si),     // addi
            _ => self.a_or_zero(w).wrapping_add(si << 16), // addis
        };
        self.set(w.rt(), value, w.opcode() == 13);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn arithmetic(&mut self, w: Word) -> Option<()> {
        let (a, b) = (self.a(w), self.b(w));
        let value = match w.extended() {
            0 | 32 => {
                self.compare_registers(w, w.extended() == 0, b); // cmp, cmpl
                return Some(());
            }
            9 => ((u128::from(a) * u128::from(b)) >> 64) as u64, // mulhdu
            11 => (u64::from(a as u32) * u64::from(b as u32)) >> 32, // mulhwu
            73 => ((wide(a) * wide(b)) >> 64) as u64,            // mulhd
            75 => (word(a) * word(b)) as u64 >> 32,              // mulhw
            265 => a.checked_rem(b).unwrap_or(0),                // modud
            267 => (a as u32).checked_rem(b as u32).unwrap_or(0).into(), // moduw
            777 => (a as i64).checked_rem(b as i64).unwrap_or(0) as u64, // modsd
            779 => (a as i32).checked_rem(b as i32).unwrap_or(0) as u64, // modsw
            _ => {
                let (value, [overflow, overflow32]) = self.overflowing(w.bits(22, 30), a, b)?;
                if w.bit(21) {
                    self.set_xer(xer::OV, overflow);
                    self.set_xer(xer::OV32, overflow32);
                    self.r.xer |= if overflow { xer::SO } else { 0 };
                }
                value
            }
        };
        self.set(w.rt(), value, w.record());
        Some(())
    }

    /// The instructions that have an OE bit.
    #[inline(always)]
    fn overflowing(&mut self, operation: u32, a: u64, b: u64) -> Option<Checked> {
        let carry = self.r.xer & xer::CA != 0;
        let or = |quotient: Option<u64>, fallback| {
            (quotient.unwrap_or(fallback), [quotient.is_none(); 2])
        };
        let low = |value: i32| u64::from(value as u32);
        Some(match operation {
            266 => add(a, b, false),                       // add
            40 => add(!a, b, true),                        // subf
            104 => add(!a, 0, true),                       // neg
            10 => self.add_carrying(a, b, false),          // addc
            8 => self.add_carrying(!a, b, true),           // subfc
            138 => self.add_carrying(a, b, carry),         // adde
            136 => self.add_carrying(!a, b, carry),        // subfe
            234 => self.add_carrying(a, u64::MAX, carry),  // addme
            232 => self.add_carrying(!a, u64::MAX, carry), // subfme
            202 => self.add_carrying(a, 0, carry),         // addze
            200 => self.add_carrying(!a, 0, carry),        // subfze
            233 => {
                let (product, overflow) = (a as i64).overflowing_mul(b as i64); // mulld
                (product as u64, [overflow; 2])
            }
            235 => {
                let product = word(a) * word(b); // mullw
                (product as u64, [i32::try_from(product).is_err(); 2])
            }
            457 => or(a.checked_div(b), a), // divdu
            489 => or((a as i64).checked_div(b as i64).map(|it| it as u64), a), // divd
            459 => or((a as u32).checked_div(b as u32).map(u64::from), low(a as i32)), // divwu
            491 => or((a as i32).checked_div(b as i32).map(low), low(a as i32)), // divw
            393 => or(narrow((u128::from(a) << 64).checked_div(b.into())), 0), // divdeu
            425 => {
                let quotient = narrow::<_, i64>((wide(a) << 64).checked_div(wide(b))); // divde
                or(quotient.map(|it| it as u64), 0)
            }
            395 => {
                let quotient = narrow::<_, u32>((a << 32).checked_div(low(b as i32))); // divweu
                or(quotient.map(u64::from), 0)
            }
            427 => {
                let quotient = narrow::<_, i32>((word(a) << 32).checked_div(word(b))); // divwe
                or(quotient.map(|it| it as u64), 0)
            }
            _ => return None,
        })
    }

    pub(super) fn multiply_add(&mut self, w: Word) -> Executed {
        let (a, b, c) = (self.a(w), self.b(w), self.r.gpr[w.bits(21, 25) as usize]);
        self.r.gpr[w.rt()] = match w.bits(26, 31) {
            48 => ((wide(a) * wide(b) + wide(c)) >> 64) as u64, // maddhd
            49 => ((u128::from(a) * u128::from(b) + u128::from(c)) >> 64) as u64, // maddhdu
            51 => a.wrapping_mul(b).wrapping_add(c),            // maddld
            _ => return w.unknown(),
        };
        Ok(())
    }

    pub(super) fn trap(&mut self, w: Word, doubleword: bool, b: u64) -> Executed {
        let [a, b] = [self.a(w), b].map(|it| if doubleword { it as i64 } else { word(it) });
        let conditions = [a < b, a > b, a == b, (a as u64) < b as u64, a as u64 > b as u64];
        let met = conditions.into_iter().zip(6..).any(|(holds, bit)| holds && w.bit(bit));
        if met { Err(Stop::Trap) } else { Ok(()) }
    }

    #[inline(always)]
    fn compare_registers(&mut self, w: Word, signed: bool, b: u64) {
        let a = self.a(w);
        match (signed, w.bit(10)) {
            (true, true) => self.compare(w.bf(), a as i64, b as i64),
            (true, false) => self.compare(w.bf(), a as i32, b as i32),
            (false, true) => self.compare(w.bf(), a, b),
            (false, false) => self.compare(w.bf(), a as u32, b as u32),
        }
    }

    #[inline(always)]
    fn add_carrying(&mut self, a: u64, b: u64, carry: bool) -> Checked {
        let (sum, overflows) = add(a, b, carry);
        let carries = a & b | (a | b) & !sum;
        self.set_xer(xer::CA, carries >> 63 != 0);
        self.set_xer(xer::CA32, carries >> 31 & 1 != 0);
        (sum, overflows)
    }
}

#[inline(always)]
fn add(a: u64, b: u64, carry: bool) -> Checked {
    let sum = a.wrapping_add(b).wrapping_add(carry.into());
    let overflows = (a ^ sum) & (b ^ sum);
    (sum, [overflows >> 63 != 0, overflows >> 31 & 1 != 0])
}

/// The low 32 bits, as a signed number.
fn word(value: u64) -> i64 {
    (value as i32).into()
}

fn wide(value: u64) -> i128 {
    (value as i64).into()
}

fn narrow<Wide, Narrow: TryFrom<Wide>>(value: Option<Wide>) -> Option<Narrow> {
    value?.try_into().ok()
}

//! Branches, and what works on the condition register.

use super::{Cpu, Executed, Word, bits_of, xer};

impl Cpu<'_, '_> {
    /// b and bc.
    #[inline(always)]
    pub(super) fn branch(&mut self, w: Word) -> Executed {
        let (distance, taken) = match w.opcode() {
            18 => (((w.0 << 6) as i32 >> 6) as u64, true),
            _ => (w.si(), self.condition_holds(w)),
        };
        let base = if w.bit(30) { 0 } else { self.r.pc };
        self.jump(w, taken, base.wrapping_add(distance & !3));
        Ok(())
    }

    /// Opcode 19.
    #[inline(always)]
    pub(super) fn branch_unit(&mut self, w: Word) -> Executed {
        match w.extended() {
            16 | 528 => {
                let target = if w.extended() == 16 { self.r.lr } else { self.r.ctr }; // bclr, bcctr
                let taken = self.condition_holds(w);
                self.jump(w, taken, target & !3);
            }
            0 => self.set_cr_field(w.bf(), self.cr_field(w.bits(11, 13) as usize)), // mcrf
            150 => {}                                                               // isync
            // crnor, crandc, crxor, crnand, crand, creqv, crorc and cror: bits 22 to 25 are the
            // operation's truth table.
            33 | 129 | 193 | 225 | 257 | 289 | 417 | 449 => {
                let row = 2 * u32::from(self.cr_bit(w.ra())) + u32::from(self.cr_bit(w.rb()));
                let bit = 1 << (31 - w.rt());
                self.r.cr = self.r.cr & !bit | if w.bit(25 - row) { bit } else { 0 };
            }
            _ if w.bits(26, 30) == 2 => {
                let high = w.bits(16, 25) << 6 | w.bits(11, 15) << 1 | w.bits(31, 31); // addpcis
                self.r.gpr[w.rt()] = self.next.wrapping_add((high as i16 as u64) << 16);
            }
            _ => return w.unknown(),
        }
        Ok(())
    }

    /// Those of opcode 31.
    pub(super) fn condition(&mut self, w: Word) -> Executed {
        let (a, b) = (self.a(w) as u8, self.b(w).to_le_bytes());
        let chosen_fields =
            || (0..8).fold(0, |mask, field| mask << 4 | if w.bit(12 + field) { 0xf } else { 0 });
        match w.extended() {
            19 if w.bit(11) => self.r.gpr[w.rt()] = (self.r.cr & chosen_fields()).into(), // mfocrf
            19 => self.r.gpr[w.rt()] = self.r.cr.into(),                                  // mfcr
            144 => {
                let mask = chosen_fields(); // mtcrf, mtocrf
                self.r.cr = self.r.cr & !mask | self.s(w) as u32 & mask;
            }
            128 => {
                self.r.gpr[w.rt()] = match self.cr_field(w.bits(11, 13) as usize) {
                    8.. => u64::MAX, // setb
                    field => (field >> 2).into(),
                };
            }
            576 => {
                let flags = [xer::OV, xer::OV32, xer::CA, xer::CA32]; // mcrxrx
                self.set_cr_field(w.bf(), bits_of(flags.map(|flag| self.r.xer & flag != 0)));
            }
            192 => {
                let inside = |at: usize| (b[at]..=b[at + 1]).contains(&a); // cmprb
                self.set_cr_field(w.bf(), u32::from(inside(0) || w.bit(10) && inside(2)) << 2);
            }
            224 => self.set_cr_field(w.bf(), u32::from(b.contains(&a)) << 2), // cmpeqb
            _ if w.bits(26, 30) == 15 => {
                let first = self.cr_bit(w.bits(21, 25) as usize); // isel
                self.r.gpr[w.rt()] = if first { self.a_or_zero(w) } else { self.b(w) };
            }
            _ => return w.unknown(),
        }
        Ok(())
    }

    /// Counts CTR down first, if the BO field asks for that.
    #[inline(always)]
    fn condition_holds(&mut self, w: Word) -> bool {
        if !w.bit(8) {
            self.r.ctr = self.r.ctr.wrapping_sub(1);
        }
        (w.bit(8) || (self.r.ctr == 0) == w.bit(9)) && (w.bit(6) || self.cr_bit(w.ra()) == w.bit(7))
    }

    #[inline(always)]
    fn jump(&mut self, w: Word, taken: bool, target: u64) {
        if w.record() {
            self.r.lr = self.next;
        }
        if taken {
            self.next = target;
        }
    }
}

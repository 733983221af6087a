//! Logic, shifts, rotations and the counting of bits.

use super::{Cpu, Executed, Word, xer};

impl Cpu<'_, '_> {
    #[inline(always)]
    pub(super) fn logic_immediate(&mut self, w: Word) -> Executed {
        let (s, immediate) = (self.s(w), w.ui() << (16 * (w.opcode() & 1)));
        match w.opcode() {
            24 | 25 => self.set(w.ra(), s | immediate, false), // ori, oris
            26 | 27 => self.set(w.ra(), s ^ immediate, false), // xori, xoris
            _ => self.set(w.ra(), s & immediate, true),        // andi., andis.
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn logic(&mut self, w: Word) -> Option<()> {
        let (s, b) = (self.s(w), self.b(w));
        let (low, signed_low) = (s as u32, i64::from(s as i32));
        let (count6, count7) = (b as u32 & 63, b as u32 & 127);
        let value = match w.extended() {
            28 => s & b,                                                        // and
            60 => s & !b,                                                       // andc
            124 => !(s | b),                                                    // nor
            284 => !(s ^ b),                                                    // eqv
            316 => s ^ b,                                                       // xor
            412 => s | !b,                                                      // orc
            444 => s | b,                                                       // or
            476 => !(s & b),                                                    // nand
            954 => s as i8 as u64,                                              // extsb
            922 => s as i16 as u64,                                             // extsh
            986 => signed_low as u64,                                           // extsw
            890 | 891 => (signed_low as u64) << w.shift(),                      // extswsli
            24 => low.unbounded_shl(count6).into(),                             // slw
            536 => low.unbounded_shr(count6).into(),                            // srw
            27 => s.unbounded_shl(count7),                                      // sld
            539 => s.unbounded_shr(count7),                                     // srd
            792 => self.shift_algebraic(signed_low, count6),                    // sraw
            824 => self.shift_algebraic(signed_low, w.rb() as u32),             // srawi
            794 => self.shift_algebraic(s as i64, count7),                      // srad
            826 | 827 => self.shift_algebraic(s as i64, w.shift()),             // sradi
            26 => low.leading_zeros().into(),                                   // cntlzw
            58 => s.leading_zeros().into(),                                     // cntlzd
            538 => low.trailing_zeros().into(),                                 // cnttzw
            570 => s.trailing_zeros().into(),                                   // cnttzd
            122 => each_byte(|at| byte(s, at).count_ones() as u8),              // popcntb
            378 => each_word(s, u32::count_ones),                               // popcntw
            506 => s.count_ones().into(),                                       // popcntd
            154 => each_word(s, |half| (half & 0x0101_0101).count_ones() & 1),  // prtyw
            186 => ((s & 0x0101_0101_0101_0101).count_ones() & 1).into(),       // prtyd
            508 => each_byte(|at| if byte(s ^ b, at) == 0 { 0xff } else { 0 }), // cmpb
            252 => permute_bits(s, b),                                          // bpermd
            _ => return None,
        };
        self.set(w.ra(), value, w.record());
        Some(())
    }

    /// rlwimi, rlwinm and rlwnm.
    #[inline(always)]
    pub(super) fn rotate_word(&mut self, w: Word) -> Executed {
        let count = if w.opcode() == 23 { self.b(w) as u32 } else { w.rb() as u32 };
        let rotated = u64::from((self.s(w) as u32).rotate_left(count));
        let mask = mask(w.bits(21, 25) + 32, w.bits(26, 30) + 32);
        let kept = if w.opcode() == 20 { self.a(w) & !mask } else { 0 };
        self.set(w.ra(), (rotated << 32 | rotated) & mask | kept, w.record());
        Ok(())
    }

    #[inline(always)]
    pub(super) fn rotate_doubleword(&mut self, w: Word) -> Executed {
        let (edge, shift) = (w.bits(21, 25) | w.bits(26, 26) << 5, w.shift());
        let (count, mask, base) = match w.bits(27, 30) {
            0 | 1 => (shift, mask(edge, 63), 0),                 // rldicl
            2 | 3 => (shift, mask(0, edge), 0),                  // rldicr
            4 | 5 => (shift, mask(edge, 63 - shift), 0),         // rldic
            6 | 7 => (shift, mask(edge, 63 - shift), self.a(w)), // rldimi
            8 => (self.b(w) as u32, mask(edge, 63), 0),          // rldcl
            9 => (self.b(w) as u32, mask(0, edge), 0),           // rldcr
            _ => return w.unknown(),
        };
        self.set(w.ra(), self.s(w).rotate_left(count) & mask | base & !mask, w.record());
        Ok(())
    }

    fn shift_algebraic(&mut self, value: i64, count: u32) -> u64 {
        self.set_xer(xer::CA | xer::CA32, value < 0 && value.trailing_zeros() < count);
        value.unbounded_shr(count) as u64
    }
}

/// Ones from bit `first` to bit `last`, counted from the top. It may wrap around.
#[inline(always)]
fn mask(first: u32, last: u32) -> u64 {
    let (from, to) = (u64::MAX >> first, u64::MAX << (63 - last));
    if first <= last { from & to } else { from | to }
}

fn byte(value: u64, index: usize) -> u8 {
    value.to_le_bytes()[index]
}

fn each_byte(byte_at: impl Fn(usize) -> u8) -> u64 {
    u64::from_le_bytes(std::array::from_fn(byte_at))
}

fn each_word(value: u64, change: impl Fn(u32) -> u32) -> u64 {
    u64::from(change((value >> 32) as u32)) << 32 | u64::from(change(value as u32))
}

fn permute_bits(indices: u64, source: u64) -> u64 {
    let bit = |index: u8| source.unbounded_shl(index.into()) >> 63;
    indices.to_be_bytes().into_iter().fold(0, |bits, index| bits << 1 | bit(index))
}

//! The fields of an instruction.

use super::{Executed, Stop};

#[derive(Clone, Copy)]
pub struct Word(pub u32);

impl Word {
    /// Bits are numbered as in the Power ISA: 0 is the highest, and `last` is included.
    #[inline(always)]
    pub fn bits(self, first: u32, last: u32) -> u32 {
        self.0 << first >> (31 - last + first)
    }

    #[inline(always)]
    pub fn bit(self, index: u32) -> bool {
        self.bits(index, index) != 0
    }

    #[inline(always)]
    pub fn opcode(self) -> u32 {
        self.bits(0, 5)
    }

    #[inline(always)]
    pub fn extended(self) -> u32 {
        self.bits(21, 30)
    }

    /// Also RS.
    #[inline(always)]
    pub fn rt(self) -> usize {
        self.bits(6, 10) as usize
    }

    #[inline(always)]
    pub fn ra(self) -> usize {
        self.bits(11, 15) as usize
    }

    #[inline(always)]
    pub fn rb(self) -> usize {
        self.bits(16, 20) as usize
    }

    /// The field of the condition register that gets the result.
    #[inline(always)]
    pub fn bf(self) -> usize {
        self.bits(6, 8) as usize
    }

    /// Rc, or LK in a branch.
    #[inline(always)]
    pub fn record(self) -> bool {
        self.bit(31)
    }

    /// Sign-extended.
    #[inline(always)]
    pub fn si(self) -> u64 {
        self.0 as i16 as u64
    }

    #[inline(always)]
    pub fn ui(self) -> u64 {
        (self.0 as u16).into()
    }

    /// The six-bit count of a doubleword shift.
    #[inline(always)]
    pub fn shift(self) -> u32 {
        self.bits(16, 20) | self.bits(30, 30) << 5
    }

    pub fn unknown(self) -> Executed {
        Err(Stop::Unknown { word: self.0 })
    }
}

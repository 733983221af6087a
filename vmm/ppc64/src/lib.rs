//! An interpreter for the 64-bit integer and branch instructions of POWER9, and the privileged ones
//! that a small kernel or hypervisor needs. It runs little-endian, with translation off.
//!
//! This crate is internal to hedrun. Any release may change it.

mod arithmetic;
mod branch;
mod logic;
mod storage;
mod system;
mod word;

use hypercall_engine::pef::{Access, Fault, Registers, View};
use word::Word;

/// Why the interpreter returned. Unless the variant says otherwise, `pc` is still that of the
/// instruction, which has had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The time is up, or an instruction changed the MSR or a deadline. `pc` is the next one's.
    Pause,
    /// `pc` is the next instruction's.
    SystemCall {
        level: u32,
    },
    Trap,
    Privileged,
    Fault(Fault),
    Unknown {
        word: u32,
    },
    UnalignedReservation {
        address: u64,
    },
    UnsupportedMode {
        msr: u64,
    },
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

type Executed = Result<(), Stop>;

struct Cpu<'a, 'm> {
    r: &'a mut Registers,
    memory: &'a mut View<'m>,
    /// Where to go on if the instruction completes.
    next: u64,
    reservation: Option<u64>,
}

/// Runs until the time base, which counts instructions, reaches `end`. A reservation does not
/// outlive the call, as the architecture allows.
pub fn run(registers: &mut Registers, memory: &mut View<'_>, end: u64) -> Stop {
    let mut cpu = Cpu { r: registers, memory, next: 0, reservation: None };
    while cpu.r.timebase < end {
        if let Err(stop) = cpu.step() {
            if matches!(stop, Stop::Pause | Stop::SystemCall { .. }) {
                cpu.complete();
            }
            return stop;
        }
        cpu.complete();
    }
    Stop::Pause
}

impl Cpu<'_, '_> {
    #[inline(always)]
    fn complete(&mut self) {
        self.r.pc = self.next;
        self.r.timebase += 1;
    }

    #[inline(always)]
    fn step(&mut self) -> Executed {
        let w = Word(u32::from_le_bytes(self.memory.read(self.r.pc, Access::Fetch)?));
        self.next = self.r.pc.wrapping_add(4);
        match w.opcode() {
            2 | 3 => self.trap(w, w.opcode() == 2, w.si()),
            4 => self.multiply_add(w),
            7 | 8 | 10..=15 => self.arithmetic_immediate(w),
            16 | 18 => self.branch(w),
            17 => self.system_call(w),
            19 => match w.extended() {
                18 | 274 => self.return_from_interrupt(w),
                _ => self.branch_unit(w),
            },
            20 | 21 | 23 => self.rotate_word(w),
            24..=29 => self.logic_immediate(w),
            30 => self.rotate_doubleword(w),
            31 => self.extended(w),
            32..=45 | 58 | 62 => self.load_or_store(w),
            _ => w.unknown(),
        }
    }

    /// Opcode 31. Each family passes on what it does not know.
    #[inline(always)]
    fn extended(&mut self, w: Word) -> Executed {
        (self.logic(w).or_else(|| self.arithmetic(w)).map(Ok))
            .or_else(|| self.indexed(w))
            .unwrap_or_else(|| self.system(w))
    }

    #[inline(always)]
    fn a(&self, w: Word) -> u64 {
        self.r.gpr[w.ra()]
    }

    /// In an address, register 0 stands for the number 0.
    #[inline(always)]
    fn a_or_zero(&self, w: Word) -> u64 {
        if w.ra() == 0 { 0 } else { self.a(w) }
    }

    #[inline(always)]
    fn b(&self, w: Word) -> u64 {
        self.r.gpr[w.rb()]
    }

    #[inline(always)]
    fn s(&self, w: Word) -> u64 {
        self.r.gpr[w.rt()]
    }

    #[inline(always)]
    fn cr_bit(&self, index: usize) -> bool {
        self.r.cr >> (31 - index) & 1 != 0
    }

    #[inline(always)]
    fn cr_field(&self, field: usize) -> u32 {
        self.r.cr >> (28 - 4 * field) & 0xf
    }

    #[inline(always)]
    fn set_cr_field(&mut self, field: usize, bits: u32) {
        let shift = 28 - 4 * field;
        self.r.cr = self.r.cr & !(0xf << shift) | bits << shift;
    }

    #[inline(always)]
    fn compare<T: Ord>(&mut self, field: usize, left: T, right: T) {
        let order = [left < right, left > right, left == right, self.r.xer & xer::SO != 0];
        self.set_cr_field(field, bits_of(order));
    }

    /// With `record`, also compares the result with 0 into field 0.
    #[inline(always)]
    fn set(&mut self, register: usize, value: u64, record: bool) {
        self.r.gpr[register] = value;
        if record {
            self.compare(0, value as i64, 0);
        }
    }

    #[inline(always)]
    fn set_xer(&mut self, bits: u64, on: bool) {
        self.r.xer = self.r.xer & !bits | if on { bits } else { 0 };
    }
}

/// A field of the condition register, from its highest bit down.
#[inline(always)]
fn bits_of([lt, gt, eq, so]: [bool; 4]) -> u32 {
    u32::from(lt) << 3 | u32::from(gt) << 2 | u32::from(eq) << 1 | u32::from(so)
}

mod xer {
    pub const SO: u64 = 1 << 31;
    pub const OV: u64 = 1 << 30;
    pub const CA: u64 = 1 << 29;
    pub const OV32: u64 = 1 << 19;
    pub const CA32: u64 = 1 << 18;
}

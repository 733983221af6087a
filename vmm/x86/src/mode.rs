//! The part of a processor's state that code is translated for.

use hypercall_engine::x86::sreg::{CS, DS, ES, SS};
use hypercall_engine::x86::{CpuState, Segment, is_canonical, rflags};

use crate::context::Privilege;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mode {
    /// 16, 32 or 64.
    pub bits: u8,
    pub privilege: Privilege,
    pub is_ring_0: bool,
    /// Neither real nor virtual-8086 mode.
    pub is_protected: bool,
    /// DS, ES and SS have no base, and allow everything.
    pub is_flat: bool,
    /// Of the stack pointer, in bytes.
    pub stack_width: u8,
    /// Both are 0 in 64-bit mode.
    pub code_base: u32,
    pub code_limit: u32,
}

pub fn privilege(cpu: &CpuState) -> Privilege {
    match (cpu.cpl(), cpu.rflags & rflags::AC) {
        (3, _) => Privilege::User,
        (_, 0) => Privilege::Supervisor,
        _ => Privilege::SupervisorOverUserPages,
    }
}

/// The offsets from which on a read and a write need a closer look, outside 64-bit mode.
pub fn segment_ends(cpu: &CpuState, index: usize) -> [u64; 2] {
    let segment = cpu.segments[index];
    let expands_down = !segment.is_code() && segment.has(Segment::CONFORMING);
    [segment.is_readable(), segment.is_writable()].map(|has_right| {
        let is_allowed = !cpu.is_protected() || segment.is_usable() && has_right;
        if is_allowed && !expands_down { u64::from(segment.limit) + 1 } else { 0 }
    })
}

impl Mode {
    pub fn of(cpu: &CpuState) -> Self {
        let long = Self {
            bits: 64,
            privilege: privilege(cpu),
            is_ring_0: cpu.cpl() == 0,
            is_protected: true,
            is_flat: true,
            stack_width: 8,
            code_base: 0,
            code_limit: 0,
        };
        if cpu.is_64_bit() {
            return long;
        }
        let is_flat = |index: usize| {
            cpu.segments[index].base as u32 == 0 && segment_ends(cpu, index) == [1 << 32; 2]
        };
        Self {
            bits: cpu.code_bits() as u8,
            is_protected: cpu.is_protected(),
            is_flat: [DS, ES, SS].into_iter().all(is_flat),
            stack_width: if cpu.segments[SS].has(Segment::BIG) { 4 } else { 2 },
            code_base: cpu.segments[CS].base as u32,
            code_limit: cpu.segments[CS].limit,
            ..long
        }
    }

    pub fn is_64_bit(self) -> bool {
        self.bits == 64
    }

    /// Whether code can start at `rip`.
    pub fn reaches(self, rip: u64) -> bool {
        if self.is_64_bit() { is_canonical(rip) } else { rip <= self.code_limit.into() }
    }

    pub fn linear(self, rip: u64) -> u64 {
        if self.is_64_bit() { rip } else { self.code_base.wrapping_add(rip as u32).into() }
    }
}

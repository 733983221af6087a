//! An instruction's own bytes and its operands, with the checks of segmentation.

use hypercall_engine::x86::sreg::{CS, FS, SS};
use hypercall_engine::x86::{Segment, cr0, is_canonical, rflags, vector};
use iced_x86::{Instruction, Mnemonic, OpKind, Register};

use super::linear::Span;
use super::{Fault, Interpreter, Outcome, ensure};
use crate::decode::Undecodable;
use crate::decode::{MAX_LENGTH, decode};
use crate::operand::{Access, general_register, mask, position};
use crate::paging::within_page;

/// Whether the segment has room for `size` bytes at `offset`.
pub fn is_within_limit(segment: Segment, offset: u64, size: usize) -> bool {
    let (last, limit) = (offset + size as u64 - 1, u64::from(segment.limit));
    if segment.is_code() || !segment.has(Segment::CONFORMING) {
        last <= limit || segment.limit == u32::MAX
    } else {
        offset > limit && last <= if segment.has(Segment::BIG) { 0xffff_ffff } else { 0xffff }
    }
}

impl Interpreter<'_> {
    /// Decodes the instruction at RIP.
    pub(super) fn fetch(&mut self) -> Outcome<Instruction> {
        let (rip, bits) = (self.cpu.rip, self.cpu.code_bits());
        let room = match bits {
            64 => MAX_LENGTH,
            _ => (u64::from(self.cpu.segments[CS].limit) + 1).saturating_sub(rip).min(15) as usize,
        };
        let (mut bytes, mut length) = ([0; MAX_LENGTH], 0);
        // The next page is touched only if the instruction reaches into it.
        loop {
            let linear = self.cpu.linear_rip().wrapping_add(length as u64);
            let linear = if bits == 64 { linear } else { linear & 0xffff_ffff };
            ensure(length < room && is_canonical(linear), Fault::PROTECTION)?;
            let size = within_page(linear, room - length);
            let place = self.place(linear, size, Access::Fetch, self.privilege())?;
            self.read_place(place, &mut bytes[length..length + size]);
            length += size;
            match decode(bits, rip, &bytes[..length]) {
                Ok(instruction) => return Ok(instruction),
                Err(Undecodable::CutShort) => {}
                Err(Undecodable::TooLong) => return Err(Fault::PROTECTION),
                Err(Undecodable::Invalid) => return Err(Fault::UNDEFINED),
            }
        }
    }

    /// A general register of any size, or a segment's selector.
    pub(super) fn register(&self, register: Register) -> u64 {
        if register.is_segment_register() {
            return self.cpu.segments[register.number()].selector.into();
        }
        general_register(self.cpu, register)
    }

    pub(super) fn set_register(&mut self, register: Register, value: u64) {
        match position(register) {
            (index, 0) => self.set_gpr(index, register.size(), value),
            (index, _) => self.cpu.gpr[index] = self.cpu.gpr[index] & !0xff00 | (value & 0xff) << 8,
        }
    }

    pub(super) fn gpr(&self, index: usize, size: usize) -> u64 {
        self.cpu.gpr[index] & mask(size)
    }

    /// A write of 32 bits clears the upper half.
    pub(super) fn set_gpr(&mut self, index: usize, size: usize, value: u64) {
        let kept = if size < 4 { self.cpu.gpr[index] & !mask(size) } else { 0 };
        self.cpu.gpr[index] = kept | value & mask(size);
    }

    /// Applies a segment without checking anything.
    pub(super) fn linear(&self, segment: usize, offset: u64) -> u64 {
        let linear = self.cpu.segments[segment].base.wrapping_add(offset);
        match self.cpu.is_64_bit() {
            true if segment >= FS => linear,
            true => offset,
            false => linear & 0xffff_ffff,
        }
    }

    pub(super) fn checked_linear(
        &self,
        index: usize,
        offset: u64,
        size: usize,
        access: Access,
    ) -> Outcome<u64> {
        let (segment, linear) = (self.cpu.segments[index], self.linear(index, offset));
        let is_allowed = if self.cpu.is_64_bit() {
            is_canonical(linear) && is_canonical(linear.wrapping_add(size as u64 - 1))
        } else {
            let has_right =
                if access == Access::Write { segment.is_writable() } else { segment.is_readable() };
            (!self.cpu.is_protected() || segment.is_usable() && has_right)
                && is_within_limit(segment, offset & 0xffff_ffff, size)
        };
        ensure(is_allowed, Fault::with_code(if index == SS { vector::SS } else { vector::GP }, 0))?;
        Ok(linear)
    }

    /// In ring 3, if the guest has asked for it.
    pub(super) fn check_alignment(&self, linear: u64, size: usize, cpl: u8) -> Outcome {
        let is_checked = cpl == 3 && self.cpu.cr0 & cr0::AM != 0 && self.flag(rflags::AC);
        let is_aligned = !matches!(size, 2 | 4 | 8) || linear.is_multiple_of(size as u64);
        ensure(is_aligned || !is_checked, Fault::with_code(vector::AC, 0))
    }

    pub(super) fn data_span(
        &mut self,
        segment: usize,
        offset: u64,
        size: usize,
        access: Access,
    ) -> Outcome<Span> {
        let linear = self.checked_linear(segment, offset, size, access)?;
        self.check_alignment(linear, size, self.cpu.cpl())?;
        self.span(linear, size, access, self.privilege())
    }

    /// The segment and the offset of a memory operand.
    pub(super) fn address(&self, operand: u32) -> (usize, u64) {
        let value = |register: Register, _, _| {
            Some(if register.is_gpr() { self.register(register) } else { 0 })
        };
        let segment = match self.instruction.op_kind(operand) {
            OpKind::MemoryESDI | OpKind::MemoryESEDI | OpKind::MemoryESRDI => Register::ES,
            // 64-bit mode ignores the other overrides, even in choosing between #SS and #GP.
            _ if self.cpu.is_64_bit() && self.instruction.memory_segment().number() < FS => {
                let base = self.instruction.memory_base().full_register();
                if matches!(base, Register::RSP | Register::RBP) {
                    Register::SS
                } else {
                    Register::DS
                }
            }
            _ => self.instruction.memory_segment(),
        };
        (segment.number(), self.instruction.virtual_address(operand, 0, value).unwrap_or(0))
    }

    /// In bytes, of the instruction's explicit memory operand.
    pub(super) fn address_size(&self) -> usize {
        crate::operand::address_size(&self.instruction)
    }

    /// `size` bytes that lie `skip` bytes into a memory operand.
    pub(super) fn operand_span(
        &mut self,
        operand: u32,
        skip: usize,
        size: usize,
        access: Access,
    ) -> Outcome<Span> {
        let (segment, offset) = self.address(operand);
        self.data_span(segment, offset.wrapping_add(skip as u64), size, access)
    }

    pub(super) fn read_part(&mut self, operand: u32, skip: usize, size: usize) -> Outcome<u64> {
        let span = self.operand_span(operand, skip, size, Access::Read)?;
        Ok(self.load(span, size))
    }

    pub(super) fn is_register(&self, operand: u32) -> bool {
        self.instruction.op_kind(operand) == OpKind::Register
    }

    /// In bytes, of a register or memory operand.
    pub(super) fn size(&self, operand: u32) -> usize {
        if self.is_register(operand) {
            self.instruction.op_register(operand).size()
        } else {
            self.instruction.memory_size().size()
        }
    }

    /// An immediate comes sign-extended to 64 bits, if the instruction extends it at all.
    pub(super) fn read(&mut self, operand: u32) -> Outcome<u64> {
        use OpKind::*;
        match self.instruction.op_kind(operand) {
            Register => Ok(self.register(self.instruction.op_register(operand))),
            Immediate8 | Immediate8_2nd | Immediate16 | Immediate32 | Immediate64
            | Immediate8to16 | Immediate8to32 | Immediate8to64 | Immediate32to64 => {
                Ok(self.instruction.immediate(operand))
            }
            NearBranch16 | NearBranch32 | NearBranch64 => Ok(self.instruction.near_branch_target()),
            _ => self.read_part(operand, 0, self.size(operand)),
        }
    }

    pub(super) fn write(&mut self, operand: u32, value: u64) -> Outcome {
        if self.is_register(operand) {
            self.set_register(self.instruction.op_register(operand), value);
        } else {
            let size = self.size(operand);
            let span = self.operand_span(operand, 0, size, Access::Write)?;
            self.store(span, size, value);
        }
        Ok(())
    }

    /// Reads and writes the first operand, atomically if the instruction is locked.
    pub(super) fn modify(&mut self, change: impl FnOnce(&mut Self, u64) -> u64) -> Outcome {
        if self.is_register(0) {
            let old = self.read(0)?;
            let new = change(self, old);
            return self.write(0, new);
        }
        let span = self.operand_span(0, 0, self.size(0), Access::Write)?;
        self.modify_span(span, change)
    }

    pub(super) fn modify_span(
        &mut self,
        span: Span,
        change: impl FnOnce(&mut Self, u64) -> u64,
    ) -> Outcome {
        let size = self.size(0);
        let old = self.load(span, size);
        let new = change(self, old);
        if self.instruction.has_lock_prefix() || self.instruction.mnemonic() == Mnemonic::Xchg {
            return self.exchange_span(
                span,
                &old.to_le_bytes()[..size],
                &new.to_le_bytes()[..size],
            );
        }
        self.store(span, size, new);
        Ok(())
    }
}

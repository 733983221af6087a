//! From a guest's operand through its segment and the TLB to a host address.

use std::mem::offset_of;

use hypercall_engine::x86::sreg::{CS, FS};
use iced_x86::Register;

use super::abi::{T0, T1, home, in_context};
use super::assembler::{Alu, Condition, Memory, Place, Reg, Shift};
use super::builder::{Builder, Flow};
use super::exits::{Cause, page_offset};
use crate::context::{Caches, Context, SegmentBounds, TLB_ENTRIES, TlbEntry};
use crate::operand::{Access, address_size, mask};
use crate::paging::PAGE_SIZE;

/// The memory that [`Builder::reach`] has found.
pub const OPERAND: Memory = Memory { base: Some(T0), index: None, displacement: 0 };

const ENTRY_SIZE: usize = size_of::<TlbEntry>();

impl Builder<'_> {
    /// Those of the block's privilege.
    pub fn in_caches(&self, offset: usize) -> Memory {
        let caches = size_of::<Caches>() * self.mode.privilege as usize;
        in_context(offset_of!(Context, caches) + caches + offset)
    }

    /// Whether offsets in this segment are linear addresses as they are.
    pub fn is_flat(&self, segment: usize) -> bool {
        segment < FS && (self.mode.is_64_bit() || self.mode.is_flat && segment != CS)
    }

    /// Leaves in T0 the host address of `size` bytes, or takes an exit. It changes T1.
    ///
    /// `offset` puts their offset into T0. After a TLB miss it runs again, so it must not rely on a
    /// temporary.
    pub fn reach(
        &mut self,
        (segment, size, access): (usize, usize, Access),
        offset: impl FnOnce(&mut Self),
    ) {
        self.borrow_flags();
        let resume = self.asm.offset();
        offset(self);
        self.apply_segment(segment, size, access);
        self.asm.load(4, T1, T0);
        self.asm.shift(Shift::Right, 4, T1, PAGE_SIZE.ilog2() - ENTRY_SIZE.ilog2());
        self.asm.alu_immediate(Alu::And, 4, T1, ((TLB_ENTRIES - 1) * ENTRY_SIZE) as i32);
        let tlb = offset_of!(Caches, tlb);
        self.asm.alu(Alu::Sub, 8, T0, self.in_caches(tlb + page_offset(access)).indexed(T1, 1));
        assert!(size > 0 && size as u64 <= PAGE_SIZE);
        self.asm.alu_immediate(Alu::Cmp, 8, T0, PAGE_SIZE as i32 - size as i32);
        self.exit_if(Condition::ABOVE, Cause::TlbMiss { access, size: size as u16, resume });
        self.asm.alu(
            Alu::Add,
            8,
            T0,
            self.in_caches(tlb + offset_of!(TlbEntry, host)).indexed(T1, 1),
        );
        self.has_stored |= access == Access::Write;
    }

    fn apply_segment(&mut self, segment: usize, size: usize, access: Access) {
        let bounds = offset_of!(Context, segments) + segment * size_of::<SegmentBounds>();
        let base = in_context(bounds + offset_of!(SegmentBounds, base));
        if self.is_flat(segment) {
            return;
        }
        if self.mode.is_64_bit() {
            return self.asm.alu(Alu::Add, 8, T0, base);
        }
        let end = match access {
            Access::Write => offset_of!(SegmentBounds, write_end),
            _ => offset_of!(SegmentBounds, read_end),
        };
        self.asm.lea(8, T1, Memory::at(T0, size as i32));
        self.asm.alu(Alu::Cmp, 8, T1, in_context(bounds + end));
        self.exit_if(Condition::ABOVE, Cause::Interpret);
        self.asm.alu(Alu::Add, 4, T0, base);
    }

    /// [`Self::reach`] for the explicit memory operand.
    pub fn reach_operand(&mut self, size: usize, access: Access) {
        let segment = self.instruction.memory_segment().number();
        self.reach((segment, size, access), |builder| builder.operand_offset(T0, 8));
    }

    /// [`Self::reach`] for an address of `width` bytes that is a register and a constant.
    pub fn reach_at(&mut self, what: (usize, usize, Access), address: Memory, width: usize) {
        self.reach(what, |builder| builder.compute(T0, address, width));
    }

    /// The low `width` bytes of the sum, zero-extended.
    pub fn compute(&mut self, to: Reg, address: Memory, width: usize) {
        self.asm.lea(width.max(4), to, address);
        if width == 2 {
            self.asm.load_zero_extended(2, to, to);
        }
    }

    /// At most `size` bytes of the explicit memory operand's offset. It may change both temporaries,
    /// and leaves the flags alone.
    pub fn operand_offset(&mut self, to: Reg, size: usize) {
        let instruction = self.instruction;
        let (base, index) = (instruction.memory_base(), instruction.memory_index());
        let (displacement, width) =
            (instruction.memory_displacement64(), address_size(&instruction));
        if instruction.is_ip_rel_memory_operand()
            || (base, index) == (Register::None, Register::None)
        {
            let offset = instruction.virtual_address(self.memory_operand(), 0, |_, _, _| Some(0));
            return self.asm.load_constant(to, offset.unwrap_or(displacement) & mask(size));
        }
        let mut read = |register: Register, temporary| {
            let is_there = register != Register::None;
            is_there.then(|| self.read_register(register.full_register().number(), temporary))
        };
        let scale = instruction.memory_index_scale() as u8;
        let address = Memory {
            base: read(base, T0),
            index: read(index, T1).map(|index| (index, scale)),
            displacement: displacement as i32,
        };
        self.compute(to, address, width.min(size));
    }

    fn memory_operand(&self) -> u32 {
        crate::operand::memory_operand(&self.instruction).unwrap_or(0)
    }

    /// `lea`.
    pub fn load_address(&mut self) -> Flow {
        let target = self.instruction.op0_register();
        let (number, size) = (target.full_register().number(), target.size());
        match home(number) {
            Place::Register(register) if size >= 4 => self.operand_offset(register, size),
            home => {
                self.operand_offset(T0, size);
                self.asm.store(if size == 2 { 2 } else { 8 }, home, T0);
            }
        }
        Flow::Continues
    }
}

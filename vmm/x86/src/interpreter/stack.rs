//! The stack, near branches, and the flags as an operand.

use hypercall_engine::x86::gpr::{RBP, RCX, RSP};
use hypercall_engine::x86::rflags::{self, IF, IOPL, RF, VIF, VIP, VM};
use hypercall_engine::x86::sreg::{CS, SS};
use hypercall_engine::x86::{Segment, blocking, cr4, is_canonical, vector};
use iced_x86::Code;

use super::linear::{Privilege, Span};
use super::operands::is_within_limit;
use super::{Fault, Interpreter, Outcome, ensure};
use crate::operand::{Access, mask};

/// A stack that need not be the current one.
#[derive(Clone, Copy)]
pub struct Stack {
    pub segment: Segment,
    pub pointer: u64,
    /// Of the pointer, in bytes. With 8, the segment has no base and no limit.
    pub width: usize,
    /// For the error code of a stack fault.
    pub blamed_selector: u16,
}

impl Stack {
    pub fn new(segment: Segment, pointer: u64, is_64_bit: bool) -> Self {
        let width = match segment.has(Segment::BIG) {
            _ if is_64_bit => 8,
            true => 4,
            false => 2,
        };
        Self { segment, pointer, width, blamed_selector: 0 }
    }

    /// Changes only the bits of the pointer that this stack uses.
    pub fn point_at(&mut self, offset: u64) {
        let kept = if self.width == 2 { self.pointer & !0xffff } else { 0 };
        self.pointer = kept | offset & mask(self.width);
    }

    pub fn skip(&mut self, bytes: u64) {
        self.point_at(self.pointer.wrapping_add(bytes));
    }
}

impl Interpreter<'_> {
    pub(super) fn stack(&self) -> Stack {
        Stack::new(self.cpu.segments[SS], self.cpu.gpr[RSP], self.cpu.is_64_bit())
    }

    fn top_of(&mut self, stack: &Stack, size: usize, access: Access) -> Outcome<Span> {
        let (segment, offset) = (stack.segment, stack.pointer & mask(stack.width));
        let (linear, is_allowed) = if stack.width == 8 {
            (offset, is_canonical(offset) && is_canonical(offset.wrapping_add(size as u64 - 1)))
        } else {
            let is_usable = segment.is_usable() || !self.cpu.is_protected();
            let linear = segment.base.wrapping_add(offset) & 0xffff_ffff;
            (linear, is_usable && is_within_limit(segment, offset, size))
        };
        ensure(is_allowed, Fault::with_selector(vector::SS, stack.blamed_selector))?;
        self.check_alignment(linear, size, segment.dpl())?;
        let is_inner = segment.dpl() < self.cpu.cpl();
        let privilege = if is_inner { Privilege::Supervisor } else { self.privilege() };
        self.span(linear, size, access, privilege)
    }

    pub(super) fn push_on(&mut self, stack: &mut Stack, size: usize, values: &[u64]) -> Outcome {
        values.iter().try_for_each(|value| {
            stack.skip((size as u64).wrapping_neg());
            let span = self.top_of(stack, size, Access::Write)?;
            self.store(span, size, *value);
            Ok(())
        })
    }

    pub(super) fn pop_from(&mut self, stack: &mut Stack, size: usize) -> Outcome<u64> {
        let span = self.top_of(stack, size, Access::Read)?;
        stack.skip(size as u64);
        Ok(self.load(span, size))
    }

    pub(super) fn push(&mut self, size: usize, values: &[u64]) -> Outcome {
        let mut stack = self.stack();
        self.push_on(&mut stack, size, values)?;
        self.cpu.gpr[RSP] = stack.pointer;
        Ok(())
    }

    pub(super) fn pop(&mut self, size: usize) -> Outcome<u64> {
        let mut stack = self.stack();
        let value = self.pop_from(&mut stack, size)?;
        self.cpu.gpr[RSP] = stack.pointer;
        Ok(value)
    }

    /// How many bytes the instruction pushes or pops.
    pub(super) fn stack_bytes(&self) -> usize {
        self.instruction.stack_pointer_increment().unsigned_abs() as usize
    }

    pub(super) fn push_operand(&mut self) -> Outcome {
        let value = self.read(0)?;
        self.push(self.stack_bytes(), &[value])
    }

    pub(super) fn pop_operand(&mut self) -> Outcome {
        let value = self.pop(self.stack_bytes())?;
        self.assign(value)
    }

    pub(super) fn push_all(&mut self) -> Outcome {
        let values = self.cpu.gpr;
        self.push(self.stack_bytes() / 8, &values[..8])
    }

    pub(super) fn pop_all(&mut self) -> Outcome {
        let size = self.stack_bytes() / 8;
        for index in (0..8).rev() {
            let value = self.pop(size)?;
            if index != RSP {
                self.set_gpr(index, size, value);
            }
        }
        Ok(())
    }

    pub(super) fn enter_frame(&mut self) -> Outcome {
        let size = match self.instruction.code() {
            Code::Enterw_imm16_imm8 => 2,
            Code::Enterd_imm16_imm8 => 4,
            _ => 8,
        };
        let (mut stack, level) = (self.stack(), self.instruction.immediate8_2nd() % 32);
        let mut outer = Stack { pointer: self.cpu.gpr[RBP], ..stack };
        self.push_on(&mut stack, size, &[outer.pointer])?;
        let frame = stack.pointer;
        for _ in 1..level {
            outer.skip((size as u64).wrapping_neg());
            let link = self.pop_from(&mut { outer }, size)?;
            self.push_on(&mut stack, size, &[link])?;
        }
        if level > 0 {
            self.push_on(&mut stack, size, &[frame])?;
        }
        stack.skip(u64::from(self.instruction.immediate16()).wrapping_neg());
        self.top_of(&stack, size, Access::Write)?;
        self.cpu.gpr[RSP] = stack.pointer;
        self.set_gpr(RBP, size, frame);
        Ok(())
    }

    pub(super) fn leave_frame(&mut self) -> Outcome {
        let size = match self.instruction.code() {
            Code::Leavew => 2,
            Code::Leaved => 4,
            _ => 8,
        };
        self.set_gpr(RSP, self.stack().width, self.cpu.gpr[RBP]);
        let frame = self.pop(size)?;
        self.set_gpr(RBP, size, frame);
        Ok(())
    }

    /// Whether code in this segment can start at `rip`.
    pub(super) fn check_target(&self, code: Segment, rip: u64) -> Outcome {
        let is_64_bit = self.cpu.is_long_mode() && code.has(Segment::LONG);
        let is_inside = if is_64_bit { is_canonical(rip) } else { rip <= code.limit.into() };
        ensure(is_inside, Fault::PROTECTION)
    }

    fn jump_to(&mut self, target: u64) -> Outcome {
        self.cpu.rip = target;
        self.check_target(self.cpu.segments[CS], target)
    }

    pub(super) fn jump_if(&mut self, taken: bool) -> Outcome {
        if taken { self.read(0).and_then(|target| self.jump_to(target)) } else { Ok(()) }
    }

    pub(super) fn call_near(&mut self) -> Outcome {
        let next = self.cpu.rip;
        self.jump_if(true)?;
        self.push(self.stack_bytes(), &[next])
    }

    /// The bytes of arguments that a `ret` drops.
    pub(super) fn dropped_bytes(&self) -> usize {
        if self.instruction.op_count() == 1 { self.instruction.immediate16().into() } else { 0 }
    }

    pub(super) fn return_near(&mut self) -> Outcome {
        let (mut stack, dropped) = (self.stack(), self.dropped_bytes());
        let target = self.pop_from(&mut stack, self.stack_bytes() - dropped)?;
        stack.skip(dropped as u64);
        self.cpu.gpr[RSP] = stack.pointer;
        self.jump_to(target)
    }

    pub(super) fn count_down_and_jump(&mut self) -> Outcome {
        use Code::*;
        let size = match self.instruction.code() {
            Loop_rel8_16_CX | Loop_rel8_32_CX | Loope_rel8_16_CX | Loope_rel8_32_CX
            | Loopne_rel8_16_CX | Loopne_rel8_32_CX => 2,
            Loop_rel8_16_RCX | Loop_rel8_64_RCX | Loope_rel8_16_RCX | Loope_rel8_64_RCX
            | Loopne_rel8_16_RCX | Loopne_rel8_64_RCX => 8,
            _ => 4,
        };
        self.set_gpr(RCX, size, self.cpu.gpr[RCX].wrapping_sub(1));
        self.jump_if(self.gpr(RCX, size) != 0 && self.condition_holds())
    }

    pub(super) fn push_flags(&mut self) -> Outcome {
        self.check_flags_access(self.stack_bytes())?;
        self.push(self.stack_bytes(), &[self.visible_flags()])
    }

    /// The flags that `popf` changes at this privilege level.
    pub(super) fn poppable_flags(&self) -> u64 {
        let cpl = self.cpu.cpl();
        let privileged =
            if cpl > 0 { IOPL } else { 0 } | if cpl > self.cpu.iopl() { IF } else { 0 };
        rflags::DEFINED & !(rflags::ALWAYS_SET | RF | VM | VIF | VIP | privileged)
    }

    pub(super) fn pop_flags(&mut self) -> Outcome {
        let size = self.stack_bytes();
        self.check_flags_access(size)?;
        let flags = self.pop(size)?;
        self.take_virtual_interrupt_flag(flags)?;
        self.set_flags(self.poppable_flags() & mask(size), flags);
        Ok(())
    }

    /// `sti` and `cli`.
    pub(super) fn allow_interrupts(&mut self, allow: bool) -> Outcome {
        if self.cpu.cpl() <= self.cpu.iopl() {
            if allow && !self.flag(IF) {
                self.aftermath.shadow = blocking::STI;
            }
            self.set_flag(IF, allow);
            return Ok(());
        }
        let extension = if self.cpu.is_virtual_8086() { cr4::VME } else { cr4::PVI };
        let is_virtual = self.cpu.cpl() == 3 && self.cpu.cr4 & extension != 0;
        ensure(is_virtual && !(allow && self.flag(VIP)), Fault::PROTECTION)?;
        self.set_flag(VIF, allow);
        Ok(())
    }
}

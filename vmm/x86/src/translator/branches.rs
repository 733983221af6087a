//! Near jumps, calls and returns.

use std::mem::offset_of;

use iced_x86::{Code, Mnemonic, OpKind};

use super::abi::{RCX, T0, T1, field, home};
use super::assembler::{Alu, Condition, Shift};
use super::builder::{Builder, Flow};
use super::exits::Cause;
use super::memory::OPERAND;
use super::stack::Pushed;
use crate::context::{Caches, JUMP_CACHE_BITS, JUMP_HASH_FACTOR};
use crate::operand::Access;

impl Builder<'_> {
    /// None if the branch is not direct, or faults when it is taken.
    fn direct_target(&self) -> Option<u64> {
        use OpKind::{NearBranch16, NearBranch32, NearBranch64};
        let is_direct =
            matches!(self.instruction.op0_kind(), NearBranch16 | NearBranch32 | NearBranch64);
        Some(self.instruction.near_branch_target())
            .filter(|rip| is_direct && self.mode.reaches(*rip))
    }

    /// Puts it into T0.
    fn load_indirect_target(&mut self) {
        let register = self.instruction.op0_register();
        if register.is_gpr() {
            self.asm.load_zero_extended(register.size(), T0, home(register.number()));
        } else {
            let size = self.instruction.memory_size().size();
            self.reach_operand(size, Access::Read);
            self.asm.load_zero_extended(size, T0, OPERAND);
        }
        self.check_target();
    }

    /// It is the branch that faults for a bad target, not the target.
    fn check_target(&mut self) {
        self.borrow_flags();
        if self.mode.is_64_bit() {
            // The upper 16 bits and the bit below them add up to 0 in a canonical address.
            self.asm.load(8, T1, T0);
            self.asm.shift(Shift::RightSigned, 8, T1, 48);
            self.asm.alu_immediate(Alu::Adc, 4, T1, 0);
            self.exit_if(Condition::NOT_EQUAL, Cause::Interpret);
        } else if self.mode.code_limit != u32::MAX {
            self.asm.alu_immediate(Alu::Cmp, 4, T0, self.mode.code_limit as i32);
            self.exit_if(Condition::ABOVE, Cause::Interpret);
        }
    }

    /// To the RIP in T0. Each jump has its own host instruction, which the host can learn to predict.
    fn jump_through_cache(&mut self) -> Flow {
        self.asm.multiply(T1, T0, JUMP_HASH_FACTOR);
        self.asm.shift(Shift::Right, 4, T1, 32 - JUMP_CACHE_BITS);
        self.asm.load(4, T1, self.in_caches(offset_of!(Caches, jumps)).indexed(T1, 4));
        self.asm.alu(Alu::Add, 8, T1, field!(code));
        self.asm.jump_through(T1);
        Flow::Ends
    }

    pub fn jump(&mut self) -> Option<Flow> {
        if self.instruction.is_jmp_near_indirect() {
            self.load_indirect_target();
            return Some(self.jump_through_cache());
        }
        self.link(None, self.direct_target()?);
        Some(Flow::Ends)
    }

    pub fn call(&mut self) -> Option<Flow> {
        let (size, next) = (self.stack_bytes(), Pushed::Constant(self.next_rip()));
        if self.instruction.is_call_near_indirect() {
            self.load_indirect_target();
            self.asm.store(8, field!(scratch), T0);
            self.push_value(size, next);
            self.asm.load(8, T0, field!(scratch));
            return Some(self.jump_through_cache());
        }
        let target = self.direct_target()?;
        self.push_value(size, next);
        self.link(None, target);
        Some(Flow::Ends)
    }

    pub fn ret(&mut self) -> Flow {
        let has_arguments = self.instruction.op_count() == 1;
        let dropped = if has_arguments { self.instruction.immediate16().into() } else { 0 };
        let size = self.stack_bytes() - dropped;
        self.reach_stack(0, size, Access::Read);
        self.asm.load_zero_extended(size, T0, OPERAND);
        self.check_target();
        self.move_stack_pointer((size + dropped) as i32);
        self.jump_through_cache()
    }

    pub fn jump_if(&mut self) -> Option<Flow> {
        let target = self.direct_target()?;
        self.restore_flags();
        // iced-x86 numbers the conditions as the opcodes do, after one for "none".
        self.link(Some(Condition(self.instruction.condition_code() as u8 - 1)), target);
        Some(Flow::Continues)
    }

    pub fn jump_if_count_is_zero(&mut self) -> Option<Flow> {
        let target = self.direct_target()?;
        let size = match self.instruction.mnemonic() {
            Mnemonic::Jcxz => 2,
            Mnemonic::Jecxz => 4,
            _ => 8,
        };
        self.borrow_flags();
        self.asm.alu_immediate(Alu::Cmp, size, RCX, 0);
        self.link(Some(Condition::EQUAL), target);
        Some(Flow::Continues)
    }

    pub fn count_down_and_jump(&mut self) -> Option<Flow> {
        let target = self.direct_target()?;
        let size = match self.instruction.code() {
            Code::Loop_rel8_16_CX | Code::Loop_rel8_32_CX => 2,
            Code::Loop_rel8_16_RCX | Code::Loop_rel8_64_RCX => 8,
            _ => 4,
        };
        self.borrow_flags();
        self.asm.alu_immediate(Alu::Sub, size, RCX, 1);
        self.link(Some(Condition::NOT_EQUAL), target);
        Some(Flow::Continues)
    }
}

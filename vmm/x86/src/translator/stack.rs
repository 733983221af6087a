//! Pushes and pops.

use hypercall_engine::x86::gpr::{RBP, RSP};
use hypercall_engine::x86::rflags;
use hypercall_engine::x86::sreg::SS;
use iced_x86::{Code, Instruction, Mnemonic, OpKind};

use super::abi::{FLAGS, GUEST_RSP, T0, T1, field};
use super::assembler::{Alu, Memory, Reg, Shift};
use super::builder::{Builder, Flow};
use super::memory::OPERAND;
use crate::operand::Access;

#[derive(Clone, Copy)]
pub enum Pushed {
    /// By its number.
    Register(usize),
    Constant(u64),
    Scratch,
}

impl Builder<'_> {
    /// How many bytes the instruction pushes or pops.
    pub fn stack_bytes(&self) -> usize {
        self.instruction.stack_pointer_increment().unsigned_abs() as usize
    }

    /// [`Self::reach`] for bytes this far from the top of the stack.
    pub fn reach_stack(&mut self, distance: i32, size: usize, access: Access) {
        let width = self.mode.stack_width.into();
        self.reach_at((SS, size, access), Memory::at(GUEST_RSP, distance), width);
    }

    pub fn move_stack_pointer(&mut self, distance: i32) {
        self.asm.lea(self.mode.stack_width.into(), GUEST_RSP, Memory::at(GUEST_RSP, distance));
    }

    pub fn push_value(&mut self, size: usize, value: Pushed) {
        self.reach_stack(-(size as i32), size, Access::Write);
        self.store_pushed(OPERAND, size, value);
        self.move_stack_pointer(-(size as i32));
    }

    fn store_pushed(&mut self, place: Memory, size: usize, value: Pushed) {
        let register = match value {
            Pushed::Constant(value) if size < 8 || i32::try_from(value as i64).is_ok() => {
                return self.asm.store_immediate(size, place, value as i32);
            }
            Pushed::Register(number) => self.read_register(number, T1),
            Pushed::Constant(value) => {
                self.asm.load_constant(T1, value);
                T1
            }
            Pushed::Scratch => {
                self.asm.load(8, T1, field!(scratch));
                T1
            }
        };
        self.asm.store(size, place, register);
    }

    pub fn push(&mut self) -> Option<Flow> {
        let (size, register) = (self.stack_bytes(), self.instruction.op0_register());
        let value = match self.instruction.op0_kind() {
            OpKind::Register if register.is_gpr() => Pushed::Register(register.number()),
            OpKind::Register => return None,
            OpKind::Memory => {
                self.reach_operand(size, Access::Read);
                self.asm.load_zero_extended(size, T0, OPERAND);
                self.asm.store(8, field!(scratch), T0);
                Pushed::Scratch
            }
            _ => Pushed::Constant(self.instruction.immediate(0)),
        };
        self.push_value(size, value);
        Some(Flow::Continues)
    }

    pub fn pop(&mut self) -> Option<Flow> {
        let (size, register) = (self.stack_bytes(), self.instruction.op0_register());
        register.is_gpr().then(|| {
            self.reach_stack(0, size, Access::Read);
            self.move_stack_pointer(size as i32);
            self.write_register(register.number(), size, OPERAND);
            Flow::Continues
        })
    }

    /// Translates a function's pushes or pops with one TLB lookup. Returns how many there were.
    pub fn stack_run(&mut self, instructions: &[Instruction]) -> usize {
        let code = instructions[0].code();
        if !matches!(code, Code::Push_r64 | Code::Pop_r64) {
            return 0;
        }
        let numbers = instructions.iter().take_while(|it| it.code() == code);
        let numbers = numbers.map(|it| it.op0_register().number()).take_while(|it| *it != RSP);
        let size = 8 * numbers.clone().count() as i32;
        if size < 16 {
            return 0;
        }
        let pushes = code.mnemonic() == Mnemonic::Push;
        match pushes {
            true => self.reach_stack(-size, size as usize, Access::Write),
            false => self.reach_stack(0, size as usize, Access::Read),
        }
        for (done, number) in (0..).step_by(8).zip(numbers) {
            match pushes {
                true => {
                    self.store_pushed(Memory::at(T0, size - 8 - done), 8, Pushed::Register(number))
                }
                false => self.write_register(number, 8, Memory::at(T0, done)),
            }
        }
        self.move_stack_pointer(if pushes { -size } else { size });
        size as usize / 8
    }

    pub fn push_flags(&mut self) -> Option<Flow> {
        self.mode.is_protected.then(|| {
            self.borrow_flags();
            self.asm.load_zero_extended(1, T0, FLAGS);
            self.asm.shift(Shift::Left, 4, T0, rflags::OF.ilog2());
            self.asm.alu(Alu::Or, 4, T0, field!(rflags));
            self.asm.load(4, T1, FLAGS);
            self.asm.shift(Shift::Right, 4, T1, 8);
            self.asm.alu(Alu::Or, 1, T0, T1);
            self.asm.store(8, field!(scratch), T0);
            self.push_value(self.stack_bytes(), Pushed::Scratch);
            Flow::Continues
        })
    }

    pub fn leave(&mut self) -> Option<Flow> {
        let size = match self.instruction.code() {
            Code::Leaveq => 8,
            Code::Leaved => 4,
            _ => 2,
        };
        let (frame, width) = (Reg(RBP as u8), self.mode.stack_width.into());
        self.reach_at((SS, size, Access::Read), Memory::at(frame, 0), width);
        self.asm.lea(width, GUEST_RSP, Memory::at(frame, size as i32));
        self.asm.load(size, frame, OPERAND);
        Some(Flow::Continues)
    }
}

//! String instructions. A repeated one is a loop, unless the host can do it all at once.

use hypercall_engine::x86::gpr;
use hypercall_engine::x86::sreg::ES;
use iced_x86::Mnemonic;

use super::abi::{FLAGS, GUEST_RAX, RCX, RDI, RSI, T0, T1, field};
use super::assembler::{Alu, Condition, Memory, Reg};
use super::builder::{Builder, Flags, Flow};
use super::exits::Cause;
use super::memory::OPERAND;
use crate::operand::{Access, string_pointer};
use crate::paging::PAGE_SIZE;

/// What a run of the host's `rep` takes of the budget.
const REPEAT_COST: i32 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Move,
    Store,
    Load,
    Compare,
    Scan,
}

#[derive(Clone, Copy)]
struct Operation {
    kind: Kind,
    /// Of an element.
    size: usize,
    /// Of the pointers and the count.
    width: usize,
    source_segment: usize,
}

impl Builder<'_> {
    pub fn string(&mut self) -> Option<Flow> {
        use Mnemonic::*;
        let instruction = self.instruction;
        let kind = match instruction.mnemonic() {
            Movsb | Movsw | Movsd | Movsq => Kind::Move,
            Stosb | Stosw | Stosd | Stosq => Kind::Store,
            Lodsb | Lodsw | Lodsd | Lodsq => Kind::Load,
            Cmpsb | Cmpsw | Cmpsd | Cmpsq => Kind::Compare,
            Scasb | Scasw | Scasd | Scasq => Kind::Scan,
            _ => return None,
        };
        let operation = Operation {
            kind,
            size: instruction.memory_size().size(),
            width: instruction.op_kinds().find_map(string_pointer)?.1,
            source_segment: instruction.memory_segment().number(),
        };
        if !instruction.has_rep_prefix() && !instruction.has_repne_prefix() {
            self.round(operation);
            return Some(Flow::Continues);
        }

        self.borrow_flags();
        self.asm.alu_immediate(Alu::Cmp, operation.width, RCX, 0);
        self.link(Some(Condition::EQUAL), self.next_rip());
        let is_plain = self.is_flat(ES) && operation.width * 8 == usize::from(self.mode.bits);
        if is_plain
            && operation.width > 2
            && (kind == Kind::Store || kind == Kind::Move && self.is_flat(operation.source_segment))
        {
            self.asm.alu_immediate(Alu::Cmp, 8, field!(direction), 0);
            let backwards = self.asm.jump(Some(Condition::SIGN));
            self.all_rounds(operation);
            self.asm.point(backwards, self.asm.offset());
        }
        if self.is_on_clock {
            return Some(self.interpret());
        }
        self.round(operation);
        self.asm.lea(operation.width, RCX, Memory::at(RCX, -1));
        if matches!(kind, Kind::Compare | Kind::Scan) {
            let stops = if instruction.has_repne_prefix() {
                Condition::EQUAL
            } else {
                Condition::NOT_EQUAL
            };
            self.link(Some(stops), self.next_rip());
        }
        self.link(None, instruction.ip());
        Some(Flow::Ends)
    }

    fn reach_source(&mut self, Operation { size, width, source_segment, .. }: Operation) {
        self.reach_at((source_segment, size, Access::Read), Memory::at(RSI, 0), width);
    }

    fn reach_target(&mut self, Operation { size, width, .. }: Operation, access: Access) {
        self.reach_at((ES, size, access), Memory::at(RDI, 0), width);
    }

    fn round(&mut self, operation: Operation) {
        let Operation { kind, size, width, .. } = operation;
        let has_source = matches!(kind, Kind::Move | Kind::Load | Kind::Compare);
        if has_source {
            self.reach_source(operation);
        }
        if kind == Kind::Load {
            self.write_register(gpr::RAX, size, OPERAND);
        } else {
            if has_source {
                self.asm.load_zero_extended(size, T0, OPERAND);
                self.asm.store(8, field!(scratch), T0);
            }
            let writes = matches!(kind, Kind::Move | Kind::Store);
            self.reach_target(operation, if writes { Access::Write } else { Access::Read });
            let value = if has_source { T1 } else { GUEST_RAX };
            if has_source {
                self.asm.load(8, T1, field!(scratch));
            }
            if writes {
                self.asm.store(size, OPERAND, value);
            } else {
                self.asm.alu(Alu::Cmp, size, value, OPERAND);
                self.flags = Flags::InHost;
            }
        }
        self.asm.load(8, T1, field!(direction));
        for (pointer, _) in [(RSI, has_source), (RDI, kind != Kind::Load)].iter().filter(|it| it.1)
        {
            self.asm.lea(width, *pointer, Memory::at(*pointer, 0).indexed(T1, size));
        }
    }

    /// A forward `rep movs` or `rep stos`. The interpreter takes one that leaves a page.
    fn all_rounds(&mut self, operation: Operation) {
        let Operation { kind, size, width, .. } = operation;
        let past_all = |pointer: Reg| Memory::at(pointer, 0).indexed(RCX, size);
        self.asm.alu_immediate(Alu::Cmp, width, RCX, PAGE_SIZE as i32);
        self.exit_if(Condition::ABOVE, Cause::Interpret);
        // The host counts with all of RCX. Outside 64-bit mode its upper half is undefined.
        self.asm.load(width, RCX, RCX);
        let stay_in_page = |builder: &mut Self| {
            builder.asm.load(4, T1, T0);
            builder.asm.alu_immediate(Alu::And, 4, T1, PAGE_SIZE as i32 - 1);
            builder.asm.lea(8, T1, past_all(T1));
            builder.asm.alu_immediate(Alu::Cmp, 8, T1, PAGE_SIZE as i32);
            builder.exit_if(Condition::ABOVE, Cause::Interpret);
        };
        if kind == Kind::Move {
            self.reach_source(operation);
            stay_in_page(self);
            self.asm.store(8, field!(scratch), T0);
        }
        self.reach_target(operation, Access::Write);
        stay_in_page(self);

        let (opcode, swapped) = match kind {
            Kind::Move => (0xa4, [RSI, T1]),
            _ => (0xaa, [FLAGS, GUEST_RAX]),
        };
        if kind == Kind::Move {
            self.asm.load(8, T1, field!(scratch));
            self.asm.lea(width, RSI, past_all(RSI));
        }
        self.asm.lea(width, RDI, past_all(RDI));
        let swap = |builder: &mut Self| {
            builder.asm.exchange(RDI, T0);
            builder.asm.exchange(swapped[0], swapped[1]);
        };
        swap(self);
        match size {
            1 => self.asm.raw(&[0xf3, opcode]),
            2 => self.asm.raw(&[0x66, 0xf3, opcode | 1]),
            4 => self.asm.raw(&[0xf3, opcode | 1]),
            _ => self.asm.raw(&[0xf3, 0x48, opcode | 1]),
        }
        swap(self);
        if !self.is_on_clock {
            self.asm.alu_immediate(Alu::Sub, 4, field!(budget), REPEAT_COST);
        }
        self.link_to_next();
    }
}

//! The state of one block's translation: its exits, the flags, and the guest's registers.

use iced_x86::{Encoder, Instruction, InstructionInfoFactory};

use super::abi::{T1, field, home};
use super::assembler::{Assembler, Condition, Jump, Memory, Place, Reg};
use super::exits::{Cause, Exit, Exits};
use crate::mode::Mode;
use crate::operand::mask;
use crate::unit::Ready;

/// Offsets of the two stubs at the start of the code. An empty jump cache leads to the first.
pub const NO_BLOCK_STUB: u32 = 0;
pub const LEAVE_STUB: u32 = 5;

const SAVE_FLAGS: [u8; 4] = [0x9f, 0x0f, 0x90, 0xc0]; // lahf; seto al
/// The comparison overflows exactly if AL is 1.
const RESTORE_FLAGS: [u8; 3] = [0x3c, 0x81, 0x9e]; // cmp al, 0x81; sahf

/// Where the guest's arithmetic flags are. At every exit and between blocks they are saved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flags {
    Saved,
    InHost,
    Both,
}

/// What follows an instruction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    Continues,
    Ends,
}

/// What is kept from block to block, to spare its allocations.
pub struct Tools {
    pub asm: Assembler,
    pub encoder: Encoder,
    pub info: InstructionInfoFactory,
    /// The jumps that still need a stub, each with the number of its exit.
    pub stubs: Vec<(Jump, u32)>,
}

pub struct Builder<'a> {
    pub asm: &'a mut Assembler,
    pub encoder: &'a mut Encoder,
    pub info: &'a mut InstructionInfoFactory,
    pub stubs: &'a mut Vec<(Jump, u32)>,
    pub exits: &'a mut Exits,
    pub mode: Mode,
    /// The id of the block's page.
    pub page: u32,
    /// The RIP of the block, and the offset at which a jump to it enters.
    pub start: (u64, u32),

    /// Its instructions are counted exactly.
    pub is_on_clock: bool,

    pub instruction: Instruction,
    /// How many came before it. Until the block's length is known, exits hold this in place of `unused`.
    pub done: u8,
    pub follows_sti: bool,
    pub flags: Flags,
    /// What the block has checked so far.
    pub ready: Ready,
    pub has_stored: bool,
}

impl Builder<'_> {
    pub fn next_rip(&self) -> u64 {
        self.instruction.next_ip() & mask(if self.mode.is_64_bit() { 8 } else { 4 })
    }

    pub fn save_flags(&mut self) {
        if self.flags == Flags::InHost {
            self.asm.raw(&SAVE_FLAGS);
            self.flags = Flags::Both;
        }
    }

    pub fn restore_flags(&mut self) {
        if self.flags == Flags::Saved {
            self.asm.raw(&RESTORE_FLAGS);
            self.flags = Flags::Both;
        }
    }

    /// Frees the host's flags for our own use.
    pub fn borrow_flags(&mut self) {
        self.save_flags();
        self.flags = Flags::Saved;
    }

    /// Before the present instruction.
    pub fn add_exit(&mut self, cause: Cause) -> u32 {
        self.exits.all.push(Exit {
            rip: self.instruction.ip(),
            cause,
            follows_sti: self.follows_sti,
            unused: self.done,
        });
        self.exits.all.len() as u32 - 1
    }

    /// The flags must be saved.
    pub fn exit_if(&mut self, condition: Condition, cause: Cause) {
        let number = self.add_exit(cause);
        self.stubs.push((self.asm.jump(Some(condition)), number));
    }

    pub fn exit(&mut self, cause: Cause) -> Flow {
        self.save_flags();
        let number = self.add_exit(cause);
        self.asm.push_immediate(number);
        self.asm.jump_to(None, LEAVE_STUB);
        Flow::Ends
    }

    /// Leaves the instruction to the interpreter.
    pub fn interpret(&mut self) -> Flow {
        self.exits.instructions.push(self.instruction);
        self.exit(Cause::Decoded(self.exits.instructions.len() as u32 - 1))
    }

    /// A jump to the block at `rip`, in the same mode. A condition is about the host's flags.
    pub fn link(&mut self, condition: Option<Condition>, rip: u64) {
        self.save_flags();
        if rip == self.start.0 {
            return self.asm.jump_to(condition, self.start.1);
        }
        let jump = self.asm.jump(condition);
        let cause = Cause::Unlinked { jump, page: self.page };
        self.exits.all.push(Exit { rip, cause, follows_sti: false, unused: u8::MAX });
        self.stubs.push((jump, self.exits.all.len() as u32 - 1));
    }

    /// Ends the block after the present instruction.
    pub fn link_to_next(&mut self) -> Flow {
        self.link(None, self.next_rip());
        Flow::Ends
    }

    /// Leaves unless all of `wanted` is ready.
    pub fn require(&mut self, wanted: Ready) {
        for bit in wanted.difference(self.ready).iter() {
            self.borrow_flags();
            let (resume, number) = (self.asm.offset(), bit.bits().ilog2());
            let byte = field!(ready).displacement + number as i32 / 8;
            self.asm.test_byte(Memory { displacement: byte, ..field!(ready) }, 1 << (number % 8));
            self.exit_if(Condition::EQUAL, Cause::NotReady { wanted: bit, resume });
        }
        self.ready |= wanted;
    }

    /// The host register with the guest's register of this number, which is `temporary` if need be.
    pub fn read_register(&mut self, number: usize, temporary: Reg) -> Reg {
        match home(number) {
            Place::Register(register) => register,
            spilled => {
                self.asm.load(8, temporary, spilled);
                temporary
            }
        }
    }

    /// A write of 32 bits clears the upper half. It may change T1.
    pub fn write_register(&mut self, number: usize, size: usize, value: impl Into<Place>) {
        match home(number) {
            Place::Register(register) => self.asm.load(size, register, value),
            spilled => {
                self.asm.load(size, T1, value);
                self.asm.store(if size == 4 { 8 } else { size }, spilled, T1);
            }
        }
    }
}

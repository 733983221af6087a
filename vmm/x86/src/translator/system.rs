//! The system instructions that kernels run too often to leave them to the interpreter.

use hypercall_engine::x86::rflags::{AC, DF, IF};
use iced_x86::Mnemonic;

use super::abi::{FLAGS, GUEST_RAX, RCX, RDX, T0, T1, field};
use super::assembler::{Alu, Condition, Shift};
use super::builder::{Builder, Flow};
use super::exits::Cause;
use crate::context::Privilege;
use crate::unit::Ready;

/// About as many instructions take as long as `pause` or `rdtsc`.
const SLOW_INSTRUCTION_COST: i32 = 100;
const PAUSE: [u8; 2] = [0xf3, 0x90];
const LFENCE: [u8; 3] = [0x0f, 0xae, 0xe8];
const RDTSC: [u8; 2] = [0x0f, 0x31];

impl Builder<'_> {
    fn set_flag(&mut self, flag: u64, value: bool) {
        self.borrow_flags();
        match value {
            true => self.asm.alu_immediate(Alu::Or, 8, field!(rflags), flag as i32),
            false => self.asm.alu_immediate(Alu::And, 8, field!(rflags), !flag as i32),
        }
    }

    pub fn system(&mut self) -> Option<Flow> {
        match self.instruction.mnemonic() {
            Mnemonic::Cli => {
                self.require(Ready::CLI);
                self.set_flag(IF, false);
            }
            Mnemonic::Sti => {
                self.require(Ready::STI);
                self.asm.load(8, T0, field!(rflags));
                self.asm.store(8, field!(rflags_before_sti), T0);
                self.set_flag(IF, true);
            }
            mnemonic @ (Mnemonic::Cld | Mnemonic::Std) => {
                let is_backwards = mnemonic == Mnemonic::Std;
                self.set_flag(DF, is_backwards);
                self.asm.store_immediate(8, field!(direction), if is_backwards { -1 } else { 1 });
            }
            mnemonic @ (Mnemonic::Clac | Mnemonic::Stac) if self.mode.is_ring_0 => {
                let is_set = mnemonic == Mnemonic::Stac;
                self.set_flag(AC, is_set);
                if is_set != (self.mode.privilege == Privilege::SupervisorOverUserPages) {
                    // What follows has another mode, and so another page.
                    return Some(self.link_to_next());
                }
            }
            Mnemonic::Pause => {
                self.require(Ready::PAUSE);
                self.charge_slow_instruction();
                self.asm.raw(&PAUSE);
            }
            Mnemonic::Rdtsc => {
                self.require(Ready::RDTSC);
                self.charge_slow_instruction();
                self.read_tsc();
            }
            Mnemonic::Rdtscp => {
                self.require(Ready::RDTSC | Ready::RDTSCP);
                self.charge_slow_instruction();
                self.asm.raw(&LFENCE);
                self.read_tsc();
                self.asm.load(4, RCX, field!(tsc_aux));
            }
            _ => return None,
        }
        Some(Flow::Continues)
    }

    fn charge_slow_instruction(&mut self) {
        self.borrow_flags();
        self.asm.alu_immediate(Alu::Sub, 4, field!(budget), SLOW_INSTRUCTION_COST);
    }

    fn read_tsc(&mut self) {
        self.asm.load(8, T0, FLAGS);
        self.asm.load(8, T1, RDX);
        self.asm.raw(&RDTSC);
        self.asm.shift(Shift::Left, 8, RDX, 32);
        self.asm.alu(Alu::Or, 8, RDX, FLAGS);
        self.asm.alu(Alu::Add, 8, RDX, field!(machine_tsc_offset));
        self.asm.load(8, FLAGS, T0);
        self.asm.exchange(T1, RDX);
        // The host's counter has started again.
        self.asm.alu(Alu::Cmp, 8, T1, field!(tsc_floor));
        self.exit_if(Condition::BELOW, Cause::Interpret);
        self.asm.load(8, RDX, T1);
        self.asm.alu(Alu::Add, 8, RDX, field!(tsc_offset));
        self.asm.load(4, GUEST_RAX, RDX);
        self.asm.shift(Shift::Right, 8, RDX, 32);
    }
}

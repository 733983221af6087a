//! Instructions that run as themselves, with other registers and a host address.

mod kinds;
mod renaming;

use iced_x86::{Code, Instruction, InstructionInfoOptions, Mnemonic, OpAccess, OpKind, Register};

use super::abi::{FLAGS, GUEST_RAX, RSI, T0, T1, field, home};
use super::assembler::{Alu, Memory, Shift};
use super::builder::{Builder, Flags, Flow};
use super::exits::Cause;
use crate::operand::{Access, address_size, memory_operand};
use crate::unit::Unit;
use kinds::{ARITHMETIC_FLAGS, Needs};
use renaming::Renaming;

/// `bt` and its kin, with a bit number that can reach beyond the memory operand.
fn is_bit_string(instruction: &Instruction) -> bool {
    use Mnemonic::{Bt, Btc, Btr, Bts};
    matches!(instruction.mnemonic(), Bt | Bts | Btr | Btc)
        && (instruction.op0_kind(), instruction.op1_kind()) == (OpKind::Memory, OpKind::Register)
}

impl Builder<'_> {
    pub fn direct(&mut self) -> Option<Flow> {
        let guest = self.instruction;
        if guest.code() == Code::Cdqe {
            self.asm.load_sign_extended(4, GUEST_RAX, GUEST_RAX);
            return Some(Flow::Continues);
        }
        let needs = Needs::of(&guest)?;
        let options =
            InstructionInfoOptions::NO_MEMORY_USAGE | InstructionInfoOptions::NO_REGISTER_USAGE;
        let info = self.info.info_options(&guest, options);
        let access = match memory_operand(&guest).map(|operand| info.op_access(operand)) {
            None => None,
            Some(OpAccess::None | OpAccess::NoMemAccess) => return None,
            Some(OpAccess::Read | OpAccess::CondRead) => Some(Access::Read),
            Some(_) => Some(Access::Write),
        };
        let renaming = Renaming::of(&guest, info, &needs, is_bit_string(&guest))?;
        let mut last = renaming.instruction;
        let mut encoded = Ok(0);
        if let Some(count) = kinds::count_before_last_rotation(&guest) {
            last.set_immediate8(count);
            encoded = self.encoder.encode(&last, 0);
            last.set_immediate8(1);
        }
        let encoded = encoded.and(self.encoder.encode(&last, 0));
        let mut code = self.encoder.take_buffer();
        if encoded.is_ok() {
            self.require(needs.ready);
            match access {
                Some(access) if is_bit_string(&guest) => self.reach_bit(access),
                Some(access) => self.reach_operand(guest.memory_size().size(), access),
                None => {}
            }
            self.run_renamed(&code, &renaming, &needs);
            if needs.unit == Unit::X87 && !crate::fpu::is_x87_control(guest.mnemonic()) {
                self.note_x87_pointers(access.is_some());
            }
        }
        code.clear();
        self.encoder.set_buffer(code);
        encoded.ok().map(|_| Flow::Continues)
    }

    fn run_renamed(&mut self, code: &[u8], renaming: &Renaming, needs: &Needs) {
        let guest = self.instruction;
        let changes_flags = guest.rflags_modified() & ARITHMETIC_FLAGS != 0;
        if needs.may_fault {
            self.save_flags();
        }
        if guest.rflags_read() & ARITHMETIC_FLAGS != 0
            || changes_flags && !kinds::sets_all_flags(&guest)
        {
            self.restore_flags();
        }
        if renaming.borrows_flags_register() {
            self.asm.store(8, field!(scratch), FLAGS);
        }
        for spilled in renaming.spilled().filter(|it| it.is_read) {
            self.asm.load(8, spilled.temporary, home(spilled.number));
        }
        self.swap_registers(renaming);
        if needs.may_fault {
            let exit = self.add_exit(Cause::HostFault { is_rax_swapped: renaming.swaps_rax });
            self.exits.faults.push((self.asm.offset(), exit));
        }
        self.asm.raw(code);
        self.swap_registers(renaming);
        for spilled in renaming.spilled().filter(|it| it.is_written) {
            self.asm.store(8, home(spilled.number), spilled.temporary);
        }
        if renaming.borrows_flags_register() {
            self.asm.load(8, FLAGS, field!(scratch));
        }
        if changes_flags {
            self.flags = Flags::InHost;
        }
    }

    fn swap_registers(&mut self, renaming: &Renaming) {
        if renaming.swaps_rax {
            self.asm.exchange(FLAGS, GUEST_RAX);
        }
        if renaming.instruction.memory_base() == Register::RSI {
            self.asm.exchange(RSI, T0);
        }
    }

    /// Finds the word that holds the bit, and leaves the bit's number within it in T1.
    fn reach_bit(&mut self, access: Access) {
        let guest = self.instruction;
        let (size, bit) = (guest.memory_size().size(), home(guest.op1_register().number()));
        self.reach((guest.memory_segment().number(), size, access), |builder| {
            builder.operand_offset(T0, 8);
            builder.asm.load_sign_extended(size, T1, bit);
            builder.asm.shift(Shift::RightSigned, 8, T1, (8 * size).ilog2());
            builder.compute(T0, Memory::at(T0, 0).indexed(T1, size), address_size(&guest));
        });
        self.asm.load(4, T1, bit);
        self.asm.alu_immediate(Alu::And, 4, T1, 8 * size as i32 - 1);
    }

    /// The host's FPU has noted host addresses, which the guest must not see.
    fn note_x87_pointers(&mut self, has_operand: bool) {
        self.asm.load_constant(T0, self.instruction.ip());
        self.asm.store(8, field!(x87_instruction), T0);
        if has_operand {
            self.operand_offset(T0, 8);
            self.asm.store(8, field!(x87_operand), T0);
        }
    }
}

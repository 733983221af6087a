//! From the guest's registers in an instruction to the host's.

use hypercall_engine::x86::gpr;
use iced_x86::{Instruction, InstructionInfo, Mnemonic, OpAccess, OpKind, Register};

use super::kinds::{Needs, general_form};
use crate::operand::{is_high_byte, set_base_only};
use crate::translator::abi::{FLAGS, T0, T1, home};
use crate::translator::assembler::{Place, Reg};
use crate::unit::uses_register;

/// A guest register that visits a temporary for one instruction.
#[derive(Clone, Copy)]
pub struct Spilled {
    pub number: usize,
    pub temporary: Reg,
    pub is_read: bool,
    pub is_written: bool,
}

pub struct Renaming {
    /// Its memory operand is `[T0]`, or `[rsi]` where a REX prefix would rule out AH and its kin.
    pub instruction: Instruction,
    /// The guest's RAX has to be in the host's.
    pub swaps_rax: bool,
    spilled: [Option<Spilled>; 3],
}

fn with_size(register: Reg, size: usize) -> Register {
    let number = u32::from(register.0);
    match size {
        1 if number < 4 => Register::AL + number,
        1 => Register::SPL + (number - 4),
        2 => Register::AX + number,
        4 => Register::EAX + number,
        _ => Register::RAX + number,
    }
}

impl Renaming {
    /// With `has_bit_in_t1`, the second operand is in T1 already. None if the registers do not suffice.
    pub fn of(
        guest: &Instruction,
        info: &InstructionInfo,
        needs: &Needs,
        has_bit_in_t1: bool,
    ) -> Option<Self> {
        let has_high_byte = uses_register(guest, is_high_byte);
        let has_memory = guest.op_kinds().any(|kind| kind == OpKind::Memory);
        let swaps_rax = needs.implies_rax
            || has_high_byte && uses_register(guest, |it| it.full_register() == Register::RAX);
        let mut renaming = Self { instruction: *guest, swaps_rax, spilled: [None; 3] };
        // After a fault on the host, only the swap of RAX is undone.
        let may_borrow_flags = !swaps_rax && !needs.may_fault;
        if has_high_byte && has_memory && needs.may_fault {
            return None;
        }
        let mut temporaries =
            [Some(T1), (!has_memory).then_some(T0), may_borrow_flags.then_some(FLAGS)]
                .into_iter()
                .flatten();

        for operand in 0..guest.op_count() {
            let register = guest.op_register(operand);
            if !register.is_gpr() || is_high_byte(register) {
                continue;
            }
            let number = register.full_register().number();
            let host = match home(number) {
                _ if has_bit_in_t1 => T1,
                _ if number == gpr::RAX && swaps_rax => FLAGS,
                Place::Register(host) => host,
                Place::Memory(_) => {
                    let slot = renaming
                        .spilled
                        .iter_mut()
                        .find(|it| it.is_none_or(|it| it.number == number))?;
                    if slot.is_none() {
                        let temporary = temporaries.next()?;
                        *slot =
                            Some(Spilled { number, temporary, is_read: false, is_written: false });
                    }
                    let (spilled, access) = (slot.as_mut()?, info.op_access(operand));
                    // Without LZCNT or BMI1 these two are `bsr` and `bsf`, which may write nothing.
                    let is_overwritten = access == OpAccess::Write
                        && register.size() >= 4
                        && !matches!(
                            guest.mnemonic(),
                            Mnemonic::Tzcnt | Mnemonic::Lzcnt | Mnemonic::Bsf | Mnemonic::Bsr
                        );
                    spilled.is_read |= !is_overwritten;
                    spilled.is_written |= !matches!(access, OpAccess::Read | OpAccess::CondRead);
                    spilled.temporary
                }
            };
            renaming.instruction.set_op_register(operand, with_size(host, register.size()));
        }

        let instruction = &mut renaming.instruction;
        instruction.set_code(general_form(guest.code()));
        instruction.set_segment_prefix(Register::None);
        instruction.set_has_repe_prefix(false);
        instruction.set_has_repne_prefix(false);
        if has_memory {
            set_base_only(
                instruction,
                if has_high_byte { Register::RSI } else { with_size(T0, 8) },
            );
        }
        Some(renaming)
    }

    pub fn spilled(&self) -> impl Iterator<Item = &Spilled> {
        self.spilled.iter().flatten()
    }

    pub fn borrows_flags_register(&self) -> bool {
        self.spilled().any(|it| it.temporary == FLAGS)
    }
}

//! Which part of the interpreter carries out which instruction.

use hypercall_engine::x86::gpr::{RAX, RCX, RDX};
use hypercall_engine::x86::rflags::{ARITHMETIC, CF, DF, OF};
use hypercall_engine::x86::sreg::{DS, ES, FS, GS, SS};
use hypercall_engine::x86::vector;
use hypercall_engine::x86::vmx::EventKind;
use iced_x86::{Mnemonic, Register};

use super::far::Transfer;
use super::strings::StringKind;
use super::{Fault, Interpreter, Outcome, ensure};
use crate::operand::{Access, sign_extend};

impl Interpreter<'_> {
    pub(super) fn execute(&mut self) -> Outcome {
        use Mnemonic::*;
        let (code, mnemonic) = (self.instruction.code(), self.instruction.mnemonic());
        match mnemonic {
            Mov => self.move_value(),
            Movzx | Movnti => self.read(1).and_then(|value| self.write(0, value)),
            Movsx | Movsxd => {
                let value = sign_extend(self.read(1)?, self.size(1));
                self.write(0, value as u64)
            }
            Lea => self.write(0, self.address(1).1),
            Add | Adc | Sub | Sbb | Cmp | And | Or | Xor | Test => self.binary(mnemonic),
            Inc | Dec | Neg | Not => self.unary(mnemonic),
            Shl | Sal | Shr | Sar | Rol | Ror => self.shift(mnemonic),
            Shld | Shrd => self.shift_pair(mnemonic == Shld),
            Bsf | Bsr => self.scan_bits(mnemonic == Bsr),
            Bswap if self.size(0) > 2 => {
                let swapped = self.read(0)?.swap_bytes() >> (64 - 8 * self.size(0));
                self.write(0, swapped)
            }
            Mul | Imul => self.multiply(mnemonic == Imul),
            Div | Idiv => self.divide(mnemonic == Idiv),
            Bt | Bts | Btr | Btc => self.bit_test(mnemonic),
            Xchg | Xadd => self.exchange(mnemonic == Xadd),
            Cmpxchg => self.compare_exchange(),
            Cmpxchg8b | Cmpxchg16b => self.compare_exchange_pair(),
            Daa | Das | Aaa | Aas | Aam | Aad => self.adjust_decimal(mnemonic),
            Seto | Setno | Setb | Setae | Sete | Setne | Setbe | Seta | Sets | Setns | Setp
            | Setnp | Setl | Setge | Setle | Setg => self.write(0, self.condition_holds().into()),
            Cmovo | Cmovno | Cmovb | Cmovae | Cmove | Cmovne | Cmovbe | Cmova | Cmovs | Cmovns
            | Cmovp | Cmovnp | Cmovl | Cmovge | Cmovle | Cmovg => {
                let values = [self.read(0)?, self.read(1)?];
                self.write(0, values[usize::from(self.condition_holds())])
            }
            Xlatb => self.read(0).map(|value| self.set_gpr(RAX, 1, value)),
            Bound => self.check_bounds(),

            Jo | Jno | Jb | Jae | Je | Jne | Jbe | Ja | Js | Jns | Jp | Jnp | Jl | Jge | Jle
            | Jg => self.jump_if(self.condition_holds()),
            Jcxz => self.jump_if(self.gpr(RCX, 2) == 0),
            Jecxz => self.jump_if(self.gpr(RCX, 4) == 0),
            Jrcxz => self.jump_if(self.gpr(RCX, 8) == 0),
            Loop | Loope | Loopne => self.count_down_and_jump(),
            Jmp if code.is_jmp_far() || code.is_jmp_far_indirect() => {
                self.transfer_far(Transfer::Jump)
            }
            Jmp => self.jump_if(true),
            Call if code.is_call_far() || code.is_call_far_indirect() => {
                self.transfer_far(Transfer::Call)
            }
            Call => self.call_near(),
            Ret => self.return_near(),
            Retf => self.return_far(),
            Iret => self.return_from_interrupt(2),
            Iretd => self.return_from_interrupt(4),
            Iretq => self.return_from_interrupt(8),
            Int => self.interrupt_instruction(),
            Int1 => Err(Fault::Software(EventKind::PrivilegedSoftwareException, vector::DB)),
            Int3 => Err(Fault::Software(EventKind::SoftwareException, vector::BP)),
            Into => {
                ensure(!self.flag(OF), Fault::Software(EventKind::SoftwareException, vector::OF))
            }
            Ud0 | Ud1 | Ud2 => Err(Fault::UNDEFINED),

            Push => self.push_operand(),
            Pop => self.pop_operand(),
            Pusha | Pushad => self.push_all(),
            Popa | Popad => self.pop_all(),
            Pushf | Pushfd | Pushfq => self.push_flags(),
            Popf | Popfd | Popfq => self.pop_flags(),
            Enter => self.enter_frame(),
            Leave => self.leave_frame(),
            Sti | Cli => self.allow_interrupts(mnemonic == Sti),
            Les => self.load_far_pointer(ES),
            Lss => self.load_far_pointer(SS),
            Lds => self.load_far_pointer(DS),
            Lfs => self.load_far_pointer(FS),
            Lgs => self.load_far_pointer(GS),

            // SSE has a `movsd` and a `cmpsd` too.
            Movsd | Cmpsd if !code.is_string_instruction() => self.offload(),
            Movsb | Movsw | Movsd | Movsq | Lodsb | Lodsw | Lodsd | Lodsq | Stosb | Stosw
            | Stosd | Stosq => self.string(StringKind::Move),
            Cmpsb | Cmpsw | Cmpsd | Cmpsq | Scasb | Scasw | Scasd | Scasq => {
                self.string(StringKind::Compare)
            }
            Insb | Insw | Insd | Outsb | Outsw | Outsd => self.string(StringKind::Port),
            In | Out => self.check_port().and_then(|()| self.transfer_port()),

            Clflush | Clflushopt | Clwb => self.operand_span(0, 0, 1, Access::Read).map(drop),
            _ => {
                self.execute_infallible(mnemonic).map_or_else(|| self.execute_system(mnemonic), Ok)
            }
        }
    }

    /// None if the instruction is not one of those that only touch registers.
    fn execute_infallible(&mut self, mnemonic: Mnemonic) -> Option<()> {
        use Mnemonic::*;
        let signed = |size| sign_extend(self.cpu.gpr[RAX], size);
        match mnemonic {
            Cbw => self.set_gpr(RAX, 2, signed(1) as u64),
            Cwde => self.set_gpr(RAX, 4, signed(2) as u64),
            Cdqe => self.set_gpr(RAX, 8, signed(4) as u64),
            Cwd => self.set_gpr(RDX, 2, (signed(2) >> 63) as u64),
            Cdq => self.set_gpr(RDX, 4, (signed(4) >> 63) as u64),
            Cqo => self.set_gpr(RDX, 8, (signed(8) >> 63) as u64),
            Clc | Stc => self.set_flag(CF, mnemonic == Stc),
            Cld | Std => self.set_flag(DF, mnemonic == Std),
            Cmc => self.cpu.rflags ^= CF,
            Salc => self.set_gpr(RAX, 1, (self.cpu.rflags & CF).wrapping_neg()),
            Lahf => self.set_register(Register::AH, self.cpu.rflags),
            Sahf => self.set_flags(ARITHMETIC & !OF, self.register(Register::AH)),
            Lfence | Sfence | Mfence | Serialize => {
                std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
            }
            Nop | Reservednop | Endbr32 | Endbr64 | Rdsspd | Rdsspq | Cldemote | Prefetch
            | Prefetchw | Prefetchwt1 | Prefetchnta | Prefetcht0 | Prefetcht1 | Prefetcht2
            | Prefetchit0 | Prefetchit1 => {}
            _ => return None,
        }
        Some(())
    }

    fn move_value(&mut self) -> Outcome {
        let (to, from) = (self.instruction.op0_register(), self.instruction.op1_register());
        if to.is_cr() {
            self.write_control_register(to, from)
        } else if from.is_cr() {
            self.read_control_register(to, from)
        } else if to.is_dr() {
            self.move_debug_register(to, from, false)
        } else if from.is_dr() {
            self.move_debug_register(from, to, true)
        } else {
            self.read(1).and_then(|value| self.assign(value))
        }
    }

    fn check_bounds(&mut self) -> Outcome {
        let size = self.size(0);
        let [index, lowest, highest] =
            [self.read(0)?, self.read_part(1, 0, size)?, self.read_part(1, size, size)?]
                .map(|value| sign_extend(value, size));
        ensure((lowest..=highest).contains(&index), Fault::with_code(vector::BR, 0))
    }
}

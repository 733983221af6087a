//! Which instructions may run as themselves, and what each needs for that.

use iced_x86::{Code, CodeSize, Instruction, Mnemonic, OpKind, Register, RflagsBits};

use crate::operand::memory_operand;
use crate::unit::{Ready, Unit, uses_register};

pub const ARITHMETIC_FLAGS: u32 = RflagsBits::OF
    | RflagsBits::SF
    | RflagsBits::ZF
    | RflagsBits::AF
    | RflagsBits::CF
    | RflagsBits::PF;

pub struct Needs {
    pub unit: Unit,
    pub ready: Ready,
    /// It uses RAX without naming it. RCX, RDX and RBX are where it expects them.
    pub implies_rax: bool,
    /// It can raise an exception on the host, even with a good address.
    pub may_fault: bool,
}

impl Needs {
    /// Some only for an instruction that touches no more than general and FPU registers, the
    /// arithmetic flags, and the bytes of its memory operand.
    pub fn of(instruction: &Instruction) -> Option<Self> {
        use Mnemonic::*;
        let is_locked = instruction.has_lock_prefix()
            || instruction.mnemonic() == Xchg && instruction.op0_kind() == OpKind::Memory;
        // A host can be set to refuse a lock across two cache lines.
        let integer = |implies_rax, may_fault: bool| {
            let may_fault = may_fault || is_locked;
            Some(Self { unit: Unit::Integer, ready: Ready::empty(), implies_rax, may_fault })
        };
        match instruction.mnemonic() {
            Mov if uses_register(instruction, |it| it != Register::None && !it.is_gpr()) => None,
            Imul if instruction.op_count() == 1 => integer(true, false),
            Mov | Movzx | Movsx | Movsxd | Movnti | Xchg | Xadd | Bswap | Add | Adc | Sub | Sbb
            | Cmp | And | Or | Xor | Test | Inc | Dec | Neg | Not | Imul | Shl | Sal | Shr
            | Sar | Rol | Ror | Rcl | Rcr | Shld | Shrd | Bsf | Bsr | Tzcnt | Lzcnt | Bt | Bts
            | Btr | Btc | Clc | Stc | Cmc | Lfence | Sfence | Mfence => integer(false, false),
            Seto | Setno | Setb | Setae | Sete | Setne | Setbe | Seta | Sets | Setns | Setp
            | Setnp | Setl | Setge | Setle | Setg | Cmovo | Cmovno | Cmovb | Cmovae | Cmove
            | Cmovne | Cmovbe | Cmova | Cmovs | Cmovns | Cmovp | Cmovnp | Cmovl | Cmovge
            | Cmovle | Cmovg => integer(false, false),
            Mul | Cmpxchg | Cmpxchg8b | Cbw | Cwde | Cwd | Cdq | Cqo | Lahf | Sahf => {
                integer(true, false)
            }
            Div | Idiv | Cmpxchg16b => integer(true, true),
            Popcnt | Crc32 | Movbe | Adcx | Adox | Andn | Bextr | Blsi | Blsmsk | Blsr | Bzhi
            | Mulx | Pdep | Pext | Rorx | Sarx | Shlx | Shrx => {
                Unit::of(instruction).and(integer(false, false))
            }
            Fninit | Fnstenv | Fldenv | Fnsave | Frstor => None,
            _ => Self::of_fpu_instruction(instruction),
        }
    }

    fn of_fpu_instruction(instruction: &Instruction) -> Option<Self> {
        use Mnemonic::*;
        let unit = Unit::of(instruction)?;
        let (_, mut ready) = Ready::OF_UNITS.into_iter().find(|(known, _)| *known == unit)?;
        if uses_register(instruction, Register::is_mm) {
            ready |= Ready::MMX;
        }
        let is_plain = |operand| {
            instruction.op_kind(operand) == OpKind::Memory
                && instruction.memory_size().size() > 0
                && !instruction.is_vsib()
        };
        let implies_rax = instruction.code() == Code::Fnstsw_AX
            || matches!(instruction.mnemonic(), Pcmpestri | Pcmpestri64 | Pcmpestrm | Pcmpestrm64)
            || matches!(
                instruction.mnemonic(),
                Vpcmpestri | Vpcmpestri64 | Vpcmpestrm | Vpcmpestrm64
            );
        let needs = Self { unit, ready, implies_rax, may_fault: true };
        memory_operand(instruction).is_none_or(is_plain).then_some(needs)
    }
}

/// Whether no arithmetic flag depends on its old value. Processors overwrite the ones that are
/// undefined after these.
pub fn sets_all_flags(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    match instruction.mnemonic() {
        Add | Sub | Cmp | And | Or | Xor | Test | Neg | Xadd | Cmpxchg | Popcnt => true,
        Shl | Sal | Shr | Sar => {
            instruction.op1_kind() == OpKind::Immediate8
                && !instruction.immediate8().is_multiple_of(32)
        }
        _ => false,
    }
}

/// For a rotation by a constant, its count less one. Rotating by that and then by one gives OF the value
/// that older processors did, which the manual leaves undefined and 16-bit and 32-bit programs test.
pub fn count_before_last_rotation(instruction: &Instruction) -> Option<u8> {
    use Mnemonic::{Rcl, Rcr, Rol, Ror};
    let is_rotation = matches!(instruction.mnemonic(), Rol | Ror | Rcl | Rcr);
    let is_legacy = instruction.code_size() != CodeSize::Code64;
    let count =
        (instruction.op1_kind() == OpKind::Immediate8).then(|| instruction.immediate8() % 32)?;
    (is_rotation && is_legacy && count > 1).then(|| count - 1)
}

/// The same operation in a form that takes any register, and that 64-bit mode has.
pub fn general_form(code: Code) -> Code {
    use Code::*;
    match code {
        Add_AL_imm8 => Add_rm8_imm8,
        Add_AX_imm16 => Add_rm16_imm16,
        Add_EAX_imm32 => Add_rm32_imm32,
        Add_RAX_imm32 => Add_rm64_imm32,
        Or_AL_imm8 => Or_rm8_imm8,
        Or_AX_imm16 => Or_rm16_imm16,
        Or_EAX_imm32 => Or_rm32_imm32,
        Or_RAX_imm32 => Or_rm64_imm32,
        Adc_AL_imm8 => Adc_rm8_imm8,
        Adc_AX_imm16 => Adc_rm16_imm16,
        Adc_EAX_imm32 => Adc_rm32_imm32,
        Adc_RAX_imm32 => Adc_rm64_imm32,
        Sbb_AL_imm8 => Sbb_rm8_imm8,
        Sbb_AX_imm16 => Sbb_rm16_imm16,
        Sbb_EAX_imm32 => Sbb_rm32_imm32,
        Sbb_RAX_imm32 => Sbb_rm64_imm32,
        And_AL_imm8 => And_rm8_imm8,
        And_AX_imm16 => And_rm16_imm16,
        And_EAX_imm32 => And_rm32_imm32,
        And_RAX_imm32 => And_rm64_imm32,
        Sub_AL_imm8 => Sub_rm8_imm8,
        Sub_AX_imm16 => Sub_rm16_imm16,
        Sub_EAX_imm32 => Sub_rm32_imm32,
        Sub_RAX_imm32 => Sub_rm64_imm32,
        Xor_AL_imm8 => Xor_rm8_imm8,
        Xor_AX_imm16 => Xor_rm16_imm16,
        Xor_EAX_imm32 => Xor_rm32_imm32,
        Xor_RAX_imm32 => Xor_rm64_imm32,
        Cmp_AL_imm8 => Cmp_rm8_imm8,
        Cmp_AX_imm16 => Cmp_rm16_imm16,
        Cmp_EAX_imm32 => Cmp_rm32_imm32,
        Cmp_RAX_imm32 => Cmp_rm64_imm32,
        Test_AL_imm8 => Test_rm8_imm8,
        Test_AX_imm16 => Test_rm16_imm16,
        Test_EAX_imm32 => Test_rm32_imm32,
        Test_RAX_imm32 => Test_rm64_imm32,
        Mov_AL_moffs8 => Mov_r8_rm8,
        Mov_moffs8_AL => Mov_rm8_r8,
        Mov_AX_moffs16 => Mov_r16_rm16,
        Mov_moffs16_AX => Mov_rm16_r16,
        Xchg_r16_AX => Xchg_rm16_r16,
        Mov_EAX_moffs32 => Mov_r32_rm32,
        Mov_moffs32_EAX => Mov_rm32_r32,
        Xchg_r32_EAX => Xchg_rm32_r32,
        Mov_RAX_moffs64 => Mov_r64_rm64,
        Mov_moffs64_RAX => Mov_rm64_r64,
        Xchg_r64_RAX => Xchg_rm64_r64,
        // QEMU's software CPU, as a host, lacks these aliases.
        Test_rm8_imm8_F6r1 => Test_rm8_imm8,
        Test_rm16_imm16_F7r1 => Test_rm16_imm16,
        Test_rm32_imm32_F7r1 => Test_rm32_imm32,
        Test_rm64_imm32_F7r1 => Test_rm64_imm32,
        Inc_r16 => Inc_rm16,
        Inc_r32 => Inc_rm32,
        Dec_r16 => Dec_rm16,
        Dec_r32 => Dec_rm32,
        code => code,
    }
}

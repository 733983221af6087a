//! Random instructions that ring 3 can run both in a thread and in a guest, with the same result.

use iced_x86::{
    Decoder, DecoderOptions, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpKind,
    Register, RflagsBits,
};

/// In bytes, of one sample.
pub const SIZE: usize = 24;

/// The `Sample`s of guest-tests/guests/vcpus/random.rs.
pub fn generate(seed: u64, count: usize, only_integer: bool) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    let candidates = std::iter::repeat_with(|| {
        let mut bytes = Vec::new();
        bytes.extend([0x66, 0xf2, 0xf3, 0xf0].get(random.usize(..12)));
        bytes.extend(random.bool().then(|| random.u8(0x40..0x50)));
        let escapes: [&[u8]; 5] = [&[0x0f], &[0x0f], &[0x0f, 0x38], &[0xc5], &[0xc4, 0xe2]];
        bytes.extend(escapes.get(random.usize(..9)).copied().unwrap_or_default());
        bytes.extend(std::iter::repeat_with(|| random.u8(..)).take(15));
        bytes
    });
    candidates.filter_map(|bytes| sample(&bytes, only_integer)).take(count).flatten().collect()
}

/// Every SSE opcode with each prefix, on registers, on aligned memory and on memory that is not.
pub fn every_sse_form() -> Vec<u8> {
    let prefixes: [&[u8]; 5] = [&[], &[0x66], &[0xf2], &[0xf3], &[0x66, 0x4d]];
    let shifts = [2, 3, 4, 6, 7].map(|kind| [0xc1 | kind << 3, 5]);
    let operands = [[0x4b, 0x10], [0x4b, 0x18], [0xc9, 0]].into_iter().chain(shifts);
    let forms = prefixes.into_iter().flat_map(|prefix| (0..=0xff).map(move |code| (prefix, code)));
    let uses_xmm = |bytes: &Vec<u8>| {
        let instruction = Decoder::new(64, bytes, DecoderOptions::NONE).decode();
        instruction.op0_register().is_xmm() || instruction.op1_register().is_xmm()
    };
    forms
        .flat_map(|(prefix, code)| {
            let operands = operands.clone().take(if (0x71..=0x73).contains(&code) { 8 } else { 4 });
            operands.map(move |operand| [prefix, &[0x0f, code], &operand, &[3]].concat())
        })
        .filter(uses_xmm)
        .filter_map(|bytes| sample(&bytes, false))
        .flatten()
        .collect()
}

fn sample(bytes: &[u8], only_integer: bool) -> Option<Vec<u8>> {
    let instruction = Decoder::new(64, bytes, DecoderOptions::NONE).decode();
    if instruction.flow_control() != FlowControl::Next || !is_comparable(&instruction, only_integer)
    {
        return None;
    }
    // QEMU heeds a REX prefix that another prefix follows.
    let is_prefix = |byte: &&u8| matches!(byte, 0x26 | 0x2e | 0x36 | 0x3e | 0x40..0x50 | 0x64..=0x67 | 0xf0..=0xf3);
    let prefixes = &bytes[..bytes.iter().take_while(is_prefix).count()];
    if only_integer && prefixes.iter().rev().skip(1).any(|prefix| prefix >> 4 == 4) {
        return None;
    }
    let bit = |register: Register| 1_u16 << register.full_register().number();
    let mut factory = InstructionInfoFactory::new();
    let (mut pointers, mut counts) = (0, 0);
    for memory in factory.info(&instruction).used_memory() {
        let is_near = (memory.displacement() as i64).unsigned_abs() <= 0x100;
        let is_plain = !matches!(memory.segment(), Register::FS | Register::GS);
        if !(is_near && is_plain && memory.base().is_gpr() && memory.base() != memory.index()) {
            return None;
        }
        pointers |= bit(memory.base());
        counts |= if memory.index().is_gpr() { bit(memory.index()) } else { 0 };
    }
    if instruction.is_string_instruction() {
        counts |= bit(Register::RCX);
    }
    let mut code = bytes[..instruction.len()].to_vec();
    code.resize(16, 0x90);
    let masks = [undefined_flags(&instruction), u32::from(counts) << 16 | u32::from(pointers)];
    Some([code, masks.map(u32::to_le_bytes).concat()].concat())
}

fn is_comparable(instruction: &Instruction, only_integer: bool) -> bool {
    use Mnemonic::*;
    use iced_x86::CpuidFeature::*;
    let is_known = |feature: &iced_x86::CpuidFeature| match feature {
        INTEL8086 | INTEL186 | INTEL386 | INTEL486 | X64 | CMOV | CX8 | CMPXCHG16B => true,
        FPU | MMX | SSE | SSE2 | SSSE3 | SSE4_1 | AVX | AVX2 | BMI1 | BMI2 | POPCNT => {
            !only_integer
        }
        _ => false,
    };
    let operands = || (0..instruction.op_count()).map(|operand| instruction.op_register(operand));
    // A bit number in a register reaches far beyond the operand.
    let reaches_far = matches!(instruction.mnemonic(), Bt | Bts | Btr | Btc)
        && instruction.op0_kind() == OpKind::Memory
        && instruction.op1_kind() == OpKind::Register;
    // Only AMD clears the upper half of a register that is not replaced.
    let differs_by_maker =
        instruction.mnemonic() == Cmpxchg && instruction.op0_register().is_gpr32();
    let may_shift_too_far =
        matches!(instruction.mnemonic(), Shld | Shrd) && instruction.op1_register().is_gpr16();
    instruction.cpuid_features().iter().all(is_known)
        && !instruction.is_privileged()
        && !instruction.is_vsib()
        && !reaches_far
        && !differs_by_maker
        && !may_shift_too_far
        && !operands().any(Register::is_segment_register)
        // These show the environment, or differ between makers.
        && !matches!(
            instruction.mnemonic(),
            Cpuid | Sgdt | Sidt | Sldt | Str | Smsw | Lar | Lsl | Verr | Verw | Pushf | Pushfq | Popf | Popfq | Lss | Lfs | Lgs | Fnstenv | Fnsave | Fldenv | Frstor | Movsxd | Enter
        )
}

fn undefined_flags(instruction: &Instruction) -> u32 {
    use Mnemonic::*;
    // The count of a shift decides which flags it defines.
    let by_count = match instruction.mnemonic() {
        Shl | Sal | Shr if instruction.op1_kind() == OpKind::Register => {
            RflagsBits::OF | RflagsBits::CF
        }
        Shl | Sal | Shr | Sar | Rol | Ror | Shld | Shrd if instruction.immediate8() != 1 => {
            RflagsBits::OF
        }
        _ => 0,
    };
    let places = [
        (RflagsBits::CF, 0),
        (RflagsBits::PF, 2),
        (RflagsBits::AF, 4),
        (RflagsBits::ZF, 6),
        (RflagsBits::SF, 7),
        (RflagsBits::OF, 11),
    ];
    let undefined = instruction.rflags_undefined() | by_count;
    places.into_iter().filter(|(flag, _)| undefined & flag != 0).map(|(_, bit)| 1 << bit).sum()
}

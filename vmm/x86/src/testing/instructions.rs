//! Random instructions whose results the architecture defines.

use hypercall_engine::rng::Rng;
use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, Register, RflagsBits};

use crate::decode::{decode, disassemble};
use crate::unit::uses_register;

const PREFIXES: [u8; 14] =
    [0x66, 0x66, 0x66, 0xf2, 0xf3, 0xf3, 0xf0, 0x67, 0x26, 0x2e, 0x36, 0x3e, 0x64, 0x65];
/// `cmp` of two registers, which sets all flags and cannot fault.
const COMPARE: u8 = 0x39;

/// Whether it does the same wherever it runs, and leaves no state that makes later ones differ.
fn is_predictable(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    match instruction.mnemonic() {
        Rdtsc | Rdtscp | Rdrand | Rdseed | Lmsw | Lgdt | Lidt | Syscall | Sysret | Sysretq => false,
        // What they store includes the opcode as the host has encoded it.
        Fxsave | Fxsave64 | Fnsave | Fnstenv | Xsave | Xsave64 | Xsavec | Xsavec64 | Xsaveopt
        | Xsaveopt64 => false,
        Bswap => instruction.op0_register().size() > 2,
        Shld | Shrd => instruction.op1_register().size() > 2,
        _ => !uses_register(instruction, |register| register.is_cr() || register.is_dr()),
    }
}

/// It does not branch, though it may fault or exit.
pub fn random(rng: &mut Rng<'_>, bits: u32) -> (Vec<u8>, Instruction) {
    loop {
        let mut bytes = Vec::new();
        while bytes.len() < 3 && rng.one_in(4) {
            bytes.push(rng.among(PREFIXES));
        }
        let kind = rng.below(16);
        let mut byte = || rng.below(256) as u8;
        if bits == 64 && kind < 13 && byte() < 160 {
            bytes.push(0x40 | byte() & 15);
        }
        // Many VEX and EVEX instructions need the field for a second source to be all ones.
        let unused_source = if byte() < 100 { 0x78 } else { 0 };
        match kind {
            0..8 => {}
            8..11 => bytes.push(0x0f),
            11 => bytes.extend([0x66, 0x0f]),
            12 => bytes.extend([0x66, 0x0f, 0x38 | byte() & 2]),
            13 | 14 => bytes = vec![0xc4, byte() & 0xe0 | (1 + byte() % 3), byte() | unused_source],
            _ => {
                bytes = vec![
                    0x62,
                    byte() & 0xf0 | (1 + byte() % 3),
                    byte() | 4 | unused_source,
                    byte() | 8,
                ]
            }
        }
        // After the opcode and the ModRM byte, mostly small numbers.
        bytes.extend([byte(), byte(), byte()]);
        let is_small = byte() < 200;
        bytes.extend((0..10).map(|index| if is_small && index > 0 { 0 } else { byte() }));
        let Ok(instruction) = decode(bits, 0, &bytes) else { continue };
        if instruction.flow_control() == FlowControl::Next && is_predictable(&instruction) {
            bytes.truncate(instruction.len());
            return (bytes, instruction);
        }
    }
}

/// What has to follow an instruction that leaves flags undefined: it records one that is defined, and
/// then sets them all.
pub fn flag_cleanup(rng: &mut Rng<'_>, instruction: &Instruction) -> Vec<u8> {
    use Mnemonic::*;
    let is_narrow = instruction.op0_register().size().max(instruction.memory_size().size()) < 4;
    let undefined = match instruction.mnemonic() {
        // Every processor clears AF.
        And | Or | Xor | Test => 0,
        Shl | Sal | Shr | Sar if is_narrow => RflagsBits::OF | RflagsBits::AF | RflagsBits::CF,
        _ => instruction.rflags_undefined(),
    };
    let conditions = [
        (RflagsBits::OF, 0),
        (RflagsBits::CF, 2),
        (RflagsBits::ZF, 4),
        (RflagsBits::SF, 8),
        (RflagsBits::PF, 10),
    ];
    if undefined & (conditions.iter().map(|it| it.0).sum::<u32>() | RflagsBits::AF) == 0 {
        return Vec::new();
    }
    let (flag, condition) = rng.among(conditions);
    let record = [0x0f, 0x90 | condition, 0xc0 | rng.below(4) as u8];
    let record = if undefined & flag == 0 { &record[..] } else { &[] };
    [record, &[COMPARE, 0xc0 | rng.below(64) as u8]].concat()
}

/// Loads a whole general register, whatever the size of the code's operands.
pub fn load_register(bits: u32, number: usize, value: u64) -> Vec<u8> {
    let opcode = 0xb8 | number as u8 & 7;
    match bits {
        64 => [&[0x48 | number as u8 >> 3, opcode][..], &value.to_le_bytes()].concat(),
        32 => [&[opcode][..], &(value as u32).to_le_bytes()].concat(),
        _ => [&[0x66, opcode][..], &(value as u32).to_le_bytes()].concat(),
    }
}

/// Code that makes the instruction's addresses good ones, and its count of rounds a small one.
pub fn preparation(
    rng: &mut Rng<'_>,
    bits: u32,
    instruction: &Instruction,
    pointer: &dyn Fn(&mut Rng<'_>) -> u64,
) -> Vec<u8> {
    use hypercall_engine::x86::gpr::{RBP, RCX, RDI, RSI, RSP};
    let number = |register: Register| register.is_gpr().then(|| register.full_register().number());
    let mut loads = Vec::new();
    loads.extend(number(instruction.memory_index()).map(|index| (index, rng.below(16))));
    loads.extend(number(instruction.memory_base()).map(|base| (base, pointer(rng))));
    if instruction.is_stack_instruction() {
        loads.extend([(RSP, pointer(rng)), (RBP, pointer(rng))]);
    }
    if instruction.is_string_instruction() || instruction.op0_kind() == OpKind::MemorySegRDI {
        loads.extend([(RSI, pointer(rng)), (RDI, pointer(rng))]);
    }
    if rng.one_in(8) {
        loads.clear();
    }
    if instruction.is_string_instruction() {
        let most = rng.among([2, 40, 1200]);
        loads.push((RCX, rng.below(most)));
    }
    loads.into_iter().flat_map(|(number, value)| load_register(bits, number, value)).collect()
}

pub fn listing(bits: u32, start: u64, code: &[u8]) -> String {
    let (mut text, mut offset) = (String::new(), 0);
    while let Ok(instruction) = decode(bits, start + offset as u64, &code[offset..]) {
        let bytes = &code[offset..offset + instruction.len()];
        text += &format!("{:x}: {bytes:02x?} {}\n", instruction.ip(), disassemble(&instruction));
        offset += instruction.len();
    }
    text
}

//! The instructions that KVM steps: x87, vectors, and the rarer integer ones. The checks that depend
//! on the guest's mode are made here, and so are the memory accesses.

use std::arch::x86_64::__cpuid_count;

use hypercall_engine::x86::gpr::{RAX, RDX};
use hypercall_engine::x86::{cr0, cr4, rflags, vector, xcr0};
use iced_x86::{
    CpuidFeature, EncodingKind, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind,
    Register,
};

use super::linear::Place;
use super::{Fault, Interpreter, Outcome, ensure};
use crate::Access;
use crate::job::{Job, Operand};
use crate::paging::{PAGE_SIZE, within_page};

/// Where an `xsave` area says which components it holds.
const XSAVE_HEADER: usize = 512;
/// The bytes of an `fxsave` area that hold the upper eight XMM registers.
const UPPER_XMM: std::ops::Range<usize> = 288..416;

/// The part of the processor that an instruction needs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Unit {
    Integer,
    Wait,
    X87,
    Fxsave,
    Mmx,
    Sse,
    Xsave,
    Avx,
    Avx512,
}

fn registers(instruction: &Instruction) -> impl Iterator<Item = Register> {
    (0..instruction.op_count()).map(|operand| instruction.op_register(operand))
}

/// None for what a guest does not have, whatever the host: AMD's own instructions, and those that
/// need a control or a CR4 bit that is not on offer.
fn unit(instruction: &Instruction) -> Option<Unit> {
    use CpuidFeature::*;
    let uses = |test: fn(Register) -> bool| registers(instruction).any(test);
    Some(match (instruction.encoding(), *instruction.cpuid_features().first()?) {
        _ if instruction.is_privileged() => return None,
        _ if instruction.mnemonic() == Mnemonic::Wait => Unit::Wait,
        _ if instruction.mnemonic() == Mnemonic::Crc32 => Unit::Integer,
        (_, INTEL8086 | INTEL186 | INTEL386 | INTEL486 | X64 | POPCNT | LZCNT | BMI1 | BMI2) => {
            Unit::Integer
        }
        (_, ADX | MOVBE | MOVDIRI | RDRAND | RDSEED) => Unit::Integer,
        (_, FPU | FPU287 | FPU387) => Unit::X87,
        (_, FXSR) => Unit::Fxsave,
        (_, XSAVE | XSAVEOPT | XSAVEC) => Unit::Xsave,
        (_, FMA4 | CMPCCXADD | AMX_TILE) => return None,
        _ if uses(Register::is_tmm) => return None,
        (EncodingKind::EVEX, _) => Unit::Avx512,
        (EncodingKind::VEX, _) if uses(Register::is_k) => Unit::Avx512,
        (EncodingKind::VEX, _) => Unit::Avx,
        (_, MMX) => Unit::Mmx,
        (_, SSE | SSE2 | SSSE3) if uses(Register::is_mm) && !uses(Register::is_xmm) => Unit::Mmx,
        (_, SSE | SSE2 | SSE3 | SSSE3 | SSE4_1 | SSE4_2 | AES | PCLMULQDQ | SHA | GFNI) => {
            Unit::Sse
        }
        _ => return None,
    })
}

/// The size of an `xsave` area for these components.
fn xsave_size(components: u64) -> usize {
    match components.checked_ilog2() {
        Some(last @ 2..) => {
            let place = __cpuid_count(0xd, last);
            (place.ebx + place.eax) as usize
        }
        _ => XSAVE_HEADER + 64,
    }
}

/// A memory operand on its way to the sandbox and back.
struct Copied {
    operand: Operand,
    /// For each of its two parts: where it is, or why it cannot be reached.
    places: [Outcome<Place>; 2],
    linear: u64,
    access: Access,
}

impl Interpreter<'_> {
    fn check_unit(&self, unit: Unit) -> Outcome {
        let has = |bits| self.cpu.cr0 & bits != 0;
        let has_state =
            |bits: u64| self.cpu.cr4 & cr4::OSXSAVE != 0 && self.cpu.xcr0 & bits == bits;
        let exists = match unit {
            Unit::Integer | Unit::Wait | Unit::X87 | Unit::Fxsave => true,
            Unit::Mmx => !has(cr0::EM),
            Unit::Sse => !has(cr0::EM) && self.cpu.cr4 & cr4::OSFXSR != 0,
            Unit::Xsave => has_state(xcr0::X87),
            Unit::Avx => has_state(xcr0::AVX),
            Unit::Avx512 => has_state(xcr0::AVX512),
        };
        let is_encodable =
            self.cpu.is_protected() || self.instruction.encoding() == EncodingKind::Legacy;
        ensure(exists && is_encodable, Fault::UNDEFINED)?;
        let is_away = match unit {
            Unit::Integer => false,
            Unit::Wait => has(cr0::TS) && has(cr0::MP),
            Unit::X87 | Unit::Fxsave => has(cr0::TS | cr0::EM),
            _ => has(cr0::TS),
        };
        ensure(!is_away, Fault::with_code(vector::NM, 0))
    }

    /// A page that cannot be reached is no fault yet: a masked instruction may never touch it.
    fn copy_in(&mut self, index: u32, size: usize, unit: Unit) -> Outcome<Copied> {
        let usage = InstructionInfoFactory::new().info(&self.instruction).op_access(index);
        let access = match usage {
            OpAccess::Read | OpAccess::CondRead => Access::Read,
            _ => Access::Write,
        };
        let fills_all = usage == OpAccess::Write
            && !matches!(unit, Unit::Fxsave | Unit::Xsave)
            && self.instruction.op_kind(index) == OpKind::Memory
            && self.instruction.op_count() < 3;
        let (segment, offset) = self.address(index);
        let linear = self.checked_linear(segment, offset, size, access)?;
        self.check_alignment(linear, size, self.cpu.cpl())?;

        let (head, privilege) = (within_page(linear, size), self.privilege());
        let first = self.place(linear, head, access, privilege);
        let second = match size - head {
            0 => Err(Fault::Retry),
            tail => {
                self.place(self.wrapped(linear.wrapping_add(head as u64)), tail, access, privilege)
            }
        };
        let mut bytes = vec![0; size];
        let (head_bytes, tail_bytes) = bytes.split_at_mut(head);
        for (place, part) in [(&first, head_bytes), (&second, tail_bytes)] {
            if let (Ok(place), false) = (place, fills_all) {
                self.read_place(*place, part);
            }
        }
        let reachable = [first.is_ok(), second.is_ok()];
        let operand = Operand { bytes, page_offset: linear % PAGE_SIZE, reachable };
        Ok(Copied { operand, places: [first, second], linear, access })
    }

    fn copy_out(&mut self, Copied { operand, places, linear, access }: Copied) {
        self.check_data_breakpoints(linear, operand.bytes.len(), access);
        let (head, tail) = operand.bytes.split_at(within_page(linear, operand.bytes.len()));
        for (place, part) in places.into_iter().zip([head, tail]) {
            if let (Ok(place), Access::Write) = (place, access) {
                self.write_place(place, part);
            }
        }
    }

    pub(super) fn offload(&mut self) -> Outcome {
        let instruction = self.instruction;
        let unit = unit(&instruction).ok_or(Fault::UNDEFINED)?;
        self.check_unit(unit)?;
        if instruction.is_vsib() {
            return self.gather();
        }
        if unit == Unit::Sse && self.try_sse()? {
            return Ok(());
        }

        let mut gpr = self.cpu.gpr;
        let mut size = instruction.memory_size().size();
        if unit == Unit::Xsave {
            // The sandbox has every component enabled.
            (gpr[RDX], gpr[RAX]) = (0, gpr[RAX] & self.cpu.xcr0);
            size = xsave_size(gpr[RAX]);
        }
        let memory =
            (0..instruction.op_count()).find(|index| Job::is_memory(instruction.op_kind(*index)));
        let mut copied = memory.map(|index| self.copy_in(index, size, unit)).transpose()?;
        let mut kept = None;
        match (&copied, unit) {
            (Some(Copied { operand, access: Access::Read, .. }), Unit::Xsave) => {
                let held = u64::from(operand.bytes[XSAVE_HEADER])
                    | u64::from(operand.bytes[XSAVE_HEADER + 1]) << 8;
                ensure(held & !self.cpu.xcr0 == 0, Fault::PROTECTION)?;
            }
            (Some(copied), Unit::Fxsave | Unit::Xsave) if !self.cpu.is_64_bit() => {
                kept = Some(copied.operand.bytes[UPPER_XMM].to_vec());
            }
            _ => {}
        }

        let operand = copied.as_mut().map(|copied| &mut copied.operand);
        let mut job = Job { instruction, gpr, rflags: self.cpu.rflags, operand };
        let stepped = self.bus.offload(&mut job).ok_or(Fault::Retry)?;
        let Job { gpr, rflags: flags, .. } = job;
        if let Err(vector) = stepped {
            return Err(self.fault_for(vector, copied));
        }
        if unit != Unit::Xsave {
            self.cpu.gpr = gpr;
        }
        self.set_flags(rflags::ARITHMETIC, flags);
        if let Some(mut copied) = copied {
            if let Some(kept) = kept {
                copied.operand.bytes[UPPER_XMM].copy_from_slice(&kept);
            }
            self.copy_out(copied);
        }
        Ok(())
    }

    /// What the guest gets for an exception in the sandbox.
    fn fault_for(&self, vector: u8, copied: Option<Copied>) -> Fault {
        match vector {
            vector::PF => {
                let mut faults =
                    copied.into_iter().flat_map(|copied| copied.places).filter_map(Result::err);
                let beyond =
                    Fault::Unsupported("the instruction reaches beyond its memory operand");
                faults.find(|fault| !matches!(fault, Fault::Retry)).unwrap_or(beyond)
            }
            vector::XM if self.cpu.cr4 & cr4::OSXMMEXCPT == 0 => Fault::UNDEFINED,
            _ => Fault::with_code(vector, 0),
        }
    }
}

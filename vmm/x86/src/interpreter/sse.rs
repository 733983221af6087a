//! The SSE and SSE2 instructions that compilers emit most. Stepping one on KVM costs a hundred times
//! as much.

use std::arch::asm;
use std::arch::x86_64::__m128i;
use std::mem::transmute;

use iced_x86::{Mnemonic, OpKind};

use super::linear::Span;
use super::{Fault, Interpreter, Outcome, ensure};
use crate::Access;
use crate::protection::required_alignment;

/// Takes both operands and MXCSR, in which all exceptions must be masked.
type Operation = fn(u128, u128, &mut u32) -> u128;

const EXCEPTION_MASKS: u32 = 0x1f80;

/// The host's processor does the arithmetic, so each result and flag is right by construction.
macro_rules! on_the_host {
    ($($name:ident)*) => {
        #[expect(unsafe_code, reason = "it runs single instructions under the guest's MXCSR")]
        fn operation(mnemonic: Mnemonic) -> Option<Operation> {
            Some(match mnemonic {
                $(Mnemonic::$name => |left, right, mxcsr| {
                    // SAFETY: every x86-64 processor has the instruction, it cannot trap while all
                    // exceptions are masked, and the host's MXCSR is put back. Any bits suit both types.
                    unsafe {
                        let [mut left, right] = transmute::<[u128; 2], [__m128i; 2]>([left, right]);
                        asm!(
                            "stmxcsr [{host}]",
                            "ldmxcsr [{guest}]",
                            concat!(stringify!($name), " {left}, {right}"),
                            "stmxcsr [{guest}]",
                            "ldmxcsr [{host}]",
                            host = in(reg) &mut 0_u32,
                            guest = in(reg) mxcsr,
                            left = inout(xmm_reg) left,
                            right = in(xmm_reg) right,
                            options(nostack),
                        );
                        transmute::<__m128i, u128>(left)
                    }
                },)*
                Mnemonic::Pslldq => |left, bytes, _| left.unbounded_shl(8 * bytes as u32),
                Mnemonic::Psrldq => |left, bytes, _| left.unbounded_shr(8 * bytes as u32),
                _ => return None,
            })
        }
    };
}

on_the_host! {
    Movss Movsd Movhlps Movlhps
    Addps Addpd Addss Addsd Subps Subpd Subss Subsd Mulps Mulpd Mulss Mulsd Divps Divpd Divss Divsd
    Minps Minpd Minss Minsd Maxps Maxpd Maxss Maxsd Sqrtps Sqrtpd Sqrtss Sqrtsd
    Cvtss2sd Cvtsd2ss Cvtps2pd Cvtpd2ps Cvtdq2ps Cvtdq2pd Cvtps2dq Cvtpd2dq Cvttps2dq Cvttpd2dq
    Andps Andpd Andnps Andnpd Orps Orpd Xorps Xorpd Pand Pandn Por Pxor
    Unpcklps Unpcklpd Unpckhps Unpckhpd Packsswb Packssdw Packuswb
    Punpcklbw Punpcklwd Punpckldq Punpcklqdq Punpckhbw Punpckhwd Punpckhdq Punpckhqdq
    Paddb Paddw Paddd Paddq Paddsb Paddsw Paddusb Paddusw
    Psubb Psubw Psubd Psubq Psubsb Psubsw Psubusb Psubusw
    Pmullw Pmulhw Pmulhuw Pmuludq Pmaddwd Psadbw Pavgb Pavgw Pminub Pmaxub Pminsw Pmaxsw
    Pcmpeqb Pcmpeqw Pcmpeqd Pcmpgtb Pcmpgtw Pcmpgtd Psllw Pslld Psllq Psrlw Psrld Psrlq Psraw Psrad
}

impl Interpreter<'_> {
    /// For an instruction that has passed the checks for SSE. False if KVM has to step it.
    pub(super) fn try_sse(&mut self) -> Outcome<bool> {
        use Mnemonic::*;
        let mnemonic = self.instruction.mnemonic();
        let is_in_registers = self.is_register(0) && self.is_register(1);
        let moved_bits = match mnemonic {
            Movaps | Movapd | Movups | Movupd | Movdqa | Movdqu => Some(128),
            Movntps | Movntpd | Movntdq => Some(128),
            Movd => Some(32),
            Movq => Some(64),
            Movss | Movsd if !is_in_registers => Some(8 * self.size(0).min(self.size(1))),
            _ => None,
        };
        let result = match (moved_bits, operation(mnemonic)) {
            (None, None) => return Ok(false),
            _ if !self.has_plain_mxcsr() => return Ok(false),
            (Some(bits), _) => self.read_vector(1)? & u128::MAX >> (128 - bits),
            (None, Some(operation)) => {
                let (left, right) = (self.read_vector(0)?, self.read_vector(1)?);
                operation(left, right, self.bus.fpu().ok_or(Fault::Retry)?.mxcsr())
            }
        };
        self.write_vector(result).map(|()| true)
    }

    /// No exception is unmasked, and AMD's misaligned mode is off.
    fn has_plain_mxcsr(&mut self) -> bool {
        self.bus
            .fpu()
            .is_some_and(|fpu| *fpu.mxcsr() & (!0xffff | EXCEPTION_MASKS) == EXCEPTION_MASKS)
    }

    fn vector_span(&mut self, operand: u32, access: Access) -> Outcome<Span> {
        let ((segment, offset), size) = (self.address(operand), self.size(operand));
        let linear = self.checked_linear(segment, offset, size, access)?;
        ensure(linear.is_multiple_of(required_alignment(&self.instruction)), Fault::PROTECTION)?;
        self.data_span(segment, offset, size, access)
    }

    fn read_vector(&mut self, operand: u32) -> Outcome<u128> {
        let (register, mut bytes) = (self.instruction.op_register(operand), [0; 16]);
        if register.is_xmm() {
            bytes = *self.bus.fpu().ok_or(Fault::Retry)?.xmm(register.number());
        } else if self.instruction.op_kind(operand) == OpKind::Memory {
            let span = self.vector_span(operand, Access::Read)?;
            self.read_span(span, &mut bytes[..self.size(operand)]);
        } else {
            return self.read(operand).map(u128::from);
        }
        Ok(u128::from_le_bytes(bytes))
    }

    fn write_vector(&mut self, value: u128) -> Outcome {
        let (register, bytes) = (self.instruction.op0_register(), value.to_le_bytes());
        if register.is_xmm() {
            *self.bus.fpu().ok_or(Fault::Retry)?.xmm(register.number()) = bytes;
        } else if self.is_register(0) {
            self.set_register(register, value as u64);
        } else {
            let span = self.vector_span(0, Access::Write)?;
            self.write_span(span, &bytes[..self.size(0)]);
        }
        Ok(())
    }
}

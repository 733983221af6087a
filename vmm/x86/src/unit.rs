//! Which part of the processor an instruction needs, and whether the guest has enabled it.

use bitflags::bitflags;
use hypercall_engine::x86::{CpuState, cr0, cr4, xcr0};
use iced_x86::{CpuidFeature, EncodingKind, Instruction, Mnemonic, Register};

use crate::cpuid::host_has;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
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

pub fn uses_register(instruction: &Instruction, test: fn(Register) -> bool) -> bool {
    (0..instruction.op_count()).any(|operand| test(instruction.op_register(operand)))
}

impl Unit {
    /// This is the list of all that may ever run on the host's processor. None for what the host lacks,
    /// and for what a guest does not have whatever the host: AMD's own instructions, those that need a
    /// control or a CR4 bit that is not on offer, and those that are newer than the list.
    pub fn of(instruction: &Instruction) -> Option<Self> {
        use CpuidFeature::*;
        use Mnemonic::{Cvtpd2pi, Cvtps2pi, Cvttpd2pi, Cvttps2pi};
        let uses = |test| uses_register(instruction, test);
        let feature = *instruction.cpuid_features().first()?;
        let is_legacy = instruction.encoding() == EncodingKind::Legacy;
        Some(match feature {
            _ if instruction.is_privileged() => return None,
            // Without BMI1 it is `bsf`.
            _ if instruction.mnemonic() == Mnemonic::Tzcnt => Self::Integer,
            _ if !instruction.cpuid_features().iter().all(|it| host_has(*it)) => return None,
            _ if instruction.mnemonic() == Mnemonic::Wait => Self::Wait,
            _ if instruction.mnemonic() == Mnemonic::Crc32 => Self::Integer,
            INTEL8086 | INTEL186 | INTEL386 | INTEL486 | X64 | POPCNT | LZCNT | BMI1 | BMI2
            | ADX | MOVBE | MOVDIRI | RDRAND | RDSEED => Self::Integer,
            FPU | FPU287 | FPU387 => Self::X87,
            FXSR => Self::Fxsave,
            XSAVE | XSAVEOPT | XSAVEC => Self::Xsave,
            MMX => Self::Mmx,
            // These use MXCSR, even with no XMM register among their operands.
            _ if matches!(instruction.mnemonic(), Cvtps2pi | Cvttps2pi | Cvtpd2pi | Cvttpd2pi) => {
                Self::Sse
            }
            SSE | SSE2 | SSSE3 if uses(Register::is_mm) && !uses(Register::is_xmm) => Self::Mmx,
            SSE | SSE2 | SSE3 | SSSE3 | SSE4_1 | SSE4_2 | AES | PCLMULQDQ | SHA | GFNI
                if is_legacy =>
            {
                Self::Sse
            }
            AVX512F | AVX512VL | AVX512BW | AVX512CD | AVX512DQ | AVX512_BF16 | AVX512_BITALG
            | AVX512_FP16 | AVX512_IFMA | AVX512_VBMI | AVX512_VBMI2 | AVX512_VNNI
            | AVX512_VP2INTERSECT | AVX512_VPOPCNTDQ => Self::Avx512,
            AVX | AVX2 | FMA | F16C | AES | PCLMULQDQ | VAES | VPCLMULQDQ | GFNI | AVX_VNNI
            | AVX_VNNI_INT8 | AVX_VNNI_INT16 | AVX_IFMA | AVX_NE_CONVERT => {
                if instruction.encoding() == EncodingKind::EVEX { Self::Avx512 } else { Self::Avx }
            }
            _ => return None,
        })
    }

    /// If not, its instructions raise #UD.
    #[inline]
    pub fn is_enabled(self, cpu: &CpuState) -> bool {
        let has_state = |bits: u64| cpu.cr4 & cr4::OSXSAVE != 0 && cpu.xcr0 & bits == bits;
        match self {
            Self::Integer | Self::Wait | Self::X87 | Self::Fxsave => true,
            Self::Mmx => cpu.cr0 & cr0::EM == 0,
            Self::Sse => cpu.cr0 & cr0::EM == 0 && cpu.cr4 & cr4::OSFXSR != 0,
            Self::Xsave => has_state(xcr0::X87),
            Self::Avx => has_state(xcr0::AVX),
            Self::Avx512 => has_state(xcr0::AVX512),
        }
    }

    /// If not, its instructions raise #NM.
    #[inline]
    pub fn is_available(self, cpu: &CpuState) -> bool {
        let has = |bits| cpu.cr0 & bits != 0;
        match self {
            Self::Integer => true,
            Self::Wait => !has(cr0::TS) || !has(cr0::MP),
            Self::X87 | Self::Fxsave => !has(cr0::TS | cr0::EM),
            _ => !has(cr0::TS),
        }
    }
}

bitflags! {
    /// What translated code checks as it runs, because it changes too often to translate for.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    #[repr(transparent)]
    pub struct Ready: u16 {
        /// For each unit: the guest may use it, and its registers are in the host's.
        const WAIT = 1;
        const X87 = 1 << 1;
        const MMX = 1 << 2;
        const SSE = 1 << 3;
        const AVX = 1 << 4;
        const AVX512 = 1 << 5;
        const UNITS = (1 << 6) - 1;

        /// For each instruction: it neither faults nor exits, and makes no event due.
        const CLI = 1 << 8;
        const STI = 1 << 9;
        const RDTSC = 1 << 10;
        const RDTSCP = 1 << 11;
        const PAUSE = 1 << 12;
    }
}

impl Ready {
    pub const OF_UNITS: [(Unit, Self); 6] = [
        (Unit::Wait, Self::WAIT),
        (Unit::X87, Self::X87),
        (Unit::Mmx, Self::MMX),
        (Unit::Sse, Self::SSE),
        (Unit::Avx, Self::AVX),
        (Unit::Avx512, Self::AVX512),
    ];

    /// The units that neither #UD nor #NM keeps from the guest.
    pub fn usable_units(cpu: &CpuState) -> Self {
        let mut usable = Self::empty();
        for (unit, bit) in Self::OF_UNITS {
            usable.set(bit, unit.is_enabled(cpu) && unit.is_available(cpu));
        }
        usable
    }
}

//! Moves a guest's FPU and vector registers into the host's processor and back.
//!
//! Compiled code may use any of those registers, so only assembly runs between the two. Plain moves
//! cost a tenth of `xrstor` and `xsave`, so they serve SSE and AVX.

use std::arch::naked_asm;

use hypercall_engine::x86::xcr0;

use crate::fpu::{FpuState, MXCSR_OFFSET, XMM_OFFSET, YMM_OFFSET};
use crate::unit::Ready;

const BY_MOVES_SSE: u32 = 1 << 30;
const BY_MOVES_AVX: u32 = 1 << 31;
const BY_XSAVE: u32 = 0xff;
static DEFAULT_MXCSR: u32 = 0x1f80;

/// What to move: components for `xsave`, and two bits for the plain moves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct HostFpu(u32);

impl HostFpu {
    /// Every component of this XCR0.
    pub fn whole(xcr0: u64) -> Self {
        Self(xcr0 as u32 & BY_XSAVE)
    }

    /// The least that these units need, and all units that it serves. The host must have them.
    #[inline]
    pub fn for_units(units: Ready, state: &mut FpuState) -> (Self, Ready) {
        const X87_UNITS: Ready = Ready::WAIT.union(Ready::X87).union(Ready::MMX);
        // An AVX instruction clears the upper half of its ZMM register.
        let needs_zmm = units.contains(Ready::AVX512)
            || units.contains(Ready::AVX) && state.has_upper_zmm_halves();
        let (vectors, served) = if needs_zmm {
            ((xcr0::SSE | xcr0::AVX | xcr0::AVX512) as u32, Ready::SSE | Ready::AVX | Ready::AVX512)
        } else if units.contains(Ready::AVX) {
            state.use_component(xcr0::AVX);
            (BY_MOVES_SSE | BY_MOVES_AVX, Ready::SSE | Ready::AVX)
        } else if units.contains(Ready::SSE) {
            (BY_MOVES_SSE, Ready::SSE)
        } else {
            (0, Ready::empty())
        };
        match units.intersects(X87_UNITS) {
            true => (Self(vectors | xcr0::X87 as u32), served | X87_UNITS),
            false => (Self(vectors), served),
        }
    }

    pub fn has_x87(self) -> bool {
        self.0 & xcr0::X87 as u32 != 0
    }

    pub fn uses_xsave(self) -> bool {
        self.0 & BY_XSAVE != 0
    }
}

/// Takes the state's address in RSI and a [`HostFpu`] in ECX. Changes RAX, RDX and the flags.
///
/// # Safety
///
/// Only for assembly that calls [`save_fpu`] before it returns. The state must be one that `xrstor`
/// accepts.
#[unsafe(naked)]
pub unsafe extern "sysv64" fn load_fpu() {
    naked_asm!(
        "movzx eax, cl",
        "test eax, eax",
        "jz 2f",
        "xor edx, edx",
        "xrstor64 [rsi]",
        "2: test ecx, {sse}",
        "jz 3f",
        "ldmxcsr [rsi + {mxcsr}]",
        "test ecx, ecx",
        "js 4f",
        ".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
        "movaps xmm\\n, [rsi + {xmm} + 16 * \\n]",
        ".endr",
        "3: ret",
        "4:",
        ".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
        "vmovaps xmm\\n, [rsi + {xmm} + 16 * \\n]",
        "vinsertf128 ymm\\n, ymm\\n, [rsi + {ymm} + 16 * \\n], 1",
        ".endr",
        "ret",
        sse = const BY_MOVES_SSE,
        mxcsr = const MXCSR_OFFSET,
        xmm = const XMM_OFFSET,
        ymm = const YMM_OFFSET,
    )
}

/// Takes the same registers as [`load_fpu`], and leaves the FPU as compiled code expects it.
///
/// # Safety
///
/// Only for assembly that has called [`load_fpu`] with the same values.
#[unsafe(naked)]
pub unsafe extern "sysv64" fn save_fpu() {
    naked_asm!(
        "movzx eax, cl",
        "test eax, eax",
        "jz 2f",
        "xor edx, edx",
        "xsave64 [rsi]",
        "test cl, {x87}",
        "jz 2f",
        "fninit",
        "2: test ecx, {sse}",
        "jz 4f",
        "stmxcsr [rsi + {mxcsr}]",
        "test ecx, ecx",
        "jns 3f",
        ".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
        "vextractf128 [rsi + {ymm} + 16 * \\n], ymm\\n, 1",
        ".endr",
        "vzeroupper",
        "3:",
        ".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
        "movaps [rsi + {xmm} + 16 * \\n], xmm\\n",
        ".endr",
        "4: test cl, {avx_component}",
        "jz 5f",
        "vzeroupper",
        "5: test ecx, {sse} | {sse_component}",
        "jz 6f",
        "ldmxcsr [rip + {default_mxcsr}]",
        "6: ret",
        x87 = const xcr0::X87,
        sse_component = const xcr0::SSE,
        avx_component = const xcr0::AVX,
        sse = const BY_MOVES_SSE,
        mxcsr = const MXCSR_OFFSET,
        xmm = const XMM_OFFSET,
        ymm = const YMM_OFFSET,
        default_mxcsr = sym DEFAULT_MXCSR,
    )
}

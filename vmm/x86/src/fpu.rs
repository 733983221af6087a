//! The x87, SSE and AVX registers, in the standard format of `xsave`.

use std::ops::{Deref, DerefMut, Range};
use std::sync::LazyLock;

use hypercall_engine::x86::xcr0;
use iced_x86::Mnemonic;
use zerocopy::IntoBytes;

use crate::cpuid::{host, xsave_component};

/// A component that the header does not list is all zeroes, whatever its bytes are. x87 and SSE are
/// always listed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FpuState(Box<Area>);

#[derive(Clone, Debug, PartialEq, Eq)]
#[repr(C, align(64))]
struct Area([u32; 1024]);

impl Deref for Area {
    type Target = [u32; 1024];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Area {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

// Offsets in bytes.
const X87_POINTERS: Range<usize> = 8..24;
pub(crate) const MXCSR_OFFSET: usize = 24;
pub(crate) const XMM_OFFSET: usize = 160;
pub(crate) const YMM_OFFSET: usize = 576;

// Numbers of components.
const UPPER_YMM: u32 = 2;
const OPMASKS: u32 = 5;
const UPPER_ZMM: u32 = 6;
const HIGH_ZMM: u32 = 7;

// Indices of 32-bit words.
const CONTROL_WORD: usize = 0;
const MXCSR: usize = MXCSR_OFFSET / 4;
const X87_AND_SSE_REGISTERS: Range<usize> = 32 / 4..416 / 4;
const XMM: usize = XMM_OFFSET / 4;
const COMPONENTS_IN_USE: usize = 512 / 4;
const AVX_REGISTERS: Range<usize> = YMM_OFFSET / 4..832 / 4;

const INITIAL_CONTROL_WORD: u32 = 0x37f;
const X87_AND_SSE: u32 = 3;
const AVX: u32 = 4;
/// All that a guest can have: x87, SSE, AVX, AVX-512 and, on kvm_pvm, the protection keys.
pub const XSAVE_COMPONENTS: u32 = 0x2e7;
const HEADER_END: usize = 576;

/// Bit 17 comes with AMD's misaligned SSE mode.
static MXCSR_BITS: LazyLock<u32> =
    LazyLock::new(|| 0xffff | (host(0x8000_0001, 0)[2] >> 7 & 1) << 17);

/// The bit and the bytes of each further component that this processor has.
static EXTENSIONS: LazyLock<Vec<(u32, Range<usize>)>> = LazyLock::new(|| {
    let present = host(0xd, 0)[0] & XSAVE_COMPONENTS;
    let extension = |number| {
        let (offset, size) = xsave_component(number);
        (1 << number, offset..offset + size)
    };
    (2..32).filter(|number| present >> number & 1 != 0).map(extension).collect()
});

/// As after `fninit`, with all exceptions masked.
impl Default for FpuState {
    fn default() -> Self {
        let mut words = [0; 1024];
        (words[CONTROL_WORD], words[MXCSR]) = (INITIAL_CONTROL_WORD, 0x1f80);
        Self::new(words)
    }
}

impl FpuState {
    /// KVM fills in x87 and SSE even in their initial state. Marking them as used always makes
    /// equal registers compare equal.
    pub fn new(mut words: [u32; 1024]) -> Self {
        words[COMPONENTS_IN_USE] |= X87_AND_SSE;
        Self(Box::new(Area(words)))
    }

    /// Costs only as much as either has components in use.
    pub fn copy_from(&mut self, other: &Self) {
        let in_use = self.0[COMPONENTS_IN_USE] | other.0[COMPONENTS_IN_USE];
        self.bytes_mut()[..HEADER_END].copy_from_slice(&other.bytes()[..HEADER_END]);
        if in_use != X87_AND_SSE {
            for (_, bytes) in EXTENSIONS.iter().filter(|(bit, _)| in_use & bit != 0) {
                self.bytes_mut()[bytes.clone()].copy_from_slice(&other.bytes()[bytes.clone()]);
            }
        }
    }

    pub fn words(&self) -> &[u32; 1024] {
        &self.0.0
    }

    pub fn bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    /// KVM may refuse the result. [`Self::take_up_to_avx`] makes one that it accepts.
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        self.0.as_mut_bytes()
    }

    /// The x87, SSE and AVX state, as `xsave` writes it.
    pub fn to_page(&self) -> Vec<u8> {
        let mut words = self.0[..AVX_REGISTERS.end].to_vec();
        words[X87_AND_SSE_REGISTERS.end..AVX_REGISTERS.start].fill(0);
        words[COMPONENTS_IN_USE] = self.0[COMPONENTS_IN_USE] & (X87_AND_SSE | AVX);
        words.as_bytes().into()
    }

    /// As for `xrstor`, a component that the header does not list gets its initial state.
    pub fn take_page(&mut self, read: impl FnOnce(&mut [u8]), xcr0: u64) {
        let (mut page, initial) = (Self::default(), Self::default());
        read(page.0[..AVX_REGISTERS.end].as_mut_bytes());
        let x87_registers = X87_AND_SSE_REGISTERS.start..XMM;
        let sse_registers = XMM..X87_AND_SSE_REGISTERS.end;
        let parts = [
            (1, CONTROL_WORD..MXCSR),
            (1, x87_registers),
            (2, sse_registers),
            (AVX, AVX_REGISTERS),
        ];
        for (component, words) in parts {
            if page.0[COMPONENTS_IN_USE] & component == 0 {
                page.0[words.clone()].copy_from_slice(&initial.0[words]);
            }
        }
        self.take_up_to_avx(&page, xcr0);
    }

    /// Copies the registers, but for bits that a processor with this `xcr0` would refuse.
    pub fn take_up_to_avx(&mut self, from: &Self, xcr0: u64) {
        for words in [CONTROL_WORD..MXCSR, X87_AND_SSE_REGISTERS] {
            self.0[words.clone()].copy_from_slice(&from.0[words]);
        }
        self.0[MXCSR] = from.0[MXCSR] & *MXCSR_BITS;
        if xcr0 & u64::from(AVX) != 0 && self.0[AVX_REGISTERS] != from.0[AVX_REGISTERS] {
            self.0[AVX_REGISTERS].copy_from_slice(&from.0[AVX_REGISTERS]);
            self.0[COMPONENTS_IN_USE] |= AVX;
        }
    }
}

/// Whether an x87 instruction leaves alone, or itself sets, the addresses of the last instruction and
/// operand.
pub(crate) fn is_x87_control(mnemonic: Mnemonic) -> bool {
    use Mnemonic::*;
    matches!(mnemonic, Fninit | Fnclex | Fldcw | Fnstcw | Fnstsw | Fneni | Fndisi | Fnsetpm)
        || matches!(mnemonic, Fnstenv | Fldenv | Fnsave | Frstor)
}

/// The registers, for the software CPU.
impl FpuState {
    fn has_component(&self, number: u32) -> bool {
        self.0[COMPONENTS_IN_USE] >> number & 1 != 0
    }

    pub(crate) fn has_upper_zmm_halves(&self) -> bool {
        self.has_component(UPPER_ZMM)
    }

    /// Makes the bytes of one component from AVX on say what its registers hold.
    #[inline]
    pub(crate) fn use_component(&mut self, bit: u64) {
        if !self.has_component(bit.ilog2()) {
            let (offset, size) = xsave_component(bit.ilog2());
            self.bytes_mut()[offset..][..size].fill(0);
            self.0[COMPONENTS_IN_USE] |= bit as u32;
        }
    }

    /// To be called after `xsave`, which need not write a component in its initial state.
    pub(crate) fn saved_by_host(&mut self) {
        let in_use = u64::from(self.0[COMPONENTS_IN_USE]);
        if in_use & xcr0::X87 == 0 {
            self.0[CONTROL_WORD..MXCSR].fill(0);
            self.0[X87_AND_SSE_REGISTERS.start..XMM].fill(0);
            self.0[CONTROL_WORD] = INITIAL_CONTROL_WORD;
        }
        if in_use & xcr0::SSE == 0 {
            self.0[XMM..X87_AND_SSE_REGISTERS.end].fill(0);
        }
        self.0[COMPONENTS_IN_USE] |= X87_AND_SSE;
    }

    pub(crate) fn has_unmasked_x87_exceptions(&self) -> bool {
        const MASKS: u32 = 0x3f;
        self.0[CONTROL_WORD] & MASKS != MASKS
    }

    /// Of the last x87 instruction, and of the last one's operand that had one.
    pub(crate) fn x87_pointers(&self) -> [u64; 2] {
        let words = self.bytes()[X87_POINTERS].as_chunks().0;
        [words[0], words[1]].map(u64::from_le_bytes)
    }

    pub(crate) fn set_x87_pointers(&mut self, pointers: [u64; 2]) {
        self.bytes_mut()[X87_POINTERS].copy_from_slice(pointers.as_bytes());
    }

    /// The component, the offset within it, and the bytes of the register for each part of a ZMM register.
    fn vector_parts(number: usize) -> Vec<(u32, usize, Range<usize>)> {
        match number.checked_sub(16) {
            Some(high) => vec![(HIGH_ZMM, 64 * high, 0..64)],
            None => vec![(UPPER_YMM, 16 * number, 16..32), (UPPER_ZMM, 32 * number, 32..64)],
        }
    }

    fn read_component(&self, number: u32, offset: usize, bytes: &mut [u8]) {
        if self.has_component(number) {
            bytes.copy_from_slice(
                &self.bytes()[xsave_component(number).0 + offset..][..bytes.len()],
            );
        }
    }

    /// Zeroes leave a component unused, so one that the host lacks is never touched.
    fn write_component(&mut self, number: u32, offset: usize, bytes: &[u8]) {
        if self.has_component(number) || bytes.iter().any(|byte| *byte != 0) {
            self.use_component(1 << number);
            self.bytes_mut()[xsave_component(number).0 + offset..][..bytes.len()]
                .copy_from_slice(bytes);
        }
    }

    /// A whole ZMM register.
    pub fn vector(&self, number: usize) -> [u8; 64] {
        let mut value = [0; 64];
        if number < 16 {
            value[..16].copy_from_slice(&self.bytes()[XMM_OFFSET + 16 * number..][..16]);
        }
        for (component, offset, part) in Self::vector_parts(number) {
            self.read_component(component, offset, &mut value[part]);
        }
        value
    }

    /// The parts that the host lacks must be zero.
    pub fn set_vector(&mut self, number: usize, value: &[u8; 64]) {
        if number < 16 {
            self.bytes_mut()[XMM_OFFSET + 16 * number..][..16].copy_from_slice(&value[..16]);
        }
        for (component, offset, part) in Self::vector_parts(number) {
            self.write_component(component, offset, &value[part]);
        }
    }

    pub fn opmask(&self, number: usize) -> u64 {
        let mut value = [0; 8];
        self.read_component(OPMASKS, 8 * number, &mut value);
        u64::from_le_bytes(value)
    }

    pub fn set_opmask(&mut self, number: usize, value: u64) {
        self.write_component(OPMASKS, 8 * number, &value.to_le_bytes());
    }
}

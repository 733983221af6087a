//! The x87, SSE and AVX registers, in the standard format of `xsave`.

use std::ops::Range;

use zerocopy::IntoBytes;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FpuState(pub(super) Box<[u32; 1024]>);

// Indices of 32-bit words.
const CONTROL_WORD: usize = 0;
const MXCSR: usize = 24 / 4;
const MXCSR_MASK: usize = 28 / 4;
const X87_AND_SSE_REGISTERS: Range<usize> = 32 / 4..416 / 4;
const COMPONENTS_IN_USE: usize = 512 / 4;
const AVX_REGISTERS: Range<usize> = 576 / 4..832 / 4;

const X87_AND_SSE: u32 = 3;
const AVX: u32 = 4;

/// As after `fninit`, with all exceptions masked.
impl Default for FpuState {
    fn default() -> Self {
        let mut words = [0; 1024];
        (words[CONTROL_WORD], words[MXCSR]) = (0x37f, 0x1f80);
        Self::new(words)
    }
}

impl FpuState {
    /// KVM fills in x87 and SSE even in their initial state. Marking them as used always makes
    /// equal registers compare equal.
    pub(super) fn new(mut words: [u32; 1024]) -> Self {
        words[COMPONENTS_IN_USE] |= X87_AND_SSE;
        Self(Box::new(words))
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
        let xmm = 160 / 4;
        let x87_registers = X87_AND_SSE_REGISTERS.start..xmm;
        let sse_registers = xmm..X87_AND_SSE_REGISTERS.end;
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
        self.0[MXCSR] = from.0[MXCSR] & (self.0[MXCSR_MASK] | 0xffff);
        if xcr0 & u64::from(AVX) != 0 && self.0[AVX_REGISTERS] != from.0[AVX_REGISTERS] {
            self.0[AVX_REGISTERS].copy_from_slice(&from.0[AVX_REGISTERS]);
            self.0[COMPONENTS_IN_USE] |= AVX;
        }
    }
}

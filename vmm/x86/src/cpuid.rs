//! What the software CPU tells of itself: the host's processor, less all that it cannot run.

#![expect(unsafe_code, reason = "xgetbv has no safe wrapper")]

mod processor;

use std::arch::x86_64::{__cpuid_count, _xgetbv};
use std::sync::{LazyLock, OnceLock};

use hypercall_engine::x86::{Features, cr4, xcr0};
use iced_x86::CpuidFeature;
use processor::ASSUMED;
pub use processor::Processor;

const EXTENDED: u32 = 0x8000_0000;
const LAST_LEAF: u32 = 0x16;
const LAST_EXTENDED_LEAF: u32 = EXTENDED + 8;
const SUBLEAVES: usize = 10;
const XSAVE_LEAF: u32 = 0xd;
/// Of an `xsave` area with x87 and SSE alone.
const LEGACY_XSAVE_SIZE: u32 = 576;

/// The name and the bit of each.
#[derive(Clone, Copy)]
struct FeatureSet(&'static [(&'static str, u32)]);

impl FeatureSet {
    const fn mask(self) -> u32 {
        match self.0 {
            [] => 0,
            [(_, bit), rest @ ..] => 1 << *bit | Self(rest).mask(),
        }
    }
}

macro_rules! features {
    ($($name:ident = $number:literal),* $(,)?) => { FeatureSet(&[$((stringify!($name), $number)),*]) };
}

const LEAF_1_ECX: FeatureSet = features! {
    SSE3 = 0, PCLMULQDQ = 1, SSSE3 = 9, FMA = 12, CMPXCHG16B = 13, PCID = 17, SSE4_1 = 19, SSE4_2 = 20,
    MOVBE = 22, POPCNT = 23, AES = 25, XSAVE = 26, AVX = 28, F16C = 29, RDRAND = 30,
};
const LEAF_1_EDX: FeatureSet = features! {
    FPU = 0, VME = 1, DE = 2, PSE = 3, TSC = 4, MSR = 5, PAE = 6, MCE = 7, CX8 = 8, APIC = 9, SEP = 11,
    MTRR = 12, PGE = 13, MCA = 14, CMOV = 15, PAT = 16, PSE36 = 17, CLFLUSH = 19, MMX = 23, FXSR = 24,
    SSE = 25, SSE2 = 26,
};
const LEAF_7_EBX: FeatureSet = features! {
    FSGSBASE = 0, BMI1 = 3, AVX2 = 5, SMEP = 7, BMI2 = 8, ERMS = 9, INVPCID = 10, NO_FPU_SELECTORS = 13,
    AVX512F = 16, AVX512DQ = 17, RDSEED = 18, ADX = 19, SMAP = 20, AVX512_IFMA = 21, CLFLUSHOPT = 23,
    CLWB = 24, AVX512CD = 28, SHA = 29, AVX512BW = 30, AVX512VL = 31,
};
const LEAF_7_ECX: FeatureSet = features! {
    AVX512_VBMI = 1, AVX512_VBMI2 = 6, GFNI = 8, VAES = 9, VPCLMULQDQ = 10, AVX512_VNNI = 11,
    AVX512_BITALG = 12, AVX512_VPOPCNTDQ = 14, RDPID = 22, CLDEMOTE = 25, MOVDIRI = 27,
};
const LEAF_7_EDX: FeatureSet =
    features! { AVX512_VP2INTERSECT = 8, SERIALIZE = 14, AVX512_FP16 = 23 };
const LEAF_7_1_EAX: FeatureSet = features! { AVX_VNNI = 4, AVX512_BF16 = 5, AVX_IFMA = 23 };
const XSAVE_VARIANTS: FeatureSet = features! { XSAVEOPT = 0, XSAVEC = 1, XGETBV1 = 2 };
const EXTENDED_1_ECX: FeatureSet = features! { LAHF = 0, LZCNT = 5, PREFETCHW = 8 };
/// These need nothing of the host.
const ALWAYS_EXTENDED_1_EDX: FeatureSet =
    features! { SYSCALL = 11, NX = 20, PAGES_1G = 26, RDTSCP = 27, LM = 29 };
const INVARIANT_TSC: u32 = 1 << 8;
const OSXSAVE: u32 = 1 << 27;
const HYPERVISOR: u32 = 1 << 31;

/// What CPUID's answers depend on.
#[derive(Clone, Copy, Debug)]
pub struct Identity {
    pub apic_id: u32,
    pub cr4: u64,
    pub xcr0: u64,
}

/// Each leaf is asked for once, since that is slow inside a VM. Those beyond ours are all zeroes.
pub(crate) fn host(leaf: u32, subleaf: u32) -> [u32; 4] {
    const LEAVES: usize = (LAST_LEAF + 1 + LAST_EXTENDED_LEAF - EXTENDED + 1) as usize;
    static KNOWN: [[OnceLock<[u32; 4]>; SUBLEAVES]; LEAVES] =
        [const { [const { OnceLock::new() }; SUBLEAVES] }; LEAVES];
    let index = match leaf {
        0..=LAST_LEAF => leaf,
        EXTENDED..=LAST_EXTENDED_LEAF => LAST_LEAF + 1 + leaf - EXTENDED,
        _ => return [0; 4],
    };
    let ask = || {
        let first = leaf & EXTENDED;
        let exists = leaf == first || leaf <= host(first, 0)[0];
        let answer = exists.then(|| __cpuid_count(leaf, subleaf));
        answer.map_or([0; 4], |it| [it.eax, it.ebx, it.ecx, it.edx])
    };
    KNOWN[index as usize].get(subleaf as usize).map_or([0; 4], |known| *known.get_or_init(ask))
}

/// What the host's processor has for a guest.
pub fn host_features() -> Features {
    static FEATURES: LazyLock<Features> = LazyLock::new(|| {
        // SAFETY: with OSXSAVE the instruction exists, and so does register 0.
        let enabled = if host(1, 0)[2] & OSXSAVE != 0 { unsafe { _xgetbv(0) } } else { 0 };
        Features {
            xcr0: enabled & (xcr0::AVX | xcr0::AVX512) | xcr0::X87 | xcr0::SSE,
            physical_address_bits: host(LAST_EXTENDED_LEAF, 0)[0] & 0xff,
        }
    });
    ASSUMED.get().map_or(*FEATURES, Processor::features)
}

/// The offset and size of a component from AVX on, in the standard format of `xsave`.
pub fn xsave_component(number: u32) -> (usize, usize) {
    let [size, offset, ..] = host(XSAVE_LEAF, number);
    (offset as usize, size as usize)
}

/// Of an `xsave` area for these components, in the standard format.
pub fn xsave_size(components: u64) -> usize {
    match components.checked_ilog2() {
        Some(last @ 2..) => xsave_component(last).0 + xsave_component(last).1,
        _ => LEGACY_XSAVE_SIZE as usize,
    }
}

/// False also for any feature that the software CPU does not pass on.
pub(crate) fn host_has(feature: CpuidFeature) -> bool {
    use CpuidFeature::*;
    macro_rules! detected {
        ($($feature:ident $name:tt)*) => {
            match feature {
                $($feature => is_x86_feature_detected!($name),)*
                INTEL8086 | INTEL186 | INTEL386 | INTEL486 | X64 | CMOV | FPU | FPU287 | FPU387 => true,
                MMX | FXSR | SSE | SSE2 | XSAVE => true,
                // Without it, the host runs `bsr` in its place, as the guest's processor would.
                LZCNT => true,
                MOVDIRI => host(7, 0)[2] & const { features!(MOVDIRI = 27).mask() } != 0,
                _ => false,
            }
        };
    }
    detected! {
        SSE3 "sse3" SSSE3 "ssse3" SSE4_1 "sse4.1" SSE4_2 "sse4.2"
        POPCNT "popcnt" MOVBE "movbe" ADX "adx" BMI2 "bmi2"
        RDRAND "rdrand" RDSEED "rdseed" XSAVEOPT "xsaveopt" XSAVEC "xsavec"
        AES "aes" PCLMULQDQ "pclmulqdq" SHA "sha" GFNI "gfni"
        AVX "avx" AVX2 "avx2" FMA "fma" F16C "f16c"
        VAES "vaes" VPCLMULQDQ "vpclmulqdq" AVX_VNNI "avxvnni" AVX_VNNI_INT8 "avxvnniint8"
        AVX_VNNI_INT16 "avxvnniint16" AVX_IFMA "avxifma" AVX_NE_CONVERT "avxneconvert" SHA512 "sha512"
        SM3 "sm3" SM4 "sm4" BMI1 "bmi1" AVX512F "avx512f"
        AVX512VL "avx512vl" AVX512BW "avx512bw" AVX512CD "avx512cd" AVX512DQ "avx512dq"
        AVX512_BF16 "avx512bf16" AVX512_BITALG "avx512bitalg" AVX512_FP16 "avx512fp16" AVX512_IFMA "avx512ifma"
        AVX512_VBMI "avx512vbmi" AVX512_VBMI2 "avx512vbmi2" AVX512_VNNI "avx512vnni" AVX512_VP2INTERSECT "avx512vp2intersect"
        AVX512_VPOPCNTDQ "avx512vpopcntdq"
    }
}

/// The host's answer, unless another processor has been assumed.
fn shown(leaf: u32, subleaf: u32) -> [u32; 4] {
    ASSUMED.get().map_or_else(|| host(leaf, subleaf), |processor| processor.answer(leaf, subleaf))
}

fn last_leaf() -> u32 {
    shown(0, 0)[0].min(LAST_LEAF)
}

fn has_subleaves(leaf: u32) -> bool {
    matches!(leaf, 4 | 7 | 0xb | XSAVE_LEAF)
}

/// Each leaf, its subleaf if that matters, and its answer: for another processor to say the same.
pub fn cpuid_table(identity: Identity) -> impl Iterator<Item = (u32, Option<u32>, [u32; 4])> {
    (0..=last_leaf()).chain(EXTENDED..=LAST_EXTENDED_LEAF).flat_map(move |leaf| {
        let count = if has_subleaves(leaf) { SUBLEAVES as u32 } else { 1 };
        (0..count).map(move |subleaf| {
            (leaf, has_subleaves(leaf).then_some(subleaf), cpuid(leaf, subleaf, identity))
        })
    })
}

/// EAX, EBX, ECX and EDX. The features of an interrupt controller are the machine's to add.
pub fn cpuid(leaf: u32, subleaf: u32, identity: Identity) -> [u32; 4] {
    // For a leaf beyond the last, Intel's processors answer with the last basic one.
    let is_beyond = leaf > last_leaf() && !(EXTENDED..=LAST_EXTENDED_LEAF).contains(&leaf);
    let is_amd = matches!(&shown(0, 0)[1].to_le_bytes(), b"Auth" | b"Hygo");
    if is_beyond && is_amd {
        return [0; 4];
    }
    let leaf = if is_beyond { last_leaf() } else { leaf };
    let subleaf = if has_subleaves(leaf) { subleaf } else { 0 };
    let [a, b, c, d] = shown(leaf, subleaf);
    let components = host_features().xcr0;
    match (leaf, subleaf) {
        (0, _) => [last_leaf(), b, c, d],
        (1, _) => {
            let osxsave = if identity.cr4 & cr4::OSXSAVE != 0 { OSXSAVE } else { 0 };
            // One logical processor, with the host's size of a cache line.
            let b = identity.apic_id << 24 | 1 << 16 | b & 0xffff;
            [
                a,
                b,
                c & const { LEAF_1_ECX.mask() } | osxsave | HYPERVISOR,
                d & const { LEAF_1_EDX.mask() },
            ]
        }
        // The caches, the TSC's frequency, and the name.
        (2 | 4 | 0x15 | 0x16 | 0x8000_0002..=0x8000_0006, _) => [a, b, c, d],
        (7, 0) => [
            a.min(1),
            b & const { LEAF_7_EBX.mask() },
            c & const { LEAF_7_ECX.mask() },
            d & const { LEAF_7_EDX.mask() },
        ],
        (7, 1) => [a & const { LEAF_7_1_EAX.mask() }, 0, 0, 0],
        (0xb, _) => [0, 0, subleaf & 0xff, identity.apic_id],
        (XSAVE_LEAF, 0) => {
            let [enabled, most] = [identity.xcr0, components].map(|all| xsave_size(all) as u32);
            [components as u32, enabled, most, 0]
        }
        (XSAVE_LEAF, 1) => {
            let enabled = (2..SUBLEAVES as u32).filter(|number| identity.xcr0 >> number & 1 != 0);
            let compacted: usize = enabled.map(|number| xsave_component(number).1).sum();
            [a & const { XSAVE_VARIANTS.mask() }, LEGACY_XSAVE_SIZE + compacted as u32, 0, 0]
        }
        (XSAVE_LEAF, 2..64) if components >> subleaf & 1 != 0 => [a, b, c, d],
        (EXTENDED, _) => [LAST_EXTENDED_LEAF, b, c, d],
        (0x8000_0001, _) => [
            a,
            0,
            c & const { EXTENDED_1_ECX.mask() },
            d & const { LEAF_1_EDX.mask() } | const { ALWAYS_EXTENDED_1_EDX.mask() },
        ],
        (0x8000_0007, _) => [0, 0, 0, d & INVARIANT_TSC],
        (LAST_EXTENDED_LEAF, _) => [48 << 8 | host_features().physical_address_bits, 0, 0, 0],
        _ => [0; 4],
    }
}

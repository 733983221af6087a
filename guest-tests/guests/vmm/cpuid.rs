//! The host's features, without those that this VMM would have to do something for.

use core::arch::x86_64::__cpuid_count;

use hedron_rt::vcpu::VcpuState;

/// Leaf 1, ECX: the instruction sets from SSE3 to RDRAND.
const INSTRUCTION_SETS: u32 = 0x76d8_3203;
const OSXSAVE: u32 = 1 << 27;
const HYPERVISOR: u32 = 1 << 31;
/// Leaf 1, EDX: up to SSE2, without machine checks, the APIC, MTRRs and thermal control.
const BASIC_FEATURES: u32 = 0x078b_a97f;
/// Leaf 7, EBX: FSGSBASE, BMI, AVX2, SMEP, ERMS, RDSEED, ADX, SMAP, CLFLUSHOPT and SHA.
const EXTENDED_FEATURES: u32 = 0x209c_03a9;
/// Leaf 4, EAX: all but the numbers of cores and threads.
const CACHE_TYPE: u32 = 0x3fff;
const LAHF_AND_LZCNT: u32 = 0x21;
const INVARIANT_TSC: u32 = 1 << 8;

const CR4_OSXSAVE: u64 = 1 << 18;
const X87_SSE_AVX: u32 = 7;
const XSAVEOPT_AND_XSAVEC: u32 = 3;

fn xsave_size(xcr0: u64) -> u32 {
    const AVX: u64 = 4;
    if xcr0 & AVX == 0 { 0x240 } else { 0x340 }
}

pub fn answer(state: &VcpuState) {
    let (leaf, subleaf) = (state.rax.get() as u32, state.rcx.get() as u32);
    let host = __cpuid_count(leaf, subleaf);
    let [eax, ebx, ecx, edx] = [host.eax, host.ebx, host.ecx, host.edx];
    let text = |bytes: &[u8; 4]| u32::from_le_bytes(*bytes);
    let answer = match (leaf, subleaf) {
        // The vendor, the caches, the place of AVX's state and the brand.
        (0 | 2 | 0x8000_0000 | 0x8000_0002..=0x8000_0006, _) | (0xd, 2) => [eax, ebx, ecx, edx],
        (1, _) => {
            let osxsave = if state.cr4.get() & CR4_OSXSAVE != 0 { OSXSAVE } else { 0 };
            [eax, ebx & 0xffff, ecx & INSTRUCTION_SETS | osxsave | HYPERVISOR, edx & BASIC_FEATURES]
        }
        (4, _) => [eax & CACHE_TYPE, ebx, ecx, edx],
        (7, 0) => [0, ebx & EXTENDED_FEATURES, 0, 0],
        (0xd, 0) => [eax & X87_SSE_AVX, xsave_size(state.xcr0.get()), xsave_size(eax.into()), 0],
        (0xd, 1) => [eax & XSAVEOPT_AND_XSAVEC, xsave_size(state.xcr0.get()), 0, 0],
        (0x4000_0000, _) => [leaf, text(b"Exam"), text(b"ple "), text(b"VMM\0")],
        (0x8000_0001, _) => [eax, ebx, ecx & LAHF_AND_LZCNT, edx],
        (0x8000_0007, _) => [0, 0, 0, edx & INVARIANT_TSC],
        // The sizes of addresses.
        (0x8000_0008, _) => [eax, 0, 0, 0],
        _ => [0; 4],
    };
    for (register, value) in [&state.rax, &state.rbx, &state.rcx, &state.rdx].iter().zip(answer) {
        register.set(value.into());
    }
}

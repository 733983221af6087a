//! What CPUID tells a cell.

use hedrun_x86::Identity;
use hypercall_engine::jailhouse::CpuId;
use hypercall_engine::x86::CpuState;
use hypercall_engine::x86::cpuid::features_ecx::{HYPERVISOR, TSC_DEADLINE, X2APIC};
use hypercall_engine::x86::cpuid::leaf::{FEATURES, HYPERVISOR_FIRST, HYPERVISOR_LAST, VENDOR};

pub const HYPERVISOR_LEAVES: [[u32; 4]; 2] =
    [[HYPERVISOR_FIRST + 1, word(b"Jail"), word(b"hous"), word(b"e\0\0\0")], [0; 4]];

const fn word(text: &[u8; 4]) -> u32 {
    u32::from_le_bytes(*text)
}

/// Or another maker whose processors have SVM.
pub fn host_is_amd() -> bool {
    let vendor = hedrun_x86::cpuid(VENDOR, 0, Identity { apic_id: 0, cr4: 0, xcr0: 0 })[1];
    [word(b"Auth"), word(b"Hygo")].contains(&vendor)
}

/// EAX to EDX where KVM is not there to answer. The root is not told that it has a hypervisor.
pub fn cpuid(leaf: u32, subleaf: u32, id: CpuId, cpu: &CpuState, is_root: bool) -> [u32; 4] {
    if let HYPERVISOR_FIRST..=HYPERVISOR_LAST = leaf {
        let known = HYPERVISOR_LEAVES.get((leaf - HYPERVISOR_FIRST) as usize);
        return known.copied().unwrap_or_default();
    }
    let identity = Identity { apic_id: id.0.into(), cr4: cpu.cr4, xcr0: cpu.xcr0 };
    let mut values = hedrun_x86::cpuid(leaf, subleaf, identity);
    if leaf == FEATURES {
        values[2] = values[2] & !(if is_root { HYPERVISOR } else { 0 }) | X2APIC | TSC_DEADLINE;
    }
    values
}

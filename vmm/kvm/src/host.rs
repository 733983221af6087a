//! The host's KVM, and what it offers.

use std::arch::x86_64::__cpuid;
use std::path::Path;
use std::sync::OnceLock;

use hedrun_memory::GuestPhysical;
use hypercall_engine::x86::cpuid::{
    extended_ecx, extended_edx, features_ecx, leaf, structured_ebx,
};
use hypercall_engine::x86::xcr0;
use kvm_bindings::{
    CpuId, KVM_CAP_IMMEDIATE_EXIT, KVM_CAP_SYNC_REGS, KVM_CAP_VCPU_ATTRIBUTES, KVM_CAP_XCRS,
    KVM_CAP_XSAVE, KVM_MAX_CPUID_ENTRIES, kvm_cpuid_entry2,
};
use kvm_ioctls::Kvm;

use super::error::{KvmError, cannot};
use hedrun_x86::XSAVE_COMPONENTS;

const REQUIRED: [(u32, &str); 5] = [
    (KVM_CAP_SYNC_REGS, "KVM_CAP_SYNC_REGS"),
    (KVM_CAP_IMMEDIATE_EXIT, "KVM_CAP_IMMEDIATE_EXIT"),
    (KVM_CAP_XSAVE, "KVM_CAP_XSAVE"),
    (KVM_CAP_XCRS, "KVM_CAP_XCRS"),
    (KVM_CAP_VCPU_ATTRIBUTES, "KVM_CAP_VCPU_ATTRIBUTES"),
];

/// An open KVM with every capability that hedrun needs, on a processor with XSAVE and FSGSBASE.
pub struct Host {
    pub(super) kvm: Kvm,
    pub(super) cpuid: CpuId,
    xsave_components: u64,
    is_intel: bool,
    has_virtualization: bool,
    has_nested_paging: bool,
    pub(super) reports_tsc_deadline: OnceLock<bool>,
}

fn detect_virtualization() -> bool {
    !Path::new("/sys/module/kvm_pvm").exists()
        && (__cpuid(leaf::FEATURES).ecx & features_ecx::VMX != 0
            || __cpuid(leaf::EXTENDED_FEATURES).ecx & extended_ecx::SVM != 0)
}

fn detect_nested_paging() -> bool {
    let is_on = |parameter| {
        let value = std::fs::read(Path::new("/sys/module").join(parameter));
        value.is_ok_and(|value| matches!(value.first(), Some(b'Y' | b'1')))
    };
    ["kvm_intel/parameters/ept", "kvm_amd/parameters/npt"].into_iter().any(is_on)
}

/// Each feature comes with its bit of CPUID.
fn check(
    features: [(u32, &'static str); 2],
    kvm_has: impl Fn(u32) -> bool,
) -> Result<(), KvmError> {
    if let Some((_, feature)) = features.into_iter().find(|(bit, _)| *bit == 0) {
        return Err(KvmError::CpuLacks { feature });
    }
    match REQUIRED.into_iter().find(|(number, _)| !kvm_has(*number)) {
        // KVM has this on any kernel that uses XSAVE itself.
        Some((KVM_CAP_XCRS, _)) => Err(KvmError::XsaveIsOff),
        Some((_, capability)) => Err(KvmError::Lacks { capability }),
        None => Ok(()),
    }
}

impl Host {
    /// The error names what is missing.
    pub fn open() -> Result<Self, KvmError> {
        let kvm = Kvm::new().map_err(|source| KvmError::of_opening(source.into()))?;
        // kvm_pvm lists neither of these, though it lets guests use both.
        let features = [
            (__cpuid(leaf::FEATURES).ecx & features_ecx::XSAVE, "XSAVE"),
            (__cpuid(leaf::STRUCTURED_FEATURES).ebx & structured_ebx::FSGSBASE, "FSGSBASE"),
        ];
        check(features, |capability| kvm.check_extension_raw(capability.into()) > 0)?;
        let host = Self {
            cpuid: (kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES))
                .map_err(cannot("list CPU features"))?,
            kvm,
            xsave_components: 0,
            is_intel: false,
            has_virtualization: detect_virtualization(),
            has_nested_paging: detect_nested_paging(),
            reports_tsc_deadline: OnceLock::new(),
        };
        Ok(Self {
            xsave_components: (host.leaf(leaf::XSAVE).eax & XSAVE_COMPONENTS).into(),
            is_intel: !matches!(&host.leaf(leaf::VENDOR).ebx.to_le_bytes(), b"Auth" | b"Hygo"),
            ..host
        })
    }

    /// All that KVM can offer, for the CPU with this APIC id.
    pub(super) fn cpuid_of(&self, apic_id: u16) -> CpuId {
        let mut cpuid = self.cpuid.clone();
        for entry in cpuid.as_mut_slice() {
            match entry.function {
                leaf::FEATURES => entry.ebx = entry.ebx & 0x00ff_ffff | u32::from(apic_id) << 24,
                leaf::TOPOLOGY | leaf::TOPOLOGY_V2 => entry.edx = apic_id.into(),
                _ => {}
            }
        }
        cpuid
    }

    /// Sub-leaf 0 of what KVM can offer a guest.
    pub(super) fn leaf(&self, function: u32) -> kvm_cpuid_entry2 {
        let mut entries = self.cpuid.as_slice().iter();
        entries.find(|e| e.function == function && e.index == 0).copied().unwrap_or_default()
    }

    /// Or another maker whose processors have VMX.
    pub fn is_intel(&self) -> bool {
        self.is_intel
    }

    /// VMX or SVM. Without them, kvm_pvm runs 64-bit ring 3 on the processor and interprets the rest.
    pub fn has_virtualization(&self) -> bool {
        self.has_virtualization
    }

    /// False if KVM shadows page tables, or might.
    pub fn has_nested_paging(&self) -> bool {
        self.has_nested_paging
    }

    /// A guest-physical address that this host has, and from which on vCPUs get no slots.
    pub fn vacant_address(&self) -> GuestPhysical {
        GuestPhysical(1 << (self.physical_address_bits().min(46) - 1))
    }

    /// If not, `rdtscp` tells a guest the number of the host's core.
    pub fn virtualizes_tsc_aux(&self) -> bool {
        self.leaf(leaf::EXTENDED_FEATURES).edx & extended_edx::RDTSCP != 0
    }

    /// In one VM.
    pub fn max_vcpus(&self) -> usize {
        self.kvm.get_max_vcpus()
    }

    /// The state components of a guest's XCR0: x87, SSE, AVX and AVX-512, as far as they exist.
    pub fn xcr0(&self) -> u64 {
        self.xsave_components & (xcr0::X87 | xcr0::SSE | xcr0::AVX | xcr0::AVX512)
    }

    /// The width of the physical addresses that a guest can have.
    pub fn physical_address_bits(&self) -> u32 {
        self.leaf(leaf::ADDRESS_SIZES).eax & 0xff
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_old_kernel_is_told_to_get_newer() {
        let advice = |xsave, missing| {
            check([(xsave, "XSAVE"), (1, "FSGSBASE")], |it| it != missing).unwrap_err().to_string()
        };
        assert!(advice(0, KVM_CAP_XCRS).contains("processor lacks XSAVE"));
        assert!(advice(1, KVM_CAP_XCRS).contains("`noxsave`"));
        assert!(advice(1, KVM_CAP_VCPU_ATTRIBUTES).contains("Linux 5.16 or later"));
    }
}

//! The host's KVM, and what it offers.

use std::arch::x86_64::__cpuid;
use std::path::Path;

use kvm_bindings::{
    CpuId, KVM_CAP_IMMEDIATE_EXIT, KVM_CAP_SYNC_REGS, KVM_CAP_VCPU_ATTRIBUTES, KVM_CAP_XCRS,
    KVM_CAP_XSAVE, KVM_MAX_CPUID_ENTRIES, kvm_cpuid_entry2,
};
use kvm_ioctls::Kvm;

use super::error::{KvmError, cannot};
use hedrun_x86::XSAVE_COMPONENTS;

pub const DEVICE: &str = "/dev/kvm";

const REQUIRED: [(u32, &str); 5] = [
    (KVM_CAP_SYNC_REGS, "KVM_CAP_SYNC_REGS"),
    (KVM_CAP_IMMEDIATE_EXIT, "KVM_CAP_IMMEDIATE_EXIT"),
    (KVM_CAP_XSAVE, "KVM_CAP_XSAVE"),
    (KVM_CAP_XCRS, "KVM_CAP_XCRS"),
    (KVM_CAP_VCPU_ATTRIBUTES, "KVM_CAP_VCPU_ATTRIBUTES"),
];

pub struct Host {
    pub(super) kvm: Kvm,
    pub(super) cpuid: CpuId,
    xsave_components: u64,
    has_virtualization: bool,
    has_nested_paging: bool,
}

fn detect_virtualization() -> bool {
    !Path::new("/sys/module/kvm_pvm").exists()
        && (__cpuid(1).ecx & 1 << 5 != 0 || __cpuid(0x8000_0001).ecx & 1 << 2 != 0)
}

fn detect_nested_paging() -> bool {
    let is_on = |parameter| {
        let value = std::fs::read(Path::new("/sys/module").join(parameter));
        value.is_ok_and(|value| matches!(value.first(), Some(b'Y' | b'1')))
    };
    ["kvm_intel/parameters/ept", "kvm_amd/parameters/npt"].into_iter().any(is_on)
}

impl Host {
    pub fn open() -> Result<Self, KvmError> {
        let kvm = Kvm::new().map_err(|source| KvmError::Open { source: source.into() })?;
        for (number, capability) in REQUIRED {
            if kvm.check_extension_raw(number.into()) <= 0 {
                return Err(KvmError::Lacks { capability });
            }
        }
        let cpuid =
            kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES).map_err(cannot("list CPU features"))?;
        // kvm_pvm lists neither of these, though it lets guests use both.
        let features = [(__cpuid(1).ecx & 1 << 26, "XSAVE"), (__cpuid(7).ebx & 1, "FSGSBASE")];
        match features.into_iter().find(|(bit, _)| *bit == 0) {
            Some((_, feature)) => Err(KvmError::CpuLacks { feature }),
            None => {
                let host = Self {
                    kvm,
                    cpuid,
                    xsave_components: 0,
                    has_virtualization: detect_virtualization(),
                    has_nested_paging: detect_nested_paging(),
                };
                Ok(Self {
                    xsave_components: (host.leaf(0xd).eax & XSAVE_COMPONENTS).into(),
                    ..host
                })
            }
        }
    }

    /// All that KVM can offer, for the CPU with this APIC id.
    pub(super) fn cpuid_of(&self, apic_id: u16) -> CpuId {
        let mut cpuid = self.cpuid.clone();
        for entry in cpuid.as_mut_slice() {
            match entry.function {
                1 => entry.ebx = entry.ebx & 0x00ff_ffff | u32::from(apic_id) << 24,
                0xb | 0x1f => entry.edx = apic_id.into(),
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
        !matches!(&self.leaf(0).ebx.to_le_bytes(), b"Auth" | b"Hygo")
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
    pub fn vacant_address(&self) -> u64 {
        1 << (self.physical_address_bits().min(46) - 1)
    }

    /// If not, `rdtscp` tells a guest the number of the host's core.
    pub fn virtualizes_tsc_aux(&self) -> bool {
        self.leaf(0x8000_0001).edx & 1 << 27 != 0
    }

    pub fn max_vcpus(&self) -> usize {
        self.kvm.get_max_vcpus()
    }

    /// The state components of a guest's XCR0: x87, SSE, AVX and AVX-512, as far as they exist.
    pub fn xcr0(&self) -> u64 {
        self.xsave_components & 0xe7
    }

    /// Those that KVM accepts in a vCPU's state.
    pub fn xsave_components(&self) -> u64 {
        self.xsave_components
    }

    pub fn physical_address_bits(&self) -> u32 {
        self.leaf(0x8000_0008).eax & 0xff
    }
}

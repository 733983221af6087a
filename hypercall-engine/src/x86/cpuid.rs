//! The leaves of CPUID, and their feature bits by leaf and register.

/// Values of EAX. The first leaf of each range returns the last one in EAX.
pub mod leaf {
    pub const VENDOR: u32 = 0;
    pub const FEATURES: u32 = 1;
    pub const CACHES: u32 = 4;
    pub const STRUCTURED_FEATURES: u32 = 7;
    pub const TOPOLOGY: u32 = 0xb;
    pub const XSAVE: u32 = 0xd;
    pub const RDT_MONITORING: u32 = 0xf;
    pub const RDT_ALLOCATION: u32 = 0x10;
    pub const SGX: u32 = 0x12;
    pub const PROCESSOR_TRACE: u32 = 0x14;
    pub const SOC_VENDOR: u32 = 0x17;
    pub const TLBS: u32 = 0x18;
    pub const TOPOLOGY_V2: u32 = 0x1f;
    pub const HYPERVISOR_FIRST: u32 = 0x4000_0000;
    pub const HYPERVISOR_LAST: u32 = 0x4fff_ffff;
    pub const EXTENDED_FIRST: u32 = 0x8000_0000;
    pub const EXTENDED_FEATURES: u32 = 0x8000_0001;
    pub const ADDRESS_SIZES: u32 = 0x8000_0008;
    pub const AMD_CACHES: u32 = 0x8000_001d;
}

/// ECX of [`leaf::FEATURES`].
pub mod features_ecx {
    pub const VMX: u32 = 1 << 5;
    pub const X2APIC: u32 = 1 << 21;
    pub const TSC_DEADLINE: u32 = 1 << 24;
    pub const XSAVE: u32 = 1 << 26;
    /// Mirrors CR4.OSXSAVE.
    pub const OSXSAVE: u32 = 1 << 27;
    pub const HYPERVISOR: u32 = 1 << 31;
}

/// EBX of [`leaf::STRUCTURED_FEATURES`], subleaf 0.
pub mod structured_ebx {
    pub const FSGSBASE: u32 = 1;
}

/// ECX of [`leaf::EXTENDED_FEATURES`].
pub mod extended_ecx {
    pub const SVM: u32 = 1 << 2;
}

/// EDX of [`leaf::EXTENDED_FEATURES`].
pub mod extended_edx {
    pub const PAGES_1G: u32 = 1 << 26;
    pub const RDTSCP: u32 = 1 << 27;
}

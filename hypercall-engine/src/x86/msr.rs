//! The numbers of model-specific registers, under their names in Intel's manual (volume 4) without
//! the `IA32_`. A range of them has a first and a last, so that it can be a pattern.

pub const TSC: u32 = 0x10;
pub const PLATFORM_ID: u32 = 0x17;
pub const APIC_BASE: u32 = 0x1b;
pub const FEATURE_CONTROL: u32 = 0x3a;
pub const TSC_ADJUST: u32 = 0x3b;
pub const SPEC_CTRL: u32 = 0x48;
pub const PRED_CMD: u32 = 0x49;
/// The microcode's revision.
pub const BIOS_SIGN_ID: u32 = 0x8b;
pub const PMC0: u32 = 0xc1;
pub const PMC7: u32 = 0xc8;
pub const MTRRCAP: u32 = 0xfe;
pub const ARCH_CAPABILITIES: u32 = 0x10a;
pub const FLUSH_CMD: u32 = 0x10b;
pub const SYSENTER_CS: u32 = 0x174;
pub const SYSENTER_ESP: u32 = 0x175;
pub const SYSENTER_EIP: u32 = 0x176;
pub const PERFEVTSEL0: u32 = 0x186;
pub const PERFEVTSEL7: u32 = 0x18d;
pub const PERF_CTL: u32 = 0x199;
pub const MISC_ENABLE: u32 = 0x1a0;
pub const ENERGY_PERF_BIAS: u32 = 0x1b0;
pub const DEBUGCTL: u32 = 0x1d9;
pub const MTRR_PHYSBASE0: u32 = 0x200;
pub const MTRR_PHYSMASK0: u32 = 0x201;
pub const MTRR_PHYSBASE1: u32 = 0x202;
pub const MTRR_PHYSMASK7: u32 = 0x20f;
pub const MTRR_FIX64K_00000: u32 = 0x250;
pub const MTRR_FIX16K_80000: u32 = 0x258;
pub const MTRR_FIX16K_A0000: u32 = 0x259;
pub const MTRR_FIX4K_C0000: u32 = 0x268;
pub const MTRR_FIX4K_F8000: u32 = 0x26f;
pub const PAT: u32 = 0x277;
pub const MTRR_DEF_TYPE: u32 = 0x2ff;
pub const FIXED_CTR_CTRL: u32 = 0x38d;
pub const PERF_GLOBAL_CTRL: u32 = 0x38f;
pub const VMX_BASIC: u32 = 0x480;
pub const VMX_VMFUNC: u32 = 0x491;
pub const DS_AREA: u32 = 0x600;
pub const TSC_DEADLINE: u32 = 0x6e0;
pub const X2APIC_FIRST: u32 = 0x800;
pub const X2APIC_ICR: u32 = 0x830;
/// The last of the x2APIC's registers that exists.
pub const X2APIC_SELF_IPI: u32 = 0x83f;
pub const X2APIC_LAST: u32 = 0x8ff;
/// The last of the masks for cache allocation.
pub const CACHE_MASK_LAST: u32 = 0xd8f;
pub const EFER: u32 = 0xc000_0080;
pub const STAR: u32 = 0xc000_0081;
pub const LSTAR: u32 = 0xc000_0082;
pub const FMASK: u32 = 0xc000_0084;
pub const FS_BASE: u32 = 0xc000_0100;
pub const GS_BASE: u32 = 0xc000_0101;
pub const KERNEL_GS_BASE: u32 = 0xc000_0102;
pub const TSC_AUX: u32 = 0xc000_0103;

/// What [`PAT`] holds after a reset.
pub const PAT_AT_RESET: u64 = 0x0007_0406_0007_0406;

/// The bits of [`APIC_BASE`].
pub mod apic_base {
    pub const BSP: u64 = 1 << 8;
    pub const X2APIC_ENABLE: u64 = 1 << 10;
    pub const ENABLE: u64 = 1 << 11;
}

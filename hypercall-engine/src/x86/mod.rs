//! The state of an x86-64 processor, and the rules by which Intel's VMX runs a guest on one.

mod bits;
pub mod cpuid;
pub mod msr;
mod state;
pub mod vmx;

pub use bits::{blocking, cr0, cr4, dr6, dr7, efer, rflags, vector, xcr0};
pub use state::{CpuState, DebugRegisters, DescriptorTable, Features, Msrs, Segment};

/// Indices into [`CpuState::gpr`], as instructions encode them.
pub mod gpr {
    pub const RAX: usize = 0;
    pub const RCX: usize = 1;
    pub const RDX: usize = 2;
    pub const RBX: usize = 3;
    pub const RSP: usize = 4;
    pub const RBP: usize = 5;
    pub const RSI: usize = 6;
    pub const RDI: usize = 7;
    pub const R11: usize = 11;
}

/// Indices into [`CpuState::segments`], as instructions encode them.
pub mod sreg {
    pub const ES: usize = 0;
    pub const CS: usize = 1;
    pub const SS: usize = 2;
    pub const DS: usize = 3;
    pub const FS: usize = 4;
    pub const GS: usize = 5;
}

pub fn is_canonical(address: u64) -> bool {
    matches!(address >> 47, 0 | 0x1_ffff)
}

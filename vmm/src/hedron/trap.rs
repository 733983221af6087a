//! What a thread sees of the kernel, and how it enters it, whatever executes the thread.

use hypercall_engine::hedron::Stop;
use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::x86::rflags;

/// The real kernel's selectors, all marked as accessed so that the table can be read-only.
pub const DESCRIPTORS: [u64; 6] = [
    0,
    0x00af_9b00_0000_ffff, // Ring 0 code.
    0x00cf_9300_0000_ffff, // Ring 0 data.
    0x00af_fb00_0000_ffff, // Ring 3 code.
    0x00cf_f300_0000_ffff, // Ring 3 data.
    0x00af_fb00_0000_ffff, // Ring 3 code, as `sysret` selects it.
];

/// An EC's registers and its reason for stopping.
pub struct Trap {
    pub registers: Registers,
    pub stop: Stop,
    /// It was interrupted by a debugger's guard.
    pub hit_guard: bool,
}

impl Trap {
    /// For a fault that the EC must not notice.
    pub fn without_resume_flag(mut self) -> Self {
        self.registers.rflags &= !rflags::RF;
        self
    }
}

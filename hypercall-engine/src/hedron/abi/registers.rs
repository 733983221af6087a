//! A thread's registers, and the descriptor that selects groups of them.

use bitflags::bitflags;

use crate::x86::is_canonical;

/// All of a thread's processor state apart from the FPU and vector registers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Registers {
    pub rax: u64,
    pub rcx: u64,
    pub rdx: u64,
    pub rbx: u64,
    pub rsp: u64,
    pub rbp: u64,
    pub rsi: u64,
    pub rdi: u64,
    pub r8: u64,
    pub r9: u64,
    pub r10: u64,
    pub r11: u64,
    pub r12: u64,
    pub r13: u64,
    pub r14: u64,
    pub r15: u64,
    pub rip: u64,
    pub rflags: u64,
    pub fs_base: u64,
    pub gs_base: u64,
    pub cs: u16,
}

impl Registers {
    pub const TRAP_FLAG: u64 = 1 << 8;
    pub const INTERRUPT_FLAG: u64 = 1 << 9;
    /// Interrupts on, and the bit that always reads as one.
    pub const BASE_FLAGS: u64 = 0x202;
    /// The arithmetic flags, TF, DF, NT, AC and ID.
    pub const USER_FLAGS: u64 = 0x24_4dd5;
    /// IOPL, RF, VM, VIF and VIP.
    pub const PRIVILEGED_FLAGS: u64 = 0x1b_3000;

    pub const NEW_THREAD_CS: u16 = 0x1b;
    pub const SYSRET_CS: u16 = 0x2b;
    pub const USER_SS: u16 = 0x23;

    /// The selector that the thread runs with.
    #[inline]
    pub fn user_cs(&self) -> u16 {
        if self.cs == Self::SYSRET_CS { Self::SYSRET_CS } else { Self::NEW_THREAD_CS }
    }

    /// In the order in which instructions number them.
    pub fn general(&self) -> [u64; 16] {
        let r = self;
        [
            r.rax, r.rcx, r.rdx, r.rbx, r.rsp, r.rbp, r.rsi, r.rdi, r.r8, r.r9, r.r10, r.r11,
            r.r12, r.r13, r.r14, r.r15,
        ]
    }

    /// A processor can hold no others.
    pub fn has_valid_bases(&self) -> bool {
        is_canonical(self.fs_base) && is_canonical(self.gs_base)
    }
}

bitflags! {
    /// A message transfer descriptor: the groups of state that an event message carries.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Mtd: u64 {
        const GPR_ACDB = 1 << 0;
        const GPR_BSD = 1 << 1;
        const RSP = 1 << 2;
        const RIP = 1 << 3;
        const RFLAGS = 1 << 4;
        const QUALIFICATION = 1 << 15;
        const GPR_R8_R15 = 1 << 22;
        const FPU = 1 << 31;

        // The rest do nothing for a thread.
        const DS_ES = 1 << 5;
        const FS_GS = 1 << 6;
        const CS_SS = 1 << 7;
        const TR = 1 << 8;
        const LDTR = 1 << 9;
        const GDTR = 1 << 10;
        const IDTR = 1 << 11;
        const CONTROL_REGISTERS = 1 << 12;
        const DR7 = 1 << 13;
        const SYSENTER = 1 << 14;
        const CONTROLS = 1 << 16;
        const EVENTS = 1 << 17;
        const INTERRUPTIBILITY = 1 << 18;
        const TSC = 1 << 19;
        const EFER_PAT = 1 << 20;
        const PDPTES = 1 << 21;
        const SYSCALL = 1 << 23;
        const TSC_TIMEOUT = 1 << 24;
        const VIRTUAL_INTERRUPTS = 1 << 26;
        const EOI_EXITS = 1 << 27;
        const TPR_THRESHOLD = 1 << 28;
        const TLB = 1 << 30;
    }
}

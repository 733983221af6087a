//! What a VMM needs: a vCPU's state in a UTCB, its events and its controls. Intel's manual has the
//! meaning of each field.

use core::mem::offset_of;

use crate::{Mtd, Utcb, Volatile};

/// The events of a vCPU: offsets from its event base. Below 253 they are VMX's exit reasons.
pub mod exit {
    pub const EXCEPTION: u64 = 0;
    pub const TRIPLE_FAULT: u64 = 2;
    pub const INTERRUPT_WINDOW: u64 = 7;
    pub const CPUID: u64 = 10;
    pub const HLT: u64 = 12;
    pub const INVD: u64 = 13;
    pub const CONTROL_REGISTER: u64 = 28;
    pub const PORT: u64 = 30;
    pub const RDMSR: u64 = 31;
    pub const WRMSR: u64 = 32;
    pub const INVALID_STATE: u64 = 33;
    pub const EPT_VIOLATION: u64 = 48;
    pub const TIMEOUT: u64 = 52;
    pub const XSETBV: u64 = 55;
    pub const INVALID_CONTROLS: u64 = 253;
    pub const STARTUP: u64 = 254;
    pub const RECALL: u64 = 255;
    /// How many selectors a vCPU's events take.
    pub const COUNT: u64 = 256;
}

/// Bits of [`VcpuState::primary`].
pub mod primary {
    pub const INTERRUPT_WINDOW: u32 = 1 << 2;
    pub const TSC_OFFSET: u32 = 1 << 3;
    pub const INVLPG: u32 = 1 << 9;
    pub const RDTSC: u32 = 1 << 12;
    pub const CR3_LOAD: u32 = 1 << 15;
    pub const CR3_STORE: u32 = 1 << 16;
    pub const TPR_SHADOW: u32 = 1 << 21;
    pub const MOV_DR: u32 = 1 << 23;
    pub const IO_BITMAP: u32 = 1 << 25;
    pub const MONITOR_TRAP: u32 = 1 << 27;
    pub const MSR_BITMAP: u32 = 1 << 28;
    pub const PAUSE: u32 = 1 << 30;
}

/// Bits of [`VcpuState::secondary`].
pub mod secondary {
    pub const APIC_ACCESSES: u32 = 1;
    pub const DESCRIPTOR_TABLES: u32 = 1 << 2;
    pub const ENABLE_RDTSCP: u32 = 1 << 3;
    pub const WBINVD: u32 = 1 << 6;
    pub const APIC_REGISTERS: u32 = 1 << 8;
    pub const VIRTUAL_INTERRUPTS: u32 = 1 << 9;
}

/// Parts of [`VcpuState::event`], whose low byte is the vector.
pub mod inject {
    pub const VALID: u32 = 1 << 31;
    pub const INTERRUPT: u32 = VALID;
    pub const NMI: u32 = VALID | 0x202;
    pub const EXCEPTION: u32 = VALID | 0x300;
    pub const SOFTWARE_INTERRUPT: u32 = VALID | 0x400;
    pub const WITH_ERROR_CODE: u32 = 1 << 11;
    pub const WANT_INTERRUPT_WINDOW: u32 = 1 << 12;
    pub const WANT_NMI_WINDOW: u32 = 1 << 13;
}

/// The groups that only a vCPU has.
impl Mtd {
    pub const CONTROL_REGISTERS: Self = Self(1 << 12);
    pub const CONTROLS: Self = Self(1 << 16);
    pub const EVENTS: Self = Self(1 << 17);
    pub const INTERRUPTIBILITY: Self = Self(1 << 18);
    pub const TSC: Self = Self(1 << 19);
    pub const PDPTES: Self = Self(1 << 21);
    /// Bits 23:0: the processor's state, the controls and the events.
    pub const VCPU: Self = Self((1 << 24) - 1);
    pub const TIMEOUT: Self = Self(1 << 24);
    /// The interrupt status, the EOI exits and the TPR threshold.
    pub const VIRTUAL_APIC: Self = Self(7 << 26);
    pub const TLB: Self = Self(1 << 30);
}

/// A segment register, or with only a limit and a base GDTR or IDTR.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Segment {
    pub selector: u16,
    /// Bits 47:40 of a descriptor, then its bits 55:52, then "unusable".
    pub attributes: u16,
    pub limit: u32,
    pub base: u64,
}

impl Segment {
    pub const UNUSABLE: Self = Self { selector: 0, attributes: 0x1000, limit: 0, base: 0 };

    /// Covers 4 GiB from address 0.
    pub const fn flat(selector: u16, attributes: u16) -> Self {
        Self { selector, attributes, limit: u32::MAX, base: 0 }
    }

    pub const fn table(base: u64, limit: u32) -> Self {
        Self { selector: 0, attributes: 0, limit, base }
    }
}

macro_rules! volatile_fields {
    ($(#[$doc:meta])* $name:ident { $($($field:ident)+: $type:ty,)* }) => {
        $(#[$doc])*
        #[repr(C)]
        pub struct $name {
            $($(pub $field: Volatile<$type>,)+)*
        }
    };
}

volatile_fields! {
    /// What the words hold in a vCPU's event message. Only the groups named by `mtd` are valid.
    VcpuState {
        mtd: Mtd,
        length rip rflags: u64,
        blocking activity event event_error vectoring vectoring_error: u32,
        rax rcx rdx rbx rsp rbp rsi rdi r8 r9 r10 r11 r12 r13 r14 r15: u64,
        qualification address: u64,
        primary secondary: u32,
        xcr0 cr0 cr2 cr3 cr4: u64,
        pdptes: [u64; 4],
        cr8 efer pat star lstar fmask kernel_gs_base dr7 sysenter_cs sysenter_esp sysenter_eip: u64,
        es cs ss ds fs gs ldtr tr gdtr idtr: Segment,
        tsc tsc_offset: u64,
        tsc_aux exceptions tpr_threshold: u32,
        eoi_exits: [u64; 4],
        interrupt_status: u16,
        cr0_watch cr4_watch spec_ctrl timeout: u64,
    }
}

const _: () = {
    assert!(size_of::<VcpuState>() == 79 * 8 && offset_of!(VcpuState, es) == 400 - 32);
    assert!(offset_of!(VcpuState, rax) == 88 - 32 && offset_of!(VcpuState, eoi_exits) == 592 - 32);
};

impl VcpuState {
    /// A general register by its number in an instruction, modulo 16.
    pub fn register(&self, number: u64) -> &Volatile<u64> {
        #[rustfmt::skip]
        let Self { rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15, .. } = self;
        [rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15]
            [number as usize % 16]
    }

    /// Gives SS and the data segments one value.
    pub fn set_data_segments(&self, segment: Segment) {
        [&self.es, &self.ss, &self.ds, &self.fs, &self.gs]
            .iter()
            .for_each(|each| each.set(segment));
    }
}

impl Utcb {
    /// The words, read as a vCPU's event message.
    pub fn vcpu_state(&self) -> &VcpuState {
        // SAFETY: `VcpuState` is shorter than the words, and holds only volatile integers.
        unsafe { &*self.words.as_ptr().cast() }
    }
}

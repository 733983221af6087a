//! What makes a guest exit. Only the controls that hedrun honours have names.

use bitflags::bitflags;

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Primary: u32 {
        const INTERRUPT_WINDOW = 1 << 2;
        const TSC_OFFSET = 1 << 3;
        const HLT = 1 << 7;
        const INVLPG = 1 << 9;
        const MWAIT = 1 << 10;
        const RDPMC = 1 << 11;
        const RDTSC = 1 << 12;
        const CR3_LOAD = 1 << 15;
        const CR3_STORE = 1 << 16;
        const CR8_LOAD = 1 << 19;
        const CR8_STORE = 1 << 20;
        const TPR_SHADOW = 1 << 21;
        const NMI_WINDOW = 1 << 22;
        const MOV_DR = 1 << 23;
        const ALL_PORTS = 1 << 24;
        const IO_BITMAP = 1 << 25;
        const MONITOR_TRAP = 1 << 27;
        const MSR_BITMAP = 1 << 28;
        const MONITOR = 1 << 29;
        const PAUSE = 1 << 30;
        const SECONDARY = 1 << 31;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Secondary: u32 {
        const APIC_ACCESSES = 1;
        const EPT = 1 << 1;
        const DESCRIPTOR_TABLES = 1 << 2;
        const ENABLE_RDTSCP = 1 << 3;
        const X2APIC = 1 << 4;
        const VPID = 1 << 5;
        const WBINVD = 1 << 6;
        const UNRESTRICTED_GUEST = 1 << 7;
        const APIC_REGISTERS = 1 << 8;
        const VIRTUAL_INTERRUPTS = 1 << 9;
        const RDRAND = 1 << 11;
        const ENABLE_INVPCID = 1 << 12;
        const RDSEED = 1 << 16;
    }
}

/// The bits of CR0 or CR4 that the guest does not own, and what it takes them to be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shadow {
    pub mask: u64,
    pub value: u64,
}

impl Shadow {
    pub fn read(self, live: u64) -> u64 {
        live & !self.mask | self.value & self.mask
    }

    /// The register after the write, or None if the write exits.
    pub fn write(self, live: u64, written: u64) -> Option<u64> {
        ((written ^ self.value) & self.mask == 0).then_some(written & !self.mask | live & self.mask)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Controls {
    pub primary: Primary,
    pub secondary: Secondary,
    /// A bit for each vector.
    pub exceptions: u32,
    pub cr0: Shadow,
    pub cr4: Shadow,
    pub tsc_offset: u64,
    pub tpr_threshold: u32,
    /// A bit for each vector.
    pub eoi_exits: [u64; 4],
}

impl Controls {
    pub fn has(&self, control: Primary) -> bool {
        self.primary.contains(control)
    }

    pub fn has_secondary(&self, control: Secondary) -> bool {
        self.secondary.contains(control)
    }

    pub fn catches(&self, vector: u8) -> bool {
        self.exceptions.checked_shr(vector.into()).is_some_and(|bits| bits & 1 != 0)
    }
}

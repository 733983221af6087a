//! Everything that a processor remembers, apart from its FPU and vector registers.

use super::sreg::{CS, SS};
use super::{cr0, cr4, dr6, dr7, efer, rflags, xcr0};

/// What differs between hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Features {
    /// The state components that XCR0 can enable.
    pub xcr0: u64,
    pub physical_address_bits: u32,
}

impl Features {
    pub const BASELINE: Self = Self { xcr0: xcr0::X87 | xcr0::SSE, physical_address_bits: 40 };

    /// The bits that no physical address has.
    pub fn beyond_physical(self) -> u64 {
        !0 << self.physical_address_bits
    }

    pub fn allows_xcr0(self, value: u64) -> bool {
        use xcr0::*;
        const LEVELS: [u64; 4] = [X87, X87 | SSE, X87 | SSE | AVX, X87 | SSE | AVX | AVX512];
        value & !self.xcr0 == 0 && LEVELS.contains(&value)
    }

    pub fn allows_pdpte(self, entry: u64) -> bool {
        entry & 1 == 0 || entry & (0x1e6 | self.beyond_physical()) == 0
    }
}

/// A segment register with its hidden part.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Segment {
    pub selector: u16,
    /// The type in bits 3:0, the privilege level in bits 6:5, and the constants below.
    pub attributes: u16,
    /// In bytes.
    pub limit: u32,
    pub base: u64,
}

impl Segment {
    pub const ACCESSED: u16 = 1;
    /// A code segment can be read, or a data segment written.
    pub const READ_WRITE: u16 = 1 << 1;
    /// A code segment is conforming, or a data segment expands down.
    pub const CONFORMING: u16 = 1 << 2;
    pub const CODE: u16 = 1 << 3;
    /// Code or data.
    pub const NOT_SYSTEM: u16 = 1 << 4;
    pub const PRESENT: u16 = 1 << 7;
    pub const LONG: u16 = 1 << 9;
    pub const BIG: u16 = 1 << 10;
    pub const GRANULAR: u16 = 1 << 11;
    pub const UNUSABLE: u16 = 1 << 12;

    pub const NULL: Self = Self { selector: 0, attributes: Self::UNUSABLE, limit: 0, base: 0 };

    /// Covers 4 GiB from address 0.
    pub const fn flat(selector: u16, attributes: u16) -> Self {
        Self { selector, attributes, limit: u32::MAX, base: 0 }
    }

    pub const fn virtual_8086(selector: u16) -> Self {
        Self { selector, attributes: 0xf3, limit: 0xffff, base: (selector as u64) << 4 }
    }

    pub fn from_descriptor(selector: u16, descriptor: u64) -> Self {
        let attributes = (descriptor >> 40 & 0xff | descriptor >> 44 & 0xf00) as u16;
        let limit = (descriptor & 0xffff | descriptor >> 32 & 0xf_0000) as u32;
        Self {
            selector,
            attributes,
            limit: if attributes & Self::GRANULAR != 0 { limit << 12 | 0xfff } else { limit },
            base: descriptor >> 16 & 0xff_ffff | descriptor >> 32 & 0xff00_0000,
        }
    }

    /// Whether all of these attributes are set.
    pub fn has(self, attributes: u16) -> bool {
        self.attributes & attributes == attributes
    }

    pub fn is_usable(self) -> bool {
        !self.has(Self::UNUSABLE)
    }

    /// The type with the S bit: values below 16 are system segments and gates.
    pub fn kind(self) -> u8 {
        self.attributes as u8 & 0x1f
    }

    pub fn dpl(self) -> u8 {
        self.attributes as u8 >> 5 & 3
    }

    pub fn rpl(self) -> u8 {
        self.selector as u8 & 3
    }

    pub fn is_code(self) -> bool {
        self.has(Self::NOT_SYSTEM | Self::CODE)
    }

    pub fn is_conforming_code(self) -> bool {
        self.is_code() && self.has(Self::CONFORMING)
    }

    pub fn is_readable(self) -> bool {
        self.has(Self::NOT_SYSTEM) && (!self.has(Self::CODE) || self.has(Self::READ_WRITE))
    }

    pub fn is_writable(self) -> bool {
        self.has(Self::NOT_SYSTEM | Self::READ_WRITE) && !self.has(Self::CODE)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DescriptorTable {
    pub base: u64,
    /// A processor has 16 bits of it, but a hypervisor can ask for more.
    pub limit: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Msrs {
    pub pat: u64,
    pub star: u64,
    pub lstar: u64,
    pub fmask: u64,
    pub kernel_gs_base: u64,
    pub sysenter_cs: u64,
    pub sysenter_esp: u64,
    pub sysenter_eip: u64,
    pub tsc_aux: u64,
    pub spec_ctrl: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DebugRegisters {
    pub addresses: [u64; 4],
    pub dr6: u64,
    pub dr7: u64,
}

impl Default for DebugRegisters {
    fn default() -> Self {
        Self { addresses: [0; 4], dr6: dr6::ALWAYS_SET, dr7: dr7::ALWAYS_SET }
    }
}

/// Nothing says that a processor could be in this state: see [`vmx`](super::vmx) for the checks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CpuState {
    /// Indexed by the constants of [`gpr`](super::gpr).
    pub gpr: [u64; 16],
    pub rip: u64,
    pub rflags: u64,
    /// Indexed by the constants of [`sreg`](super::sreg).
    pub segments: [Segment; 6],
    pub ldtr: Segment,
    pub tr: Segment,
    pub gdtr: DescriptorTable,
    pub idtr: DescriptorTable,
    pub cr0: u64,
    pub cr2: u64,
    pub cr3: u64,
    pub cr4: u64,
    pub efer: u64,
    pub xcr0: u64,
    /// What PAE paging uses in place of the table at CR3.
    pub pdptes: [u64; 4],
    pub msrs: Msrs,
    pub debug: DebugRegisters,
    /// The constants of [`blocking`](super::blocking).
    pub blocking: u32,
}

impl CpuState {
    pub fn cpl(&self) -> u8 {
        self.segments[SS].dpl()
    }

    pub fn iopl(&self) -> u8 {
        (self.rflags >> 12) as u8 & 3
    }

    pub fn is_real_mode(&self) -> bool {
        self.cr0 & cr0::PE == 0
    }

    pub fn is_virtual_8086(&self) -> bool {
        self.rflags & rflags::VM != 0
    }

    /// Whether selectors name descriptors.
    pub fn is_protected(&self) -> bool {
        !self.is_real_mode() && !self.is_virtual_8086()
    }

    /// 64-bit mode or compatibility mode.
    pub fn is_long_mode(&self) -> bool {
        self.efer & efer::LMA != 0
    }

    pub fn is_64_bit(&self) -> bool {
        self.is_long_mode() && self.segments[CS].has(Segment::LONG)
    }

    pub fn uses_pdptes(&self) -> bool {
        self.cr0 & cr0::PG != 0 && self.cr4 & cr4::PAE != 0 && !self.is_long_mode()
    }

    /// 16, 32 or 64.
    pub fn code_bits(&self) -> u32 {
        match self.segments[CS].has(Segment::BIG) {
            _ if self.is_64_bit() => 64,
            true => 32,
            false => 16,
        }
    }

    /// The linear address of the next instruction.
    pub fn linear_rip(&self) -> u64 {
        if self.is_64_bit() {
            self.rip
        } else {
            self.segments[CS].base.wrapping_add(self.rip) & 0xffff_ffff
        }
    }
}

//! The small values that hypercalls take and return.

use core::{fmt, ops::Add};

use crate::bit_set;

pub const PAGE_SIZE: u64 = 4096;
/// The first address that user code cannot map.
pub const USER_END: u64 = 0x7fff_ffff_f000;

/// Event numbers: offsets from an EC's event base. Those below 20 are x86 exception vectors.
pub mod event {
    pub const DEBUG: u64 = 1;
    pub const BREAKPOINT: u64 = 3;
    pub const INVALID_OPCODE: u64 = 6;
    pub const GENERAL_PROTECTION: u64 = 13;
    pub const PAGE_FAULT: u64 = 14;
    pub const STARTUP: u64 = 30;
    pub const RECALL: u64 = 31;
    /// How many selectors a thread's events take.
    pub const COUNT: u64 = 32;
}

pub type Result<T = ()> = core::result::Result<T, Error>;

/// Any hypercall status but `SUCCESS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    Timeout,
    Abort,
    BadHypercall,
    BadCapability,
    BadParameter,
    BadFeature,
    BadCpu,
    BadDevice,
    OutOfMemory,
    Unknown(u8),
}

impl Error {
    /// Decodes a status byte.
    pub const fn check(status: u8) -> Result {
        Err(match status {
            0 => return Ok(()),
            1 => Self::Timeout,
            2 => Self::Abort,
            3 => Self::BadHypercall,
            4 => Self::BadCapability,
            5 => Self::BadParameter,
            6 => Self::BadFeature,
            7 => Self::BadCpu,
            8 => Self::BadDevice,
            9 => Self::OutOfMemory,
            other => Self::Unknown(other),
        })
    }
}

/// Writes the name that Hedron's documentation uses.
impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Timeout => "TIMEOUT",
            Self::Abort => "ABORT",
            Self::BadHypercall => "BAD_HYP",
            Self::BadCapability => "BAD_CAP",
            Self::BadParameter => "BAD_PAR",
            Self::BadFeature => "BAD_FTR",
            Self::BadCpu => "BAD_CPU",
            Self::BadDevice => "BAD_DEV",
            Self::OutOfMemory => "OOM",
            Self::Unknown(status) => return write!(f, "status {status:#x}"),
        })
    }
}

impl core::error::Error for Error {}

/// An index into one PD's object space. The slot may be empty or hold any kind of object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sel(pub u64);

impl Sel {
    pub const ROOT_PD: Self = Self(32);
    pub const ROOT_EC: Self = Self(33);
    pub const ROOT_SC: Self = Self(34);
}

impl Add<u64> for Sel {
    type Output = Self;

    fn add(self, offset: u64) -> Self {
        Self(self.0 + offset)
    }
}

/// A scheduling context's quantum and priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Qpd(pub u64);

impl Qpd {
    /// Priorities run from 1 to 127, and the higher one wins.
    pub const fn new(priority: u8, quantum_us: u32) -> Self {
        Self((quantum_us as u64) << 12 | priority as u64)
    }
}

bit_set! {
    /// What kind of EC `create_ec` makes.
    EcFlags {
        /// Runs only when one of its portals is called.
        LOCAL = 0,
        /// Runs on an SC of its own.
        GLOBAL = 1,
        /// Runs a guest. What would be its UTCB is its vLAPIC page.
        VCPU = 2,
        /// The vCPU uses its PD's APIC access page.
        APIC_ACCESS_PAGE = 4,
        /// Maps the UTCB into the caller's PD, not the EC's.
        UTCB_IN_CALLER = 8,
    }
}

bit_set! {
    /// The groups of registers that an event message or its reply carries.
    Mtd {
        NONE = 0,
        RAX_RCX_RDX_RBX = 1,
        RBP_RSI_RDI = 1 << 1,
        RSP = 1 << 2,
        RIP = 1 << 3,
        RFLAGS = 1 << 4,
        /// Has an effect only for vCPUs.
        FS_GS = 1 << 6,
        /// The error code and the fault address.
        QUALIFICATION = 1 << 15,
        R8_TO_R15 = 1 << 22,
        /// Goes from register to register, not through the UTCB.
        FPU = 1 << 31,
        /// Everything of a thread that passes through the UTCB.
        THREAD = 0x1f | 1 << 15 | 1 << 22,
    }
}

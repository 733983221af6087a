//! What a hypercall returns.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    Success = 0,
    Timeout = 1,
    Abort = 2,
    BadHyp = 3,
    BadCap = 4,
    BadPar = 5,
    BadFtr = 6,
    BadCpu = 7,
    BadDev = 8,
    Oom = 9,
    Busy = 10,
    /// Only in the kernel of NRE, which has it in the place of [`Self::Oom`].
    Deadlock,
}

impl Status {
    pub const ALL: &[Self] = &[
        Self::Success,
        Self::Timeout,
        Self::Abort,
        Self::BadHyp,
        Self::BadCap,
        Self::BadPar,
        Self::BadFtr,
        Self::BadCpu,
        Self::BadDev,
        Self::Oom,
        Self::Busy,
        Self::Deadlock,
    ];

    pub fn code(self) -> u64 {
        if self == Self::Deadlock { Self::Oom as u64 } else { self as u64 }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Success => "SUCCESS",
            Self::Timeout => "TIMEOUT",
            Self::Abort => "ABORT",
            Self::BadHyp => "BAD_HYP",
            Self::BadCap => "BAD_CAP",
            Self::BadPar => "BAD_PAR",
            Self::BadFtr => "BAD_FTR",
            Self::BadCpu => "BAD_CPU",
            Self::BadDev => "BAD_DEV",
            Self::Oom => "OOM",
            Self::Busy => "BUSY",
            Self::Deadlock => "DEADLOCK",
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

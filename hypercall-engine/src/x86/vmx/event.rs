//! Interrupts and exceptions, as VMX describes them.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    Interrupt = 0,
    Reserved = 1,
    Nmi = 2,
    Exception = 3,
    /// `int n`.
    SoftwareInterrupt = 4,
    /// `int1`.
    PrivilegedSoftwareException = 5,
    /// `int3` or `into`.
    SoftwareException = 6,
    /// A pending exit by the monitor trap flag.
    Other = 7,
}

/// One event, or none if it is not [valid](Self::is_valid).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interruption {
    pub word: u32,
    pub error_code: u32,
    /// Of the instruction behind a software event.
    pub length: u32,
}

impl Interruption {
    pub const NONE: Self = Self { word: 0, error_code: 0, length: 0 };
    pub const HAS_ERROR_CODE: u32 = 1 << 11;
    /// In an exit: the `iret` that faulted has unblocked NMIs.
    pub const NMI_UNBLOCKED: u32 = 1 << 12;
    pub const VALID: u32 = 1 << 31;

    pub fn new(kind: EventKind, vector: u8, error_code: Option<u32>) -> Self {
        let has_error_code = if error_code.is_some() { Self::HAS_ERROR_CODE } else { 0 };
        Self {
            word: Self::VALID | has_error_code | (kind as u32) << 8 | u32::from(vector),
            error_code: error_code.unwrap_or(0),
            length: 0,
        }
    }

    pub fn is_valid(self) -> bool {
        self.word & Self::VALID != 0
    }

    pub fn vector(self) -> u8 {
        self.word as u8
    }

    pub fn kind(self) -> EventKind {
        use EventKind::*;
        const KINDS: [EventKind; 8] = [
            Interrupt,
            Reserved,
            Nmi,
            Exception,
            SoftwareInterrupt,
            PrivilegedSoftwareException,
            SoftwareException,
            Other,
        ];
        KINDS[self.word as usize >> 8 & 7]
    }

    pub fn pushed_error_code(self) -> Option<u32> {
        (self.word & Self::HAS_ERROR_CODE != 0).then_some(self.error_code)
    }

    /// Whether its handler returns to the instruction after the one at RIP.
    pub fn is_software(self) -> bool {
        (4..=6).contains(&(self.kind() as u8))
    }
}

impl fmt::Display for Interruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const NAMES: &str = "DE DB NMI BP OF BR UD NM DF 9 TS NP SS GP PF 15 MF AC MC XM";
        let vector = self.vector();
        match (self.kind(), NAMES.split(' ').nth(vector.into())) {
            (EventKind::Interrupt, _) => write!(f, "interrupt {vector:#x}")?,
            (EventKind::Nmi, _) => f.write_str("an NMI")?,
            (EventKind::SoftwareInterrupt, _) => write!(f, "int {vector:#x}")?,
            (_, Some(name)) => write!(f, "#{name}")?,
            (_, None) => write!(f, "exception {vector}")?,
        }
        self.pushed_error_code().map_or(Ok(()), |code| write!(f, "({code:#x})"))
    }
}

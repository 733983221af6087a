//! The first eight bytes of a file, and what can be wrong with a file.

use std::fmt;

use thiserror::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Cell,
    System,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Cell => "a cell configuration",
            Self::System => "a system configuration",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Revision {
    /// That of the releases v0.10 and v0.11. It is read, and never written.
    R10 = 10,
    /// That of release v0.12.
    R12 = 12,
    R13 = 13,
    R14 = 14,
}

#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum ConfigError {
    #[error("it is cut short: {part} needs {needed} bytes, and it has {size}")]
    CutShort { part: &'static str, needed: usize, size: usize },
    #[error("it is not {0}: it lacks Jailhouse's signature")]
    Signature(Kind),
    #[error("it is an ELF file, not {0}. Convert it with `objcopy -O binary`")]
    Elf(Kind),
    #[error("it is {found}, and {wanted} belongs here")]
    Swapped { found: Kind, wanted: Kind },
    #[error("its revision is {0}, and hedrun reads revisions 10, 12, 13 and 14")]
    Revision(u16),
    #[error("its signature does not go with its revision, {0}")]
    MixedRevision(u16),
    #[error("it is for {0}, and hedrun runs x86 cells")]
    Architecture(&'static str),
    #[error("it is cut short, or a count is wrong: its {count} {what} end at byte {end} of {size}")]
    Overrun { what: &'static str, count: u32, end: u64, size: usize },
}

impl Kind {
    fn signature(self, revision: Revision) -> &'static [u8; 6] {
        match (self, revision) {
            // The last byte is the architecture.
            (Self::Cell, Revision::R14) => b"JHCLL\0",
            (Self::System, Revision::R14) => b"JHSYS\0",
            (Self::Cell, _) => b"JHCELL",
            (Self::System, _) => b"JHSYST",
        }
    }

    pub(super) fn header(self, revision: Revision) -> [u8; 8] {
        let [a, b, c, d, e, f] = *self.signature(revision);
        [a, b, c, d, e, f, revision as u8, 0]
    }

    pub(super) fn check_header(self, bytes: &[u8]) -> Result<Revision, ConfigError> {
        let Some(header) = bytes.first_chunk::<8>() else {
            return Err(ConfigError::CutShort { part: "the header", needed: 8, size: bytes.len() });
        };
        let (found, architecture) = match *header {
            [b'J', b'H', b'C', b'E', b'L', b'L', ..] => (Self::Cell, None),
            [b'J', b'H', b'S', b'Y', b'S', b'T', ..] => (Self::System, None),
            [b'J', b'H', b'C', b'L', b'L', architecture, ..] => (Self::Cell, Some(architecture)),
            [b'J', b'H', b'S', b'Y', b'S', architecture, ..] => (Self::System, Some(architecture)),
            [0x7f, b'E', b'L', b'F', ..] => return Err(ConfigError::Elf(self)),
            _ => return Err(ConfigError::Signature(self)),
        };
        if found != self {
            return Err(ConfigError::Swapped { found, wanted: self });
        }
        match (u16::from_le_bytes([header[6], header[7]]), architecture) {
            (10, None) => Ok(Revision::R10),
            (12, None) => Ok(Revision::R12),
            (13, None) => Ok(Revision::R13),
            (14, Some(0)) => Ok(Revision::R14),
            (14, Some(1)) => Err(ConfigError::Architecture("arm")),
            (14, Some(2)) => Err(ConfigError::Architecture("arm64")),
            (14, Some(_)) => Err(ConfigError::Architecture("an unknown architecture")),
            (revision @ (10 | 12..=14), _) => Err(ConfigError::MixedRevision(revision)),
            (revision, _) => Err(ConfigError::Revision(revision)),
        }
    }
}

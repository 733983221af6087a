//! Typed items: a capability range and how to transfer it.

use std::fmt;

use super::Crd;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item {
    pub crd: Crd,
    pub flags: ItemFlags,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    Translate,
    Delegate,
    TranslateOrDelegate,
    Nothing,
}

/// The second word of a typed item, and the flags of the `delegate` hypercall.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ItemFlags(pub u64);

impl ItemFlags {
    pub const DELEGATE: u64 = 1;
    pub const NOT_HOST: u64 = 1 << 8;
    // The written interface has these two the other way round.
    pub const DEVICE: u64 = 1 << 9;
    pub const GUEST: u64 = 1 << 10;
    pub const HYPERVISOR: u64 = 1 << 11;
    pub const GENODE_DEVICE: u64 = 1 << 8;
    pub const GENODE_GUEST: u64 = 1 << 9;

    pub fn transfer(self) -> Transfer {
        use Transfer::*;
        [Translate, Delegate, TranslateOrDelegate, Nothing][self.0 as usize & 3]
    }

    pub fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }

    pub fn hotspot(self) -> u64 {
        self.0 >> 12
    }

    pub fn without_hotspot(self) -> Self {
        Self(self.0 & 0xfff)
    }
}

impl fmt::Display for ItemFlags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.transfer() {
            Transfer::Translate => "translate",
            Transfer::Delegate => "delegate",
            Transfer::TranslateOrDelegate => "translate-or-delegate",
            Transfer::Nothing => "nothing",
        })?;
        let names = [
            (Self::NOT_HOST, "not-host"),
            (Self::DEVICE, "device"),
            (Self::GUEST, "guest"),
            (Self::HYPERVISOR, "hypervisor"),
        ];
        for (_, name) in names.iter().filter(|(flag, _)| self.has(*flag)) {
            write!(f, "|{name}")?;
        }
        match self.hotspot() {
            0 => Ok(()),
            hotspot => write!(f, "|hotspot {hotspot:#x}"),
        }
    }
}

//! The three kinds of address. A type says which space a number belongs to, and not that anything
//! is mapped there: only a look-up can tell.

use std::fmt;
use std::ops::Add;

macro_rules! address {
    ($(#[$documentation:meta])* $name:ident) => {
        $(#[$documentation])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $name(pub u64);

        /// Wraps around, as the processor's address arithmetic does.
        impl Add<u64> for $name {
            type Output = Self;

            fn add(self, offset: u64) -> Self {
                Self(self.0.wrapping_add(offset))
            }
        }

        impl fmt::LowerHex for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

address! {
    /// What a guest's own page tables translate. Intel's manual calls it a linear address.
    GuestVirtual
}

address! {
    /// A physical address as one VM sees it: a cell, the guests of a PD, or the VM that ECs run in.
    GuestPhysical
}

address! {
    /// A physical address of the machine that hedrun emulates, which is the host to its cells and
    /// vCPUs. It has nothing to do with the Linux host's addresses.
    HostPhysical
}

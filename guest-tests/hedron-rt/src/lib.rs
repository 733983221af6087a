//! Hypercalls, console and start-up code for Hedron roottasks (API 7.0).
//!
//! A roottask names its main function with [`roottask!`] and links with `roottask.ld`. The README
//! has a whole project.
//!
//! Hypercalls and port accesses are safe functions, although they can unmap or replace the
//! caller's own memory. As with `/proc/self/mem`, that is outside what Rust's types can guard.

#![no_std]
#![allow(unsafe_code)]

mod abi;
pub mod console;
mod crd;
pub mod hip;
pub mod hypercall;
pub mod port;
pub mod start;
#[doc(hidden)]
pub mod testing;
mod utcb;
pub mod vcpu;
mod volatile;

pub use abi::{EcFlags, Error, Mtd, PAGE_SIZE, Qpd, Result, Sel, USER_END, event};
pub use crd::{Crd, Item, Kind, Rights, Transfer};
pub use start::{exit, hip, root_utcb};
pub use utcb::{EventState, Utcb};
pub use volatile::Volatile;

/// Declares a set of bits that combine with `|`. Bits without a name stay expressible.
macro_rules! bit_set {
    ($(#[$doc:meta])* $name:ident { $($(#[$bit_doc:meta])* $bit:ident = $value:expr,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(transparent)]
        pub struct $name(pub u64);

        impl $name {
            $($(#[$bit_doc])* pub const $bit: Self = Self($value);)*
        }

        impl core::ops::BitOr for $name {
            type Output = Self;

            fn bitor(self, other: Self) -> Self {
                Self(self.0 | other.0)
            }
        }
    };
}
use bit_set;

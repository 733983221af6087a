//! The parts of traces and reports that do not depend on the kind of guest.

mod symbols;
pub mod trace;

pub use symbols::Symbols;

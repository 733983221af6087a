//! Translates a block of guest code to host code.
//!
//! Most instructions run as themselves, with their registers renamed and their memory operand
//! replaced by a host address from the TLB. Whatever is not plain leaves to the interpreter before it
//! has had any effect, so faults, VM exits and devices have their rules in one place.

pub mod abi;
mod assembler;
mod block;
mod branches;
mod builder;
mod direct;
pub mod exits;
mod memory;
mod stack;
mod strings;
mod system;

pub use assembler::Jump;
pub use block::{Entries, MAX_BLOCK_CODE, MAX_BLOCK_SOURCE, Source, SourcePage, Translator};

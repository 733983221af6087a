//! The guests that hedrun carries: its demo and its test suite.
//!
//! Each is the image of a roottask for Hedron API 7.0, with debug information.

mod case;

pub use case::{Case, Module};

macro_rules! guest {
    ($name:literal) => {
        include_bytes!(concat!(env!("OUT_DIR"), "/", $name, ".elf"))
    };
}

/// Two PDs talk through a portal, and one hypercall is refused. Exits with 0.
pub static DEMO: &[u8] = guest!("demo");

/// Prints `hello: world` and exits with 0.
pub static HELLO: &[u8] = guest!("hello");

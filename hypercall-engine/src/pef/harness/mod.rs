//! What the tests and the fuzzer share: a small machine, and a hypervisor that acts at random.

pub mod game;
pub mod world;

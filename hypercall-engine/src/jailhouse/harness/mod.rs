//! What the tests and the fuzzer share: fake hardware, and cells that act at random.

pub mod machine;
pub mod random_cells;
mod random_config;

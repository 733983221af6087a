//! Tests against stand-ins for Linux. The guest tests in the rig use the real thing.

mod function;
mod mirror;

use proptest::test_runner::{Config, RngSeed};

use super::*;

fn address() -> HostAddress {
    "03:00.0".parse().unwrap()
}

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(35), failure_persistence: None, ..Config::default() }
}

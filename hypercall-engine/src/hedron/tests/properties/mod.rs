//! What holds for any sequence of calls. `PROPTEST_CASES=N` runs more sequences.

mod dialects;
mod models;
mod random_guest;

use proptest::test_runner::{Config, RngSeed, TestRunner};

fn seeded_runner(cases: u32) -> TestRunner {
    let defaults = Config::default();
    let cases = if std::env::var_os("PROPTEST_CASES").is_some() { defaults.cases } else { cases };
    let rng_seed = RngSeed::Fixed(7000);
    TestRunner::new(Config { cases, rng_seed, failure_persistence: None, ..defaults })
}

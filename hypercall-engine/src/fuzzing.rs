//! The engines' fuzz targets.

pub use crate::hedron::harness::boot_in_each_dialect;
use crate::rng::Rng;
use crate::{hedron, jailhouse, pef};

pub struct Target {
    pub name: &'static str,
    /// Panics if the input breaks an invariant.
    pub check: fn(&[u8]),
    /// Inputs that get past magic numbers and structure.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: &[Target] = &[
    Target {
        name: "hedron",
        check: hedron::harness::random_guest::fuzz,
        seeds: random_inputs::<8192>,
    },
    Target {
        name: "dialects",
        check: hedron::harness::dialect_guest::fuzz,
        seeds: random_inputs::<8192>,
    },
    Target {
        name: "jailhouse",
        check: jailhouse::harness::random_cells::fuzz,
        seeds: random_inputs::<4096>,
    },
    Target { name: "ultravisor", check: pef::harness::game::fuzz, seeds: random_inputs::<1024> },
    Target { name: "esm", check: pef::esm::fuzzing::check, seeds: pef::esm::fuzzing::seeds },
];

fn random_inputs<const LONGEST: usize>() -> Vec<Vec<u8>> {
    (1..=16).map(|seed| Rng::random_input(seed as u64, LONGEST / 16 * seed)).collect()
}

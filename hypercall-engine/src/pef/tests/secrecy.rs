//! The game between a secure VM and a hypervisor that acts at random.

use crate::pef::harness::game::play;
use crate::rng::Rng;

#[test]
fn no_hypervisor_sees_a_secret_or_changes_a_private_page() {
    const RUNS: u64 = 40;
    let secrets_read_back: usize = (0..RUNS).map(|seed| play(&Rng::random_input(seed, 800))).sum();
    assert!(secrets_read_back as u64 > 2 * RUNS, "the guests died too soon: {secrets_read_back}");
}

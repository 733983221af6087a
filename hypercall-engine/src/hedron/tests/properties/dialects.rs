//! The random guest of each dialect.

use std::collections::BTreeSet;

use crate::hedron::Api;
use crate::hedron::harness::dialect_guest::play;
use crate::rng::Rng;

#[test]
fn no_guest_breaks_an_invariant_in_any_dialect() {
    let mut succeeded = BTreeSet::new();
    for (&api, seed) in Api::ALL.iter().flat_map(|api| (0..3).map(move |seed| (api, seed))) {
        succeeded.extend(play(api, &mut Rng::from_input(&Rng::random_input(seed, 60_000))));
    }
    for name in ["assign_gsi", "ec_ctrl_help", "ec_ctrl_yield", "vcpu_ctrl_run", "kp_ctrl_map"] {
        assert!(succeeded.contains(name), "no {name} in {succeeded:?}");
    }
}

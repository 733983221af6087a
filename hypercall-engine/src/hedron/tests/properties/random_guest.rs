//! The random guest of API 7.0. Each step has a seed, so a failing sequence shrinks by losing steps.

use std::cell::RefCell;
use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;

use super::seeded_runner;
use crate::hedron::harness::random_guest::Game;
use crate::hedron::tests::prelude::*;
use crate::rng::Rng;

/// How often each kind of record came up, and hypercalls by status.
type Tally = BTreeMap<String, u64>;

fn tally(records: &[Record], tally: &mut Tally) {
    for record in records {
        let key = match record {
            Record::Hypercall(done) => done.status().name(),
            Record::Sent { request: Request::Call { .. }, .. } => "call",
            Record::Sent { request: Request::Event(Event::VmExit(exit)), .. } => {
                if exit.length == 0 { "other exit" } else { "exit" }
            }
            Record::Sent { request: Request::Event(_), .. } => "event",
            Record::Blocked { .. } => "wait",
            Record::Killed { .. } => "death",
            _ => continue,
        };
        *tally.entry(key.into()).or_default() += 1;
    }
}

fn run_guests(room: u64) -> Tally {
    let total = RefCell::new(Tally::new());
    let check = |seeds: Vec<u64>| {
        let mut game = Game::new(room);
        seeds.into_iter().for_each(|seed| game.play(1, &mut Rng::seeded(seed)));
        tally(&game.finish(), &mut total.borrow_mut());
        Ok(())
    };
    seeded_runner(24).run(&vec(any::<u64>().no_shrink(), 0..400), check).unwrap();
    total.into_inner()
}

#[test]
fn no_guest_breaks_an_invariant_or_leaks_kernel_memory() {
    let tally = run_guests(256 << 20);
    let is_status = |key: &str| key.starts_with(char::is_uppercase);
    let hypercalls: u64 = tally.iter().filter(|(key, _)| is_status(key)).map(|(_, n)| n).sum();
    assert!(tally["SUCCESS"] * 4 > hypercalls * 3, "too few calls succeed: {tally:?}");
    for key in ["call", "event", "exit", "wait", "death", "TIMEOUT", "BAD_CAP", "BAD_PAR"] {
        assert!(tally.get(key).is_some_and(|count| *count >= 10), "too little {key}: {tally:?}");
    }
}

#[test]
fn nor_does_one_that_runs_out_of_kernel_memory() {
    let tally = run_guests(24_000);
    assert!(tally.get("OOM").is_some_and(|count| *count >= 50), "too little OOM: {tally:?}");
}

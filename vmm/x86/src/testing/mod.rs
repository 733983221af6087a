//! Random programs that the fast path, the interpreter and the host's processor must agree on.
//!
//! The tests run them from seeds, and the fuzzer from its input.

mod against_host;
mod against_interpreter;
#[cfg(test)]
mod cached_code;
mod instructions;
mod machine;
#[cfg(test)]
mod paging;
#[cfg(test)]
mod rules;

use hypercall_engine::rng::Rng;

/// Panics if two ways of executing differ.
pub fn fuzz(input: &[u8]) {
    let mut rng = Rng::from_input(input);
    if rng.one_in(4) {
        against_host::check(&mut rng)
    } else {
        against_interpreter::check(&mut rng)
    };
}

pub fn seeds() -> Vec<Vec<u8>> {
    (1..=32).map(|seed| Rng::random_input(seed, 64 * seed as usize)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `HEDRUN_TEST_SEEDS=FIRST..END` chooses others. Most programs must get as far as a comparison.
    fn for_seeds(count: u64, check: fn(&mut Rng<'_>) -> bool) {
        let chosen = std::env::var("HEDRUN_TEST_SEEDS").ok().map(|text| {
            let (first, end) = text.split_once("..").expect("the seeds are FIRST..END");
            first.parse().unwrap()..end.parse().unwrap()
        });
        let seeds = chosen.unwrap_or(0..count);
        let mut failed = Vec::new();
        let compared = seeds.clone().filter(|seed| {
            let outcome = std::panic::catch_unwind(|| check(&mut Rng::seeded(*seed)));
            outcome.inspect_err(|_| failed.push(*seed)).unwrap_or(true)
        });
        let compared = compared.count();
        assert!(failed.is_empty(), "these seeds have failed: {failed:?}");
        assert!(compared > seeds.count() * 3 / 4);
    }

    #[test]
    fn translated_code_does_what_the_interpreter_does() {
        for_seeds(600, against_interpreter::check);
    }

    #[test]
    fn ring_3_does_what_the_processor_does() {
        for_seeds(300, against_host::check);
    }
}

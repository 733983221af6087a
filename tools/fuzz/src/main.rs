//! Runs the fuzz target that `HEDRUN_FUZZ_TARGET` names, or without that lists the targets.
//!
//! Built by cargo-fuzz, it takes libFuzzer's arguments, and first writes the target's seeds into the
//! directory `HEDRUN_FUZZ_SEEDS`, if set. Built by cargo, it replays the files that it is given.

#![cfg_attr(fuzzing, no_main)]

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs, process};

use hypercall_engine::fuzzing::Target;

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let Some(name) = env::var_os("HEDRUN_FUZZ_TARGET") else {
        targets().for_each(|target| println!("{}", target.name));
        process::exit(0);
    };
    let Some(target) = targets().find(|target| name == target.name) else {
        eprintln!("there is no fuzz target {name:?}");
        process::exit(2);
    };
    if let Some(directory) = env::var_os("HEDRUN_FUZZ_SEEDS") {
        for (index, seed) in (target.seeds)().iter().enumerate() {
            let path = Path::new(&directory).join(format!("seed-{index}"));
            fs::write(path, seed).expect("cannot write a seed");
        }
    }
    target
});

fn targets() -> impl Iterator<Item = &'static Target> {
    hypercall_engine::fuzzing::TARGETS.iter().chain(hedrun::fuzzing::TARGETS)
}

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(init: LazyLock::force(&TARGET), |input: &[u8]| (TARGET.check)(input));

#[cfg(not(fuzzing))]
fn main() -> std::io::Result<()> {
    let check = TARGET.check;
    env::args_os().skip(1).try_for_each(|path| fs::read(path).map(|input| check(&input)))
}

#[test]
fn every_target_passes_its_seeds() {
    for target in targets() {
        let seeds = (target.seeds)();
        assert!(!seeds.is_empty(), "{} has no seed", target.name);
        seeds.iter().for_each(|seed| (target.check)(seed));
        (target.check)(&[]);
    }
}

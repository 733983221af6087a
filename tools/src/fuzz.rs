//! `cargo xtask fuzz`: builds the package `hedrun-fuzz` with cargo-fuzz, and runs its targets in turn.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, value_parser};
use xtask::cargo::{self, cargo};
use xtask::command::CommandExt;
use xtask::packages;

const CARGO_FUZZ: &str = "cargo-fuzz@0.13.2";
const BINARY: &str = "hedrun-fuzz";
const TRIPLE: &str = "x86_64-unknown-linux-gnu";
/// An input that takes longer, or more memory, is a find.
const LIMITS: [&str; 2] = ["-timeout=10", "-rss_limit_mb=2048"];

#[derive(Args)]
pub struct Options {
    /// The default is all of them
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,
    /// How long each target runs
    #[arg(long, value_name = "N", default_value_t = 300, value_parser = value_parser!(i32).range(1..))]
    seconds: i32,
}

/// Returns 1 after a find.
pub fn run(options: Options) -> Result<u8> {
    let directory = cargo::target_directory()?.join("fuzz");
    let fuzzer = build(&directory)?;
    let known = Command::new(&fuzzer).env_remove("HEDRUN_FUZZ_TARGET").read_text()?;
    let known: Vec<_> = known.lines().map(String::from).collect();
    ensure!(!known.is_empty(), "{BINARY} lists no target");
    if let Some(unknown) = options.targets.iter().find(|target| !known.contains(target)) {
        bail!("there is no fuzz target `{unknown}`. They are: {}", known.join(", "));
    }
    let mut all_passed = true;
    for target in if options.targets.is_empty() { &known } else { &options.targets } {
        all_passed &= fuzz(&fuzzer, target, options.seconds, &directory.join("runs").join(target))?;
    }
    Ok(if all_passed { 0 } else { 1 })
}

fn build(directory: &Path) -> Result<PathBuf> {
    if !Command::new("c++").arg("--version").succeeds() {
        packages::install(&["g++"])?;
    }
    let cargo_fuzz = directory.join("bin/cargo-fuzz");
    if !cargo_fuzz.exists() {
        cargo(&["install", CARGO_FUZZ, "--locked", "--debug", "--root"]).arg(directory).run()?;
    }
    // Sanitizers need a nightly compiler, and have little to find in safe code.
    Command::new(cargo_fuzz)
        .args(["build", BINARY, "--sanitizer=none", "--release", "--debug-assertions"])
        .args(["--fuzz-dir=tools/fuzz", "--codegen-units=16", "--target", TRIPLE, "--target-dir"])
        .arg(directory.join("build"))
        .current_dir(cargo::workspace_root())
        .run()?;
    Ok(directory.join("build").join(TRIPLE).join("release").join(BINARY))
}

/// False after a find. The corpus stays, so that the next run goes on from there.
fn fuzz(fuzzer: &Path, target: &str, seconds: i32, directory: &Path) -> Result<bool> {
    let (corpus, log_path) = (directory.join("corpus"), directory.join("log"));
    let log = fs::create_dir_all(&corpus).and_then(|()| File::create(&log_path));
    let log = log.with_context(|| format!("cannot write in {}", directory.display()))?;
    eprintln!("xtask: fuzzing {target} for {seconds} s");
    let status = Command::new(fuzzer)
        .env("HEDRUN_FUZZ_TARGET", target)
        .env("HEDRUN_FUZZ_SEEDS", &corpus)
        .args(LIMITS)
        .arg(format!("-max_total_time={seconds}"))
        .arg(format!("-artifact_prefix={}/", directory.display()))
        .arg(&corpus)
        .stderr(log)
        .status()
        .with_context(|| format!("cannot start {}", fuzzer.display()))?;
    let log = String::from_utf8_lossy(&fs::read(&log_path)?).into_owned();
    if status.success() {
        let (runs, edges) = figures(&log).with_context(|| format!("{target} did not finish"))?;
        println!("{target}: no find in {runs} runs, which covered {edges} edges");
    } else {
        let progress = log.lines().rfind(|line| line.starts_with('#')).unwrap_or_default();
        let report = log.lines().skip_while(|line| *line != progress && !progress.is_empty());
        report.filter(|line| !line.starts_with("Base64")).for_each(|line| eprintln!("{line}"));
        println!("{target}: FAILED ({status}). The log is {}", log_path.display());
    }
    Ok(status.success())
}

/// From libFuzzer's line `#RUNS DONE cov: EDGES ...`.
fn figures(log: &str) -> Option<(&str, &str)> {
    log.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [runs, "DONE", "cov:", edges, ..] => Some((runs.strip_prefix('#')?, edges)),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_finished_run_has_figures() {
        let log = "#9\tNEW    cov: 5 ft: 6\n#512\tDONE   cov: 7 ft: 8 corp: 2/9b\nDone 512 runs\n";
        assert_eq!(figures(log), Some(("512", "7")));
        assert_eq!(figures(log.lines().next().unwrap()), None);
    }
}

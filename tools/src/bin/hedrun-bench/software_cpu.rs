//! hedrun's software CPU beside QEMU's.

use std::hint::black_box;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use hedrun_guests::{BENCH, EXAMPLE_VMM, compute};
use xtask::linux::{COMMAND_LINE, Linux};
use xtask::packages;

use crate::hedron::{Results, US, hedrun};
use crate::table::{Row, Samples};
use crate::{Bench, process};

const SOFT: [&str; 2] = ["--accel", "soft"];
const REPEATABLE: [(&str, &[&str]); 3] = [
    ("hedrun", &[]),
    ("deterministic", &["--deterministic"]),
    ("recorded", &["--record", "recording"]),
];
const QEMU: &str = "QEMU's software CPU";

/// The guest's compute loops in this process: each one's name, and its microseconds.
pub fn time_loops() -> [(&'static str, f64); 2] {
    let median = |operations: u64, work: &dyn Fn(u64)| {
        let time = |_| {
            let start = Instant::now();
            work(operations);
            start.elapsed().as_secs_f64() * 1e6 / operations as f64
        };
        Samples((0..7).map(time).collect()).median()
    };
    [
        ("integer_1000", median(2000, &|n| _ = black_box(compute::integer_1000(n)))),
        ("sse_1000", median(500, &|n| _ = black_box(compute::sse_1000(n)))),
    ]
}

/// The loops touch no memory, so QEMU runs them in a process as it would in a machine.
pub fn loops(bench: &Bench) -> Result<Vec<Row>> {
    packages::require(&["qemu-user"])?;
    let guest = bench.file("bench", BENCH)?;
    let results = Results::collect(bench, |results| {
        let mut ours = hedrun(&bench.hedrun, &guest, &SOFT, "integer_1000 sse_1000");
        results.add_guest("soft", &process::measure(&mut ours, 0)?)?;
        let mut qemu = Command::new("qemu-x86_64");
        qemu.arg(std::env::current_exe()?).arg("--time-loops");
        for line in process::measure(&mut qemu, 0)?.stdout.lines() {
            let (name, time) = line.split_once(' ').context("QEMU printed no time")?;
            results.add(name, time.parse()?);
        }
        Ok(())
    })?;
    let row = |name, row| {
        Row::new(format!("{name}, `--accel soft`"), US, &results[&format!("soft {row}")])
            .floor(QEMU, &results[row])
    };
    Ok(vec![row("1000 integer steps", "integer_1000"), row("1000 SSE steps", "sse_1000")])
}

/// QEMU runs the kernel directly, with no hypervisor and no VMM below it.
pub fn linux(bench: &Bench) -> Result<Vec<Row>> {
    const MACHINE: &str = "-accel tcg -machine pc,hpet=off -cpu Skylake-Client,check=off -m 256 \
                           -nodefaults -nic none -display none -serial stdio -no-reboot";
    const TIMEOUT: &str = "600";
    let linux = Linux::prepare(bench.folder.path())?;
    let (kernel, vmm) = (linux.vmlinux()?, bench.file("vmm", EXAMPLE_VMM)?);
    let results = Results::collect(bench, |results| {
        let ours = |options: &[&str]| {
            let mut ours = Command::new(&bench.hedrun);
            ours.current_dir(&bench.folder)
                .arg("run")
                .arg(&vmm)
                .args(SOFT)
                .args(["--timeout", TIMEOUT]);
            ours.args(["--module", &format!("vmlinux {COMMAND_LINE}"), "--module", "initrd"])
                .args(options);
            ours
        };
        let mut qemu = Command::new("timeout");
        qemu.args([TIMEOUT, "qemu-system-x86_64"]).args(MACHINE.split_whitespace());
        qemu.arg("-kernel").arg(&kernel).arg("-initrd").arg(&linux.initrd);
        qemu.args(["-append", COMMAND_LINE]);
        for (name, mut command) in REPEATABLE
            .map(|(name, options)| (name, ours(options)))
            .into_iter()
            .chain([("QEMU", qemu)])
        {
            let cost = process::measure(&mut command, 0)?;
            linux.check(&cost.stdout).context(name)?;
            results.add(&format!("{name} time"), cost.cpu.as_secs_f64());
            results.add(&format!("{name} memory"), cost.peak_mib);
        }
        Ok(())
    })?;
    let row = |name, unit, what| {
        let name = format!("Linux under the example VMM, `--accel soft`, {name}");
        Row::new(name, unit, &results[&format!("hedrun {what}")])
            .floor(QEMU, &results[&format!("QEMU {what}")])
    };
    let plain = [row("CPU time", "s", "time"), row("peak memory", "MiB", "memory")];
    Ok(plain.into_iter().chain(repeatable_rows("Linux under the example VMM", &results)).collect())
}

/// The guest's own clock cannot tell what a deterministic run costs.
pub fn repeatable(bench: &Bench) -> Result<Vec<Row>> {
    let guest = bench.file("bench", BENCH)?;
    let results = Results::collect(bench, |results| {
        for (name, options) in REPEATABLE {
            let options = [&SOFT, options].concat();
            let mut command = hedrun(&bench.hedrun, &guest, &options, "count=1000000 hypercalls");
            let cost = process::measure(command.current_dir(&bench.folder), 0)?;
            results.add(&format!("{name} time"), cost.cpu.as_secs_f64());
        }
        Ok(())
    })?;
    Ok(repeatable_rows("A million hypercalls", &results).into())
}

fn repeatable_rows(work: &str, results: &Results) -> [Row; 2] {
    let time = |name| &results[&format!("{name} time")];
    [
        Row::new(format!("{work}, `--deterministic`, CPU time"), "s", time("deterministic"))
            .floor("`--accel soft`", time("hedrun")),
        Row::new(format!("{work}, `--record`, CPU time"), "s", time("recorded"))
            .floor("`--deterministic`", time("deterministic")),
    ]
}

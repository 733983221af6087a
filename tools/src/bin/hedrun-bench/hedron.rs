//! The rows for Hedron roottasks.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use hedrun_guests::{BENCH, HELLO};

use crate::process::{self, Cost};
use crate::table::{Row, Samples};
use crate::{Bench, bare, software_cpu};

pub const US: &str = "µs";
const ON_KVM: &[&str] = &["--accel", "kvm"];
const HYPERCALLS: [(&str, &str); 8] = [
    ("null_hypercall", "Null hypercall"),
    ("sm_up_down", "Semaphore up and down"),
    ("call_same_pd", "Call and reply in one PD"),
    ("call_cross_pd", "Call and reply across PDs"),
    ("sm_ping_pong", "Semaphore ping-pong"),
    ("exception", "Exception"),
    ("page_fault", "Page fault with delegation"),
    ("delegate_revoke", "Delegate and revoke a page"),
];

/// Samples by name. Each round adds one to every name, so that all see the same load on the host.
#[derive(Default)]
pub struct Results(BTreeMap<String, Samples>);

impl Results {
    pub fn collect(bench: &Bench, mut round: impl FnMut(&mut Self) -> Result<()>) -> Result<Self> {
        let mut results = Self::default();
        (0..bench.rounds).try_for_each(|_| round(&mut results))?;
        Ok(results)
    }

    pub fn add(&mut self, name: &str, sample: f64) {
        self.0.entry(name.into()).or_default().0.push(sample);
    }

    /// Takes the guest's rows as `SETUP ROW`, in microseconds, and its memory as `SETUP memory`.
    pub fn add_guest(&mut self, setup: &str, cost: &Cost) -> Result<()> {
        let pairs = cost.stdout.lines().filter_map(|line| line.trim().split_once(": "));
        let ticks: BTreeMap<_, f64> =
            pairs.filter_map(|(row, n)| Some((row, n.parse().ok()?))).collect();
        let khz = ticks.get("tsc_khz").context("the guest printed no TSC rate")?;
        for (row, ticks) in &ticks {
            self.add(&format!("{setup} {row}"), ticks * 1000.0 / khz);
        }
        self.add(&format!("{setup} memory"), cost.peak_mib);
        Ok(())
    }

    fn add_process(&mut self, name: &str, cost: &Cost) {
        self.add(&format!("{name} time"), cost.wall.as_secs_f64() * 1000.0);
        self.add(&format!("{name} memory"), cost.peak_mib);
    }

    fn real(&self, row: &str) -> Option<&Samples> {
        self.0.get(&format!("real {row}"))
    }
}

impl std::ops::Index<&str> for Results {
    type Output = Samples;

    fn index(&self, name: &str) -> &Samples {
        static NO_ROUNDS: Samples = Samples(Vec::new());
        if self.0.is_empty() {
            return &NO_ROUNDS;
        }
        self.0.get(name).unwrap_or_else(|| panic!("`{name}` was not measured"))
    }
}

pub fn hedrun(program: &Path, guest: &Path, options: &[&str], rows: &str) -> Command {
    let mut command = Command::new(program);
    command.arg("run").arg(guest).args(options).arg("--").args(rows.split_whitespace());
    command
}

impl Bench {
    fn rows(&self, options: &[&str], rows: &str) -> Result<Cost> {
        process::measure(&mut hedrun(&self.hedrun, &self.file("bench", BENCH)?, options, rows), 0)
    }

    fn rows_on_one_core(&self, options: &[&str], rows: &str) -> Result<Cost> {
        let inner = hedrun(&self.hedrun, &self.file("bench", BENCH)?, options, rows);
        let mut pinned = Command::new("taskset");
        pinned.args(["-c", "0"]).arg(inner.get_program()).args(inner.get_args());
        process::measure(&mut pinned, 0)
    }

    /// None without `--kernel`.
    fn on_real_kernel(&self, guest: &[u8], rows: &str) -> Result<Option<Cost>> {
        const MACHINE: &str = "120 qemu-system-x86_64 -accel tcg -machine q35 -m 1024 \
            -cpu max,vendor=GenuineIntel -nic none -display none -vga none -monitor none -no-reboot \
            -serial stdio -device isa-debug-exit,iobase=0xf4,iosize=1 -device edu -append novga";
        let Some(kernel) = &self.kernel else { return Ok(None) };
        let module = format!("{} {rows}", self.file("real", guest)?.display());
        let mut qemu = Command::new("timeout");
        qemu.args(MACHINE.split_whitespace()).arg("-kernel").arg(kernel).args(["-initrd", &module]);
        // QEMU turns the guest's 0 into 1.
        process::measure(&mut qemu, 1).map(Some)
    }

    fn add_real(&self, results: &mut Results, rows: &str) -> Result<()> {
        self.on_real_kernel(BENCH, rows)?.map_or(Ok(()), |cost| results.add_guest("real", &cost))
    }
}

pub fn start(bench: &Bench) -> Result<Vec<Row>> {
    let (hello, idler) = (bench.file("hello", HELLO)?, bench.file("bench", BENCH)?);
    let results = Results::collect(bench, |results| {
        for _ in 0..5 {
            let cost = process::measure(&mut hedrun(&bench.hedrun, &hello, &[], ""), 0)?;
            results.add_process("hedrun", &cost);
            if bench.has_kvm {
                results.add_process("bare", &process::one_trap()?);
            }
        }
        bench.on_real_kernel(HELLO, "")?.inspect(|cost| results.add_process("real", cost));
        for seconds in ["0.1", "2"] {
            let mut idle = hedrun(&bench.hedrun, &idler, &["--timeout", seconds], "idle");
            results.add(seconds, process::measure(&mut idle, 124)?.cpu.as_secs_f64() * 1000.0);
        }
        Ok(())
    })?;
    let row = |name, unit, what| {
        let row = Row::new(name, unit, &results[&format!("hedrun {what}")]);
        let row = row.real(results.real(what));
        if bench.has_kvm {
            row.floor("bare KVM program", &results[&format!("bare {what}")])
        } else {
            row
        }
    };
    Ok(vec![
        row("`hello`, start to exit", "ms", "time"),
        row("`hello`, resident memory", "MiB", "memory"),
        Row::new("CPU time of a run that idles for 2 s", "ms", &results["2"])
            .floor("for 0.1 s", &results["0.1"]),
    ])
}

/// Real Hedron is the floor here, if there is one.
fn beside_real(results: &Results, name: &str, row: &str) -> Row {
    Row::new(name, US, &results[&format!("default {row}")]).real(results.real(row))
}

pub fn hypercalls(bench: &Bench) -> Result<Vec<Row>> {
    let all = HYPERCALLS.map(|(row, _)| row).join(" ");
    let results = Results::collect(bench, |results| {
        results.add_guest("default", &bench.rows_on_one_core(&[], &all)?)?;
        results.add_guest("two", &bench.rows(&["--cpus", "2"], "null_hypercall_on_two_cpus")?)?;
        bench.add_real(results, &all)
    })?;
    let both = Row::new(
        "Null hypercall, while a second CPU makes them too",
        US,
        &results["two null_hypercall_on_two_cpus"],
    );
    let both = both.floor("alone", &results["default null_hypercall"]);
    Ok(HYPERCALLS
        .iter()
        .map(|(row, name)| beside_real(&results, name, row))
        .chain([both])
        .collect())
}

pub fn exits(bench: &Bench) -> Result<Vec<Row>> {
    let all = HYPERCALLS.map(|(row, _)| row).join(" ");
    let results = Results::collect(bench, |results| {
        results.add("bare trap", bare::trap()?);
        results.add_guest("kvm", &bench.rows(ON_KVM, &all)?)
    })?;
    let row = |(row, name)| {
        Row::new(format!("{name}, `--accel kvm`"), US, &results[&format!("kvm {row}")])
            .floor("bare trap", &results["bare trap"])
    };
    Ok(HYPERCALLS.map(row).into())
}

pub fn compute(bench: &Bench) -> Result<Vec<Row>> {
    let results = Results::collect(bench, |results| {
        software_cpu::time_loops().into_iter().for_each(|(name, time)| results.add(name, time));
        results.add_guest("one", &bench.rows(&[], "integer_1000 sse_1000")?)?;
        results.add_guest("two", &bench.rows(&["--cpus", "2"], "integer_1000_on_two_cpus")?)?;
        bench.add_real(results, "integer_1000 sse_1000")
    })?;
    let row = |name, row| {
        Row::new(name, US, &results[&format!("one {row}")])
            .floor("native", &results[row])
            .real(results.real(row))
    };
    Ok(vec![
        row("1000 integer steps", "integer_1000"),
        row("1000 SSE steps", "sse_1000"),
        Row::new(
            "1000 integer steps, shared between two CPUs",
            US,
            &results["two integer_1000_on_two_cpus"],
        )
        .floor("one CPU", &results["one integer_1000"]),
    ])
}

pub fn devices(bench: &Bench) -> Result<Vec<Row>> {
    let results = Results::collect(bench, |results| {
        results.add_guest(
            "default",
            &bench.rows_on_one_core(&["--device", "edu"], "console interrupt")?,
        )?;
        bench.add_real(results, "console interrupt")
    })?;
    Ok(vec![
        beside_real(&results, "Console output, a polled character", "console"),
        beside_real(&results, "Raise an MSI and wait for it", "interrupt"),
    ])
}

/// `auto` beside the better of the other two.
pub fn switching(bench: &Bench) -> Result<Vec<Row>> {
    const STEPS: [u64; 8] = [1, 100, 1000, 3000, 10_000, 30_000, 300_000, 3_000_000];
    let results = Results::collect(bench, |results| {
        for (steps, accel) in
            STEPS.into_iter().flat_map(|steps| ["auto", "kvm", "soft"].map(|it| (steps, it)))
        {
            let cost = bench.rows_on_one_core(
                &["--accel", accel],
                &format!("count={steps} work_between_hypercalls"),
            )?;
            results.add_guest(&format!("{accel} {steps}"), &cost)?;
        }
        Ok(())
    })?;
    let row = |steps| {
        let of = |accel| &results[&format!("{accel} {steps} work_between_hypercalls")];
        let total = |accel| of(accel).0.iter().sum::<f64>();
        let better = if total("kvm") < total("soft") { "kvm" } else { "soft" };
        Row::new(format!("{steps} integer steps and a hypercall"), US, of("auto"))
            .floor(format!("`--accel {better}`"), of(better))
    };
    Ok(STEPS.map(row).into())
}

pub fn scale(bench: &Bench) -> Result<Vec<Row>> {
    const ROWS: [(&str, &str, u64); 4] = [
        ("capabilities", "Delegate and revoke a capability", 20_000),
        ("mappings", "Delegate and revoke a page", 20_000),
        ("ECs", "Call and reply, in turn", 500),
        ("PDs", "Call and reply across PDs, in turn", 50),
    ];
    let results = Results::collect(bench, |results| {
        for (what, _, count) in ROWS {
            for count in [count, 10 * count] {
                let rows = format!("count={count} among_{}", what.to_lowercase());
                results.add_guest(&format!("{count} {what}"), &bench.rows(&[], &rows)?)?;
            }
        }
        results.add_guest("size", &bench.rows(&[], "delegate_revoke delegate_revoke_1g")?)
    })?;
    let rows = ROWS.into_iter().flat_map(|(what, name, count)| {
        let [few, many] = [count, 10 * count].map(|count| format!("{count} {what}"));
        let time = format!("among_{}", what.to_lowercase());
        [(name, US, time.as_str()), ("Resident memory", "MiB", "memory")].map(
            |(name, unit, row)| {
                Row::new(format!("{name}, among {many}"), unit, &results[&format!("{many} {row}")])
                    .floor(&few, &results[&format!("{few} {row}")])
            },
        )
    });
    let gib = Row::new("Delegate and revoke 1 GiB", US, &results["size delegate_revoke_1g"]);
    Ok(rows.chain([gib.floor("4 KiB", &results["size delegate_revoke"])]).collect())
}

pub fn traces(bench: &Bench) -> Result<Vec<Row>> {
    let without =
        Bench::build_hedrun(&bench.folder, "untraceable", &["--features", "without-tracing"])?;
    // That build has taken the usual one's place in `target`.
    Bench::build_hedrun(&bench.folder, "traceable", &[])?;
    let (guest, file) = (bench.file("bench", BENCH)?, bench.file("trace", &[])?);
    let json = ["--trace-json", file.to_str().context("the temporary folder's name is no text")?];
    let mut results = Results::collect(bench, |results| {
        let cost = process::measure(&mut hedrun(&without, &guest, &[], "null_hypercall"), 0)?;
        results.add_guest("built without", &cost)?;
        results.add_guest("off", &bench.rows(&[], "null_hypercall")?)?;
        results.add_guest("json", &bench.rows(&json, "null_hypercall")?)
    })?;
    for count in ["100000", "10000000"] {
        let cost =
            bench.rows(&["--trace-json", "/dev/null"], &format!("count={count} hypercalls"))?;
        results.add(count, cost.peak_mib);
    }
    let null = |setup| &results[&format!("{setup} null_hypercall")];
    let rows = [
        Row::new("Null hypercall, not traced", US, null("off"))
            .floor("built without tracing", null("built without")),
        Row::new("Null hypercall, `--trace-json`", US, null("json"))
            .floor("not traced", null("off")),
    ];
    let memory =
        Row::new("Resident memory after 10 million traced events", "MiB", &results["10000000"]);
    Ok(rows.into_iter().chain([memory.floor("100,000", &results["100000"])]).collect())
}

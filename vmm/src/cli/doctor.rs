//! `hedrun doctor`.

use std::fs;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hedrun_devices::vfio::{self, Candidate};
use hypercall_engine::hedron::abi::MAX_CPUS;

use super::parse_setup;
use crate::accel::Accel;
use crate::conform::{Runner, Verdict, built_in};
use crate::ending::{Ending, Finish, STATUS_ERROR};
use crate::error::{Context, Error};
use crate::hedron::{self, Module, Options};
use crate::image::Image;
use hedrun_kvm::{DEVICE, Host, reports_tsc_deadline};
use hedrun_x86::host_features;

const PATIENCE: Duration = Duration::from_secs(20);

enum Finding {
    Good(String),
    /// hedrun works, with a limit.
    Note(String),
    Problem(String),
}

pub fn execute() -> Result<u8, Error> {
    let mut findings = match Host::open() {
        Ok(host) => {
            let open = Finding::Good(format!("{DEVICE} is usable, and has all that hedrun needs"));
            let mut findings = vec![open, backend(), cpus(&host), trial_run(Accel::Kvm)];
            findings.extend(trials_on_kvm(Arc::new(host))?);
            findings
        }
        Err(error) => vec![Finding::Note(error.to_string())],
    };
    findings.extend([trial_run(Accel::Soft), vector_registers(), clock()]);
    findings.extend(host_devices());
    for finding in &findings {
        let (label, text) = match finding {
            Finding::Good(text) => ("ok", text),
            Finding::Note(text) => ("note", text),
            Finding::Problem(text) => ("problem", text),
        };
        writeln!(io::stdout(), "{label:<8}{text}").cannot("write to standard output")?;
    }
    let usable = !findings.iter().any(|finding| matches!(finding, Finding::Problem(_)));
    Ok(if usable { 0 } else { STATUS_ERROR })
}

fn backend() -> Finding {
    let is_loaded = |module: &&str| Path::new("/sys/module").join(module).exists();
    match ["kvm_pvm", "kvm_intel", "kvm_amd"].into_iter().find(is_loaded) {
        Some("kvm_pvm") => Finding::Note(
            "KVM is kvm_pvm, without hardware virtualization. Guests see the host's CPUID, XCR0 and \
             segment selectors. rdtscp returns their CPU number only if they have from two CPUs up \
             to as many as the host has cores. Cells and vCPUs run on the software CPU"
                .into(),
        ),
        Some(module) => Finding::Good(format!("KVM is {module}, with hardware virtualization")),
        None => Finding::Note("/sys/module does not tell which kind of KVM this is".into()),
    }
}

fn cpus(host: &Host) -> Finding {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let limit = host.max_vcpus().min(MAX_CPUS);
    Finding::Good(format!(
        "--cpus can be up to {limit}; {} of them run at one time",
        cores.min(limit)
    ))
}

fn vector_registers() -> Finding {
    let names = [(1, "SSE"), (2, "AVX"), (7, "AVX-512")];
    let present: Vec<_> = names
        .iter()
        .filter(|(bit, _)| host_features().xcr0 >> bit & 1 != 0)
        .map(|(_, name)| *name)
        .collect();
    Finding::Good(format!("guests can use {}", present.join(", ")))
}

fn clock() -> Finding {
    const SOURCES: &str = "/sys/devices/system/clocksource/clocksource0/available_clocksource";
    match fs::read_to_string(SOURCES) {
        Ok(sources) if sources.split_whitespace().any(|source| source == "tsc") => {
            Finding::Good("the TSC is stable, so deadlines and time slices are exact".into())
        }
        Ok(_) => Finding::Note(
            "Linux does not trust this host's TSC, so guests' deadlines may be off. If the processor \
             has an invariant TSC, boot with `tsc=reliable`"
                .into(),
        ),
        Err(error) => Finding::Note(format!("cannot tell whether the TSC is stable: {error}")),
    }
}

fn host_devices() -> Vec<Finding> {
    let describe = |Candidate { address, ids, problem }| match problem {
        None => Finding::Good(format!("--vfio {address} ({ids}) is usable")),
        Some(problem) => {
            Finding::Note(format!("--vfio {address} ({ids}) is not usable: {problem}"))
        }
    };
    let mut findings: Vec<_> = vfio::candidates().into_iter().map(describe).collect();
    if findings.is_empty() {
        let none = "no PCI device is bound to vfio-pci. `--vfio ADDRESS` tells how to bind one";
        findings.push(Finding::Note(none.into()));
    }
    findings
}

fn trial_run(accel: Accel) -> Finding {
    let (name, place) =
        if accel == Accel::Kvm { ("kvm", "KVM") } else { ("soft", "the software CPU") };
    let started = Instant::now();
    match run_demo(accel) {
        Ok((Ending::Exit(0), 1..)) => Finding::Good(format!(
            "the demo roottask ran in {} ms on {place}",
            started.elapsed().as_millis()
        )),
        Ok((ending, _)) => Finding::Problem(format!(
            "the demo roottask ended with status {}. Please report this, with the output of \
             `hedrun demo --accel {name} --trace`",
            ending.status()
        )),
        Err(error) => Finding::Problem(error.to_string()),
    }
}

/// Cases of the built-in suite, for what differs between hosts.
fn trials_on_kvm(host: Arc<Host>) -> Result<Vec<Finding>, Error> {
    const OF_THREADS: [(&str, &str); 2] = [
        ("hedron/fpu", "threads keep their vector registers"),
        ("hedron/smp_revocation", "a revoked page is gone from all CPUs"),
    ];
    const WITH_VIRTUALIZATION: [(&str, &str); 2] = [
        ("cells/deadline_timer", "a cell's TSC-deadline timer fires"),
        ("native/vcpu_msr", "a vCPU runs with `--vcpu-exits native`"),
    ];
    let (runner, tests) =
        (Runner::new(Accel::Kvm, None, PATIENCE, None, parse_setup)?, built_in::tests());
    let try_one = |(name, claim): (&str, &str)| {
        let test = tests.iter().find(|test| test.name == name).expect("the suite has this case");
        let outcome = runner.run(test);
        match (outcome.verdict, outcome.note) {
            (Verdict::Passed, None) => Finding::Good(claim.into()),
            (Verdict::Passed, Some(note)) => Finding::Note(note),
            (
                Verdict::Failed { reason, .. }
                | Verdict::Skipped(reason)
                | Verdict::Unavailable(reason),
                _,
            ) => Finding::Problem(format!(
                "the test that {claim} has failed: {reason}. Please report this, with the output \
                     of `hedrun conform {name}`"
            )),
        }
    };
    let mut findings: Vec<_> = OF_THREADS.map(try_one).into();
    if host.has_virtualization() {
        findings.extend(WITH_VIRTUALIZATION.map(try_one));
        match reports_tsc_deadline(&host) {
            Ok(true) => {}
            Ok(false) => findings.push(Finding::Note(
                "KVM drops writes to the TSC deadline, so guests with that timer run on the software CPU"
                    .into(),
            )),
            Err(error) => findings.push(Finding::Problem(error.to_string())),
        }
    }
    Ok(findings)
}

/// Also returns how many bytes it printed. They fit into the pipe.
fn run_demo(accel: Accel) -> Result<(Ending, usize), Error> {
    let (mut reader, writer) = io::pipe().cannot("create a pipe")?;
    let image = Image::from_bytes("demo", hedrun_guests::DEMO.into());
    let roottask = Module { image, command_line: "demo".into() };
    let options = Options {
        accel,
        timeout: Some(PATIENCE),
        ..Options::new(roottask, OwnedFd::from(writer).into())
    };
    let ending = hedron::run(options, Finish::new()?)?;
    Ok((ending, reader.read(&mut [0; 64]).cannot("read the demo's output")?))
}

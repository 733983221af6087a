//! `hedrun doctor`.

use std::fs;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::{Duration, Instant};

use hedrun_devices::vfio::{self, Candidate};
use hypercall_engine::hedron::abi::MAX_CPUS;

use crate::accel::Accel;
use crate::ending::{Ending, Finish, STATUS_ERROR};
use crate::error::{Context, Error};
use crate::hedron::{self, Module, Options};
use crate::image::Image;
use hedrun_kvm::{DEVICE, Host};
use hedrun_x86::host_features;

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
            vec![open, backend(), cpus(&host), trial_run(Accel::Kvm)]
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
             to as many as the host has cores"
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

/// Also returns how many bytes it printed. They fit into the pipe.
fn run_demo(accel: Accel) -> Result<(Ending, usize), Error> {
    let (mut reader, writer) = io::pipe().cannot("create a pipe")?;
    let image = Image::from_bytes("demo", hedrun_guests::DEMO.into());
    let roottask = Module { image, command_line: "demo".into() };
    let options = Options {
        accel,
        timeout: Some(Duration::from_secs(20)),
        ..Options::new(roottask, OwnedFd::from(writer).into())
    };
    let ending = hedron::run(options, Finish::new()?)?;
    Ok((ending, reader.read(&mut [0; 64]).cannot("read the demo's output")?))
}

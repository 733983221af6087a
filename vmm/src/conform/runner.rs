//! Runs tests, several at a time.

use std::ffi::OsString;
use std::path::{self, Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

use hedrun_devices::vfio;
use hedrun_kvm::{Host, Vm};

use super::judge::{Subject, judge};
use super::{Against, Files, Guest, Outcome, ParseSetup, Setup, Test, Verdict, process, seeds};
use crate::accel::Accel;
use crate::error::{Context, Error};
use crate::message::Printable;
use crate::signals::Termination;

/// How long hedrun gets after its own timeout, to say what the guest was doing.
const TIME_TO_REPORT: Duration = Duration::from_secs(10);

/// How hedrun runs each x86 test.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repetition {
    Free,
    Deterministic,
    /// Once for each seed from 1 to this, until it fails.
    Seeds(u64),
}

pub struct Runner {
    pub repetition: Repetition,
    against: Option<Against>,
    timeout: Duration,
    traces: Option<PathBuf>,
    parse_setup: ParseSetup,
    termination: &'static Termination,
    /// None if the software CPU runs the tests. The error says why the KVM that was asked for cannot.
    kvm: Result<Option<Arc<Host>>, String>,
}

impl Runner {
    pub fn new(
        accel: Accel,
        against: Option<Against>,
        timeout: Duration,
        traces: Option<PathBuf>,
        parse_setup: ParseSetup,
    ) -> Result<Self, Error> {
        let termination = Termination::catch().cannot("catch Ctrl-C")?;
        let open = || {
            let host = Arc::new(Host::open()?);
            Vm::new(Arc::clone(&host))?;
            Ok(host)
        };
        let kvm = if against.is_some() { Ok(None) } else { accel.choose(open) };
        let kvm = kvm.map_err(|error| error.to_string());
        Ok(Self {
            repetition: Repetition::Free,
            against,
            timeout,
            traces,
            parse_setup,
            termination,
            kvm,
        })
    }

    pub fn interrupting_signal(&self) -> Option<i32> {
        Some(self.termination.signal()).filter(|signal| *signal != 0)
    }

    /// `report` gets each test's index and outcome. After its first error no test is started.
    pub fn run_all(
        &self,
        tests: &[&Test],
        jobs: usize,
        mut report: impl FnMut(usize, Outcome) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let next = &AtomicUsize::new(0);
        thread::scope(|scope| {
            let (sender, outcomes) = mpsc::channel();
            for _ in 0..jobs.min(tests.len()) {
                let sender = sender.clone();
                let work = move || {
                    loop {
                        let index = next.fetch_add(1, Relaxed);
                        let Some(test) = tests.get(index) else { break };
                        if sender.send((index, self.run(test))).is_err() {
                            break;
                        }
                    }
                };
                thread::Builder::new().spawn_scoped(scope, work).cannot("start a job")?;
            }
            drop(sender);
            outcomes.into_iter().try_for_each(|(index, outcome)| report(index, outcome))
        })
    }

    pub fn run(&self, test: &Test) -> Outcome {
        let started = Instant::now();
        let outcome = self.try_seeds(test).unwrap_or_else(|error| {
            Verdict::Failed { reason: error.to_string(), details: String::new() }.into()
        });
        Outcome { time: started.elapsed(), ..outcome }
    }

    fn try_seeds(&self, test: &Test) -> Result<Outcome, Error> {
        let count = match self.repetition {
            _ if matches!(test.guest, Guest::Other { is_x86: false, .. }) => {
                return self.try_run(test, &[]);
            }
            Repetition::Free => return self.try_run(test, &[]),
            Repetition::Deterministic => return self.try_run(test, &seeds::options(0)[..1]),
            Repetition::Seeds(count) => count,
        };
        let mut seed = 0;
        loop {
            seed += 1;
            let mut outcome = self.try_run(test, &seeds::options(seed))?;
            if let Verdict::Failed { reason, details } = &mut outcome.verdict {
                *reason = format!("with seed {seed}, {reason}");
                if let Files::In(directory) = &test.files {
                    let command = hedrun(&test.guest, seeds::options(seed).into_iter(), directory)
                        .cannot("find hedrun's own file")?;
                    let line = seeds::command_line(command.get_args().map(OsString::from));
                    *details += &format!("\nTo repeat it, in {}:\n  {line}", directory.display());
                }
            }
            if seed == count || !matches!(outcome.verdict, Verdict::Passed) {
                return Ok(outcome);
            }
        }
    }

    fn try_run(&self, test: &Test, repeating: &[OsString]) -> Result<Outcome, Error> {
        let setup = match &test.guest {
            Guest::Roottask { words, .. } => Some((self.parse_setup)(words).map_err(Error::Usage)?),
            Guest::Other { .. } => None,
        };
        if let Some(reason) = self.reason_to_skip(test, setup.as_ref()) {
            return Ok(Verdict::Skipped(reason).into());
        }
        if let Some(reason) = self.missing_in_kvm(test, setup.as_ref()) {
            return Ok(Verdict::Unavailable(reason).into());
        }
        let scratch;
        let directory = match &test.files {
            Files::In(directory) => directory,
            Files::Carried(files) => {
                scratch = tempfile::tempdir().cannot("create a temporary directory")?;
                for (name, bytes) in files {
                    fs::write(scratch.path().join(name), bytes).cannot("write a temporary file")?;
                }
                scratch.path()
            }
        };
        let directory = path::absolute(directory).cannot("find the test's directory")?;
        let (mut command, timeout, subject) = match (&self.against, &test.guest, &setup) {
            (Some(against), Guest::Roottask { file, words }, Some(setup)) => {
                (against.command(&directory, file, words, setup), self.timeout, Subject::Other)
            }
            _ => {
                let own = setup.and_then(|setup| setup.timeout);
                let seconds = self.timeout.as_secs_f64();
                let timeout = own.is_none().then(|| format!("--timeout={seconds}").into());
                let summary = test.is_native.then(|| "--trace-summary".into());
                let options = timeout
                    .into_iter()
                    .chain(summary)
                    .chain(self.trace_option(test)?)
                    .chain(repeating.iter().cloned());
                let mut command =
                    hedrun(&test.guest, options, &directory).cannot("find hedrun's own file")?;
                let kvm = self.kvm.as_ref().ok().and_then(Option::as_ref);
                command.env(Accel::VARIABLE, if kvm.is_some() { "kvm" } else { "soft" });
                let on_pvm = kvm.is_some_and(|host| !host.has_virtualization());
                let timeout = own.unwrap_or(self.timeout) + TIME_TO_REPORT;
                (command, timeout, Subject::Hedrun { has_kvm: kvm.is_some(), on_pvm })
            }
        };
        let ended = process::run(&mut command, timeout, || self.interrupting_signal().is_some());
        Ok(judge(test, ended.cannot("run the test")?, subject))
    }

    fn trace_option(&self, test: &Test) -> Result<Option<OsString>, Error> {
        let Some(traces) = &self.traces else { return Ok(None) };
        let prepare = || {
            let file = path::absolute(traces.join(format!("{}.jsonl", test.name)))?;
            file.parent().map_or(Ok(()), fs::create_dir_all).map(|()| file)
        };
        let file = prepare().cannot(format_args!("create {}", Printable(traces.display())))?;
        Ok(Some([OsString::from("--trace-json="), file.into()].into_iter().collect()))
    }

    /// Why the test cannot run here, if that is no fault of the host.
    fn reason_to_skip(&self, test: &Test, setup: Option<&Setup>) -> Option<String> {
        if self.interrupting_signal().is_some() {
            return Some("the run was interrupted".into());
        }
        if let Some(against) = &self.against {
            return match (setup, test.deliberate_difference) {
                (None, _) => Some("it is not a roottask".into()),
                (_, Some(reason)) => Some(format!("hedrun differs on purpose: {reason}")),
                (Some(setup), None) => against.missing_placeholder(setup),
            };
        }
        missing_device(setup?)
    }

    fn missing_in_kvm(&self, test: &Test, setup: Option<&Setup>) -> Option<String> {
        match (&test.guest, &self.kvm) {
            (Guest::Other { is_x86: false, .. }, _) | (_, Ok(None)) => None,
            (_, Err(reason)) => Some(reason.clone()),
            (_, Ok(Some(host))) => {
                let (wanted, most) = (usize::from(setup?.cpus), host.max_vcpus());
                (wanted > most).then(|| format!("it needs {wanted} CPUs, and KVM gives {most}"))
            }
        }
    }
}

fn hedrun(
    guest: &Guest,
    options: impl Iterator<Item = OsString>,
    directory: &Path,
) -> io::Result<Command> {
    let mut command = Command::new(env::current_exe()?);
    match guest {
        // A file's name may start with a dash.
        Guest::Roottask { file, words } => {
            command.arg("run").arg(format!("./{file}")).args(options).args(words)
        }
        Guest::Other { words, .. } => command.args(words).args(options),
    };
    command.current_dir(directory);
    Ok(command)
}

fn missing_device(setup: &Setup) -> Option<String> {
    setup.host_devices.iter().find_map(|address| {
        match vfio::candidates().into_iter().find(|candidate| candidate.address == *address) {
            None => Some(format!("it needs {address}, which is not bound to vfio-pci")),
            Some(candidate) => Some(format!("it needs {address}: {}", candidate.problem?)),
        }
    })
}

//! Putting a machine together, running it, and reporting on its end.

use std::iter;
use std::sync::Arc;

use hedrun_devices::memory_map;
use hedrun_kvm::Host;
use hedrun_memory::Ram;
use hedrun_x86::{SoftCpu, Writers, host_features};
use hypercall_engine::hedron::CpuId;
use parking_lot::Mutex;
use serde_json::Value;

use super::boot::{self, BootError};
use super::control::{self, Request};
use super::deterministic::{self, Duties};
use super::devices::Built;
use super::machine::Machine;
use super::options::{Exitless, Options, VcpuExits};
use super::placement::Placement;
use super::report::GuestOutput;
use super::state::{Hardware, State};
use super::user_mode::Kvm;
use super::vcpu::Vcpus;
use super::{cpu, devices, report, screen};
use crate::accel::Accel;
use crate::console::{Input, Output};
use crate::debug::control::Answer;
use crate::debug::trace;
use crate::ending::{Ending, Finish};
use crate::error::{Context, Error};
use crate::message::say;
use crate::runtime::{self, EventSources, Runtime, Servers};
use crate::screen::{LiveScreen, shows};
use crate::seccomp::confine;
use crate::size::Size;
use crate::tsc::{Calibration, Tsc};

/// Runs a roottask to its end, and reports on standard error what there is to say about that.
pub fn run(mut options: Options, finish: Arc<Finish>) -> Result<Ending, Error> {
    let Options { timeout, termination, seccomp, .. } = options;
    let (is_deterministic, has_gdb) = (options.determinism.is_some(), options.gdb.is_some());
    let own_input = options.console_input.take_if(|_| is_deterministic).map(Input::new);
    let sources =
        EventSources { console_input: options.console_input.take(), timeout, termination };
    let screenshot = options.screenshot.take();
    let until = options.until.as_deref().map(|text| String::from_utf8_lossy(text).into_owned());
    let shows_debugcon = options.debugcon.is_some();
    let servers = Servers::bind(options.gdb.as_ref(), options.control.as_deref())?;
    let backtrace = options.backtrace;
    let (machine, mut processors, live_screen) = build(options, finish)?;
    if seccomp {
        confine(servers.needs())?;
    }

    let machine = Arc::new(machine);
    let mut ending = runtime::run(&machine, servers, sources, |threads| {
        let watched = until.clone().filter(|_| !is_deterministic);
        if watched.is_some() || live_screen.is_some() {
            threads.spawn("screen", &machine, move |m| {
                screen::watch(m, watched.as_deref(), live_screen)
            })?;
        }
        if let Some(soft) = processors.pop_if(|_| is_deterministic) {
            let duties = Duties { input: own_input, until: until.clone(), has_gdb };
            return threads.spawn("cpus", &machine, move |m| deterministic::run(m, soft, duties));
        }
        (0..).zip(processors).try_for_each(|(id, soft)| {
            threads.spawn(format!("cpu{id}"), &machine, move |m| cpu::run(m, CpuId(id), soft))
        })
    })?;
    if let Some(mut state) = machine.state.try_lock() {
        state.timeline.as_mut().map_or(Ok(()), |timeline| timeline.conclude(ending))?;
        let text = state.text_screen();
        // The guest may have gone on to its end before the screen was next looked at.
        if matches!(ending, Ending::Exit(_) | Ending::Stuck | Ending::Timeout)
            && text.as_ref().zip(until).is_some_and(|(text, until)| shows(text, &until))
        {
            ending = Ending::TextSeen;
        }
        let output = GuestOutput {
            counts: state.pc().output_counts(),
            shows_debugcon,
            screen: text.map(|text| text.lines()).unwrap_or_default(),
        };
        let texts = report::ending(&state.view(), ending, output, backtrace);
        texts.iter().for_each(|text| say!("{text}"));
        trace::add_to_summary(|| state.vcpus.usages.describe(machine.tsc));
        screenshot.map_or(Ok(()), |file| file.save(state.screen()))?;
    } else if screenshot.is_some() {
        say!("warning: there is no screenshot, because a thread is stuck in a write");
    }
    Ok(ending)
}

fn build(
    mut options: Options,
    finish: Arc<Finish>,
) -> Result<(Machine, Vec<SoftCpu>, Option<LiveScreen>), Error> {
    let counted = options.determinism.is_some().then(Tsc::counting_instructions);
    if counted.is_some() {
        (options.accel, options.vcpu_exits) = (Accel::Soft, VcpuExits::Exact);
    }
    let disk_writes = options.disks.iter().map(|disk| Arc::clone(&disk.is_written)).collect();
    let calibration = Calibration::begin();
    let map = memory_map(options.memory);
    let ram = Ram::new(&map.ram).cannot(format_args!("reserve {} of RAM", Size(options.memory)))?;
    let mut loaded = boot::load(ram.clone(), &map, &options)?;

    let may_delay_output = options.until.is_none();
    let console = options.console_output.try_clone().cannot("use standard output")?;
    let console = Output::new(console, options.until.take());
    let debugcon = options.debugcon.take().map(|file| Output::new(file, None));
    let Built { pc, host_devices, framebuffer } =
        devices::build(&mut options, &console, debugcon.as_ref())?;
    let ram = Ram::of(ram.regions().chain(framebuffer)).expect("BARs lie outside RAM");
    loaded.ram = ram.clone();

    let wanted = wanted_placement(&options);
    let set_up_kvm = || {
        let layout = &loaded.layout;
        let kvm = Kvm::open(layout.first_stub_frame(), layout.page_table_frames(), options.cpus)?;
        let khz = if wanted == Placement::Kvm { kvm.make_vm(&ram)?.tsc_khz()? } else { None };
        Ok((kvm, khz))
    };
    let (kvm, khz) = options.accel.choose(set_up_kvm)?.unzip();
    let placement = match &kvm {
        // A thread cannot move if its vector registers would not fit.
        Some(kvm) if wanted == Placement::Kvm || kvm.host.xcr0() == host_features().xcr0 => wanted,
        _ => Placement::Soft,
    };
    let host = kvm.as_ref().map(|kvm| &kvm.host);
    let limit =
        1 << host.map_or(host_features().physical_address_bits, |it| it.physical_address_bits());
    if map.ram.iter().any(|range| range.end > limit) {
        return Err(BootError::BeyondPhysicalAddresses { limit: Size(limit) }.into());
    }
    let native_host = native_host(options.vcpu_exits, host);
    let processors = software_cpus(&options, &ram, placement, native_host.is_some(), counted)?;
    let vcpus = Vcpus::new(native_host);
    let tsc = counted
        .unwrap_or_else(|| Tsc::starting_now(khz.flatten().unwrap_or_else(|| calibration.khz())));
    let kernel = loaded.start_kernel(&options, tsc, &pc)?;

    let hardware = Hardware { ram: ram.clone(), pc, host_devices, tsc, disk_writes };
    let mut state = State::new(&mut options, hardware, kernel, vcpus, placement)?;
    if let (Placement::Kvm, Some(kvm)) = (placement, &kvm) {
        state.kvm = Some(kvm.make_state(&ram, state.pc())?);
    }
    let modules = iter::once(options.roottask).chain(options.modules);
    for file in options.symbols.into_iter().chain(modules.map(|module| module.image.into())) {
        state.add_symbols(file);
    }
    let console = (console, "write the guest's console to standard output");
    let debugcon = debugcon.map(|output| (output, "write the output of port 0xe9"));
    let runtime = Runtime::new(finish, iter::once(console).chain(debugcon))?;
    Ok((
        Machine { state: Mutex::new(state), runtime, ram, tsc, placement, kvm, may_delay_output },
        processors,
        options.live_screen,
    ))
}

/// None if vCPUs run in exact mode.
fn native_host(wanted: VcpuExits, host: Option<&Arc<Host>>) -> Option<Arc<Host>> {
    let lack = match host {
        _ if wanted != VcpuExits::Native => return None,
        Some(host) if host.has_virtualization() => return Some(Arc::clone(host)),
        // It would run only ring 3, and show it the host's CPUID and XCR0.
        Some(_) => "KVM with VMX or SVM, which kvm_pvm lacks",
        None => "KVM",
    };
    say!("warning: `--vcpu-exits native` needs {lack}, so vCPUs run as with `--vcpu-exits exact`");
    None
}

/// If KVM is usable.
fn wanted_placement(options: &Options) -> Placement {
    match (options.exitless, options.accel) {
        (Exitless::Always, _) => Placement::Soft,
        (Exitless::Off, _) | (_, Accel::Kvm) => Placement::Kvm,
        _ => options.switch_seed.map_or(Placement::Adaptive, Placement::Random),
    }
}

/// All are made now, because seccomp forbids new executable memory.
fn software_cpus(
    options: &Options,
    ram: &Ram,
    placement: Placement,
    has_native_guests: bool,
    counted: Option<Tsc>,
) -> Result<Vec<SoftCpu>, Error> {
    // A lone CPU knows when KVM has run a thread, and then looks at its code again.
    let has_unseen_threads = match placement {
        Placement::Soft => false,
        Placement::Kvm => true,
        Placement::Adaptive | Placement::Random(_) => options.cpus > 1,
    };
    let has_other_writers =
        has_unseen_threads || has_native_guests || !options.host_devices.is_empty();
    let writers = if has_other_writers { Writers::Untracked } else { Writers::Tracked };
    // In a deterministic run, all CPUs share one.
    let count = if counted.is_some() { 1 } else { options.cpus.into() };
    let new = |_| {
        let cpu = SoftCpu::new(ram.clone(), writers, SoftCpu::code_size_for(count));
        Ok(cpu.cannot("set up a software CPU")?.on_clock(counted.and_then(|tsc| tsc.counted)))
    };
    (0..count).map(new).collect()
}

impl runtime::Machine for Machine {
    type State = State;

    fn runtime(&self) -> &Runtime {
        &self.runtime
    }

    fn state(&self) -> &Mutex<State> {
        &self.state
    }

    fn answer(&self, request: Value) -> Answer {
        control::answer(self, Request::from_json(&request)?)
    }
}

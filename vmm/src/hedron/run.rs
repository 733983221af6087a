//! Putting a machine together, running it, and reporting on its end.

use std::iter;
use std::sync::Arc;

use hedrun_devices::memory_map;
use hedrun_memory::Ram;
use hedrun_x86::{SoftCpu, Writers, host_features};
use hypercall_engine::hedron::CpuId;
use parking_lot::Mutex;
use serde_json::Value;

use super::boot::{self, BootError};
use super::control::{self, Request};
use super::machine::Machine;
use super::options::{Exitless, Options, VcpuExits};
use super::passthrough::HostDevices;
use super::placement::Placement;
use super::state::{Hardware, State};
use super::user_mode::Kvm;
use super::vcpu::Vcpus;
use super::{cpu, devices, report};
use crate::accel::Accel;
use crate::console::Output;
use crate::debug::control::Answer;
use crate::ending::{Ending, Finish};
use crate::error::{Context, Error};
use crate::message::say;
use crate::runtime::{self, EventSources, Runtime, Servers};
use crate::seccomp::confine;
use crate::size::Size;
use crate::tsc::{Calibration, Tsc};

/// Runs a roottask to its end, and reports on standard error what there is to say about that.
pub fn run(mut options: Options, finish: Arc<Finish>) -> Result<Ending, Error> {
    let Options { timeout, termination, seccomp, .. } = options;
    let sources =
        EventSources { console_input: options.console_input.take(), timeout, termination };
    let shows_debugcon = options.debugcon.is_some();
    let servers = Servers::bind(options.gdb.as_ref(), options.control.as_deref())?;
    let (machine, processors) = build(options, finish)?;
    if seccomp {
        confine(servers.needs())?;
    }

    let machine = Arc::new(machine);
    let ending = runtime::run(&machine, servers, sources, |threads| {
        (0..).zip(processors).try_for_each(|(id, soft)| {
            threads.spawn(format!("cpu{id}"), &machine, move |m| cpu::run(m, CpuId(id), soft))
        })
    })?;
    if let Some(state) = machine.state.try_lock() {
        let texts =
            report::ending(&state.view(), ending, state.pc().output_counts(), shows_debugcon);
        texts.iter().for_each(|text| say!("{text}"));
    }
    Ok(ending)
}

fn build(mut options: Options, finish: Arc<Finish>) -> Result<(Machine, Vec<SoftCpu>), Error> {
    let calibration = Calibration::begin();
    let map = memory_map(options.memory);
    let ram = Ram::new(&map.ram).cannot(format_args!("reserve {} of RAM", Size(options.memory)))?;
    let loaded = boot::load(ram.clone(), &map, &options.roottask, &options.modules)?;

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
    if options.vcpu_exits == VcpuExits::Native && host.is_none() {
        say!("`--vcpu-exits native` needs KVM, so vCPUs run as with `--vcpu-exits exact`");
    }
    let vcpus = Vcpus::new(host.filter(|_| options.vcpu_exits == VcpuExits::Native).cloned());
    let processors = software_cpus(&options, &ram, placement, host.is_some())?;
    let tsc = Tsc::starting_now(khz.flatten().unwrap_or_else(|| calibration.khz()));
    let may_delay_output = options.until.is_none();

    let console = options.console_output.try_clone().cannot("use standard output")?;
    let console = Output::new(console, options.until.take());
    let debugcon = options.debugcon.take().map(|file| Output::new(file, None));
    let mut pc = devices::build(&options, &console, debugcon.as_ref())?;
    let host_devices = HostDevices::plug(&options.host_devices, &mut pc)?;
    let kernel = loaded.start_kernel(&options, tsc, &pc)?;

    let hardware = Hardware { ram: ram.clone(), pc, host_devices, tsc };
    let mut state = State::new(&options, hardware, kernel, vcpus, placement)?;
    if let (Placement::Kvm, Some(kvm)) = (placement, &kvm) {
        state.kvm = Some(kvm.make_state(&ram, state.pc())?);
    }
    let modules = iter::once(options.roottask).chain(options.modules);
    for (image, offset) in options.symbols.into_iter().chain(modules.map(|m| (m.image, 0))) {
        state.add_symbols(image, offset);
    }
    let console = (console, "write the guest's console to standard output");
    let debugcon = debugcon.map(|output| (output, "write the output of port 0xe9"));
    let runtime = Runtime::new(finish, iter::once(console).chain(debugcon))?;
    Ok((
        Machine { state: Mutex::new(state), runtime, ram, tsc, placement, kvm, may_delay_output },
        processors,
    ))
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
    has_kvm: bool,
) -> Result<Vec<SoftCpu>, Error> {
    // A lone CPU knows when KVM has run a thread, and then looks at its code again.
    let has_unseen_threads = match placement {
        Placement::Soft => false,
        Placement::Kvm => true,
        Placement::Adaptive | Placement::Random(_) => options.cpus > 1,
    };
    let has_native_guests = has_kvm && options.vcpu_exits == VcpuExits::Native;
    let has_other_writers =
        has_unseen_threads || has_native_guests || !options.host_devices.is_empty();
    let writers = if has_other_writers { Writers::Untracked } else { Writers::Tracked };
    let code_size = SoftCpu::code_size_for(options.cpus.into());
    let new = |_| SoftCpu::new(ram.clone(), writers, code_size).cannot("set up a software CPU");
    (0..options.cpus).map(new).collect()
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

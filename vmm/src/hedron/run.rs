//! Putting a machine together, running it, and reporting on its end.

use std::iter;
use std::sync::Arc;

use hedrun_devices::memory_map;
use hedrun_kvm::{Host, Vcpu};
use hedrun_memory::Ram;
use hedrun_x86::{SoftCpu, Writers, host_features};
use hypercall_engine::hedron::CpuId;
use parking_lot::Mutex;
use serde_json::Value;

use super::boot::{self, BootError};
use super::control::{self, Request};
use super::cpu::Processors;
use super::machine::Machine;
use super::options::{Options, VcpuExits};
use super::passthrough::HostDevices;
use super::state::{Hardware, State};
use super::user_mode::{KvmState, KvmVm};
use super::vcpu::Vcpus;
use super::{cpu, devices, report};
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
        (0..).zip(processors).try_for_each(|(id, processors)| {
            threads.spawn(format!("cpu{id}"), &machine, move |m| cpu::run(m, CpuId(id), processors))
        })
    })?;
    if let Some(state) = machine.state.try_lock() {
        let texts =
            report::ending(&state.view(), ending, state.pc().output_counts(), shows_debugcon);
        texts.iter().for_each(|text| say!("{text}"));
    }
    Ok(ending)
}

fn build(mut options: Options, finish: Arc<Finish>) -> Result<(Machine, Vec<Processors>), Error> {
    let calibration = Calibration::begin();
    let map = memory_map(options.memory);
    let ram = Ram::new(&map.ram).cannot(format_args!("reserve {} of RAM", Size(options.memory)))?;
    let loaded = boot::load(ram.clone(), &map, &options.roottask, &options.modules)?;

    let first_stub_frame = loaded.layout.first_stub_frame();
    let set_up_kvm = || KvmVm::new(Arc::new(Host::open()?), &ram, first_stub_frame, &options);
    let (kvm, boot_vcpu) = options.accel.choose(set_up_kvm)?.unzip();
    let host = kvm.as_ref().map(|kvm| &kvm.vm.host);
    let limit =
        1 << host.map_or(host_features().physical_address_bits, |it| it.physical_address_bits());
    if map.ram.iter().any(|range| range.end > limit) {
        return Err(BootError::BeyondPhysicalAddresses { limit: Size(limit) }.into());
    }
    if options.vcpu_exits == VcpuExits::Native && host.is_none() {
        say!("`--vcpu-exits native` needs KVM, so vCPUs run as with `--vcpu-exits exact`");
    }
    let vcpus = Vcpus::new(host.filter(|_| options.vcpu_exits == VcpuExits::Native).cloned());
    let khz = boot_vcpu.as_ref().map(Vcpu::tsc_khz).transpose()?;
    let processors = processors(&options, &ram, boot_vcpu)?;
    let tsc = Tsc::starting_now(khz.unwrap_or_else(|| calibration.khz()));

    let console = options.console_output.try_clone().cannot("use standard output")?;
    let console = Output::new(console, options.until.take());
    let debugcon = options.debugcon.take().map(|file| Output::new(file, None));
    let mut pc = devices::build(&options, &console, debugcon.as_ref())?;
    let host_devices = HostDevices::plug(&options.host_devices, &mut pc)?;
    let kvm_state = kvm
        .as_ref()
        .map(|kvm| KvmState::new(kvm, &ram, loaded.layout.page_table_frames(), &pc))
        .transpose()?;
    let kernel = loaded.start_kernel(&options, tsc, &pc)?;

    let hardware = Hardware { ram: ram.clone(), pc, host_devices, tsc };
    let mut state = State::new(&options, hardware, kernel, vcpus, kvm_state)?;
    let modules = iter::once(options.roottask).chain(options.modules);
    for (image, offset) in options.symbols.into_iter().chain(modules.map(|m| (m.image, 0))) {
        state.add_symbols(image, offset);
    }
    let console = (console, "write the guest's console to standard output");
    let debugcon = debugcon.map(|output| (output, "write the output of port 0xe9"));
    let runtime = Runtime::new(finish, iter::once(console).chain(debugcon))?;
    Ok((Machine { state: Mutex::new(state), runtime, ram, tsc, kvm }, processors))
}

/// All are made now, because seccomp forbids new executable memory.
fn processors(
    options: &Options,
    ram: &Ram,
    mut boot_vcpu: Option<Vcpu>,
) -> Result<Vec<Processors>, Error> {
    let has_other_writers = boot_vcpu.is_some() || !options.host_devices.is_empty();
    let writers = if has_other_writers { Writers::Untracked } else { Writers::Tracked };
    let code_size = SoftCpu::code_size_for(options.cpus.into());
    let new = |_| {
        let soft = SoftCpu::new(ram.clone(), writers, code_size).cannot("set up a software CPU")?;
        Ok(Processors { soft, vcpu: boot_vcpu.take() })
    };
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

//! Putting a machine together, running it, and reporting on its end.

use std::iter;
use std::sync::Arc;

use hedrun_devices::memory_map;
use hedrun_kvm::{Host, Vcpu};
use hedrun_memory::Ram;
use hypercall_engine::hedron::CpuId;
use parking_lot::Mutex;
use serde_json::Value;

use super::boot::{self, BootError};
use super::control::{self, Request};
use super::machine::Machine;
use super::options::Options;
use super::passthrough::HostDevices;
use super::state::{Hardware, State};
use super::user_mode::{KvmState, KvmVm};
use super::{cpu, devices, report};
use crate::console::Output;
use crate::debug::control::Answer;
use crate::ending::{Ending, Finish};
use crate::error::{Context, Error};
use crate::message::say;
use crate::runtime::{self, EventSources, Runtime, Servers};
use crate::seccomp::confine;
use crate::size::Size;
use crate::tsc::Tsc;

/// Runs a roottask to its end, and reports on standard error what there is to say about that.
pub fn run(mut options: Options, finish: Arc<Finish>) -> Result<Ending, Error> {
    let Options { cpus, timeout, termination, seccomp, .. } = options;
    let sources =
        EventSources { console_input: options.console_input.take(), timeout, termination };
    let shows_debugcon = options.debugcon.is_some();
    let servers = Servers::bind(options.gdb.as_ref(), options.control.as_deref())?;
    let (machine, boot_vcpu) = build(options, finish)?;
    if seccomp {
        confine(servers.needs())?;
    }

    let (machine, mut boot_vcpu) = (Arc::new(machine), Some(boot_vcpu));
    let ending = runtime::run(&machine, servers, sources, |threads| {
        (0..cpus.into()).try_for_each(|id| {
            let vcpu = boot_vcpu.take();
            threads.spawn(format!("cpu{id}"), &machine, move |m| cpu::run(m, CpuId(id), vcpu))
        })
    })?;
    if let Some(state) = machine.state.try_lock() {
        let texts =
            report::ending(&state.view(), ending, state.pc().output_counts(), shows_debugcon);
        texts.iter().for_each(|text| say!("{text}"));
    }
    Ok(ending)
}

fn build(mut options: Options, finish: Arc<Finish>) -> Result<(Machine, Vcpu), Error> {
    let map = memory_map(options.memory);
    let ram = Ram::new(&map.ram).cannot(format_args!("reserve {} of RAM", Size(options.memory)))?;
    let loaded = boot::load(ram.clone(), &map, &options.roottask, &options.modules)?;

    let host = Arc::new(Host::open()?);
    let limit = 1 << host.physical_address_bits();
    if map.ram.iter().any(|range| range.end > limit) {
        return Err(BootError::BeyondPhysicalAddresses { limit: Size(limit) }.into());
    }
    let (kvm, boot_vcpu) = KvmVm::new(host, &ram, loaded.layout.first_stub_frame(), &options)?;
    let tsc = Tsc::starting_now(boot_vcpu.tsc_khz()?);

    let console = options.console_output.try_clone().cannot("use standard output")?;
    let console = Output::new(console, options.until.take());
    let debugcon = options.debugcon.take().map(|file| Output::new(file, None));
    let mut pc = devices::build(&options, &console, debugcon.as_ref())?;
    let host_devices = HostDevices::plug(&options.host_devices, &mut pc)?;
    let kvm_state = KvmState::new(&kvm, &ram, loaded.layout.page_table_frames(), &pc)?;
    let kernel = loaded.start_kernel(&options, tsc, &pc)?;

    let hardware = Hardware { ram: ram.clone(), pc, host_devices, tsc };
    let mut state = State::new(&options, hardware, kernel, kvm_state)?;
    let modules = iter::once(options.roottask).chain(options.modules);
    for (image, offset) in options.symbols.into_iter().chain(modules.map(|m| (m.image, 0))) {
        state.add_symbols(image, offset);
    }
    let console = (console, "write the guest's console to standard output");
    let debugcon = debugcon.map(|output| (output, "write the output of port 0xe9"));
    let runtime = Runtime::new(finish, iter::once(console).chain(debugcon))?;
    Ok((Machine { state: Mutex::new(state), runtime, ram, tsc, kvm }, boot_vcpu))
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

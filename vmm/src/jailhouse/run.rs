//! Putting a machine together, running it and reporting on its end.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use hedrun_devices::{Config, Pc};
use hypercall_engine::jailhouse::{CpuId, Hypervisor, Platform};
use parking_lot::Mutex;
use serde_json::Value;

use super::board::Board;
use super::console::Console;
use super::error::CellError;
use super::machine::Machine;
use super::options::{Boot, Options, Trapping};
use super::space::Spaces;
use super::state::{PolledInput, State};
use super::{control, cpu, driver, host_peer, report};
use crate::accel::Accel;
use crate::console::{Input, Output};
use crate::debug::control::Answer;
use crate::ending::{Ending, Finish};
use crate::error::{Context, Error};
use crate::message::say;
use crate::runtime::{self, EventSources, Runtime, Servers, Turns};
use crate::seccomp::{Needs, confine};
use crate::tsc::{Calibration, Tsc};
use hedrun_kvm::{Host, Vcpu, Vm};
use hedrun_memory::Ram;
use hedrun_x86::{SoftCpu, Writers, host_features};

const APIC_KHZ: u32 = 1_000_000;

/// Runs a machine to its end, and reports on standard error what there is to say about that.
pub fn run(mut options: Options, finish: Arc<Finish>) -> Result<Ending, Error> {
    let machine = Arc::new(build(&mut options, finish)?);
    let host_peer = options.host_link.as_ref().map(|link| {
        let board = &mut machine.state.lock().board;
        match &options.boot {
            Boot::Cell(config, _) => host_peer::Server::bind(link, config, false, board),
            _ => host_peer::Server::bind(link, &options.system.root, true, board),
        }
    });
    let host_peer = host_peer.transpose()?;
    if options.checks_system {
        let state = &mut *machine.state.lock();
        for mistake in state.hypervisor.mistakes(&state.hypervisor.cells()[0]) {
            state.warn(format_args!("the root cell: {mistake}"));
        }
    }
    let booted = match options.boot {
        Boot::Idle => Ok(()),
        Boot::Root(item) => driver::boot_root(&machine, item),
        Boot::Cell(config, payload) => driver::boot_cell(&machine, *config, payload),
    };
    booted.and_then(|()| machine.runtime.flush_output())?;
    let servers = Servers::bind(options.gdb.as_ref(), options.control.as_deref())?;
    // Now, because seccomp forbids new executable memory.
    let ids: Vec<_> = machine.state.lock().cpus.ids().collect();
    let new_cpu = |id: &_| {
        let code_size = SoftCpu::code_size_for(ids.len());
        let cpu = SoftCpu::new(Ram::default(), Writers::Untracked, code_size)?;
        Ok((*id, cpu.on_clock(machine.tsc.counted)))
    };
    let cpus =
        ids.iter().map(new_cpu).collect::<io::Result<Vec<_>>>().cannot("set up a software CPU")?;
    if options.seccomp {
        let (Needs { clients, unlink, .. }, has_peer) = (servers.needs(), host_peer.is_some());
        confine(Needs {
            clients: clients || has_peer,
            unlink: unlink || has_peer,
            files: options.control.is_some(),
        })?;
    }

    let Options { serial_input: console_input, timeout, termination, .. } = options;
    let sources = EventSources { console_input, timeout, termination };
    let ending = runtime::run(&machine, servers, sources, |threads| {
        if let Some(server) = host_peer {
            threads.spawn("ivshmem", &machine, move |machine| server.serve(machine))?;
        }
        cpus.into_iter().try_for_each(|(id, soft)| {
            threads
                .spawn(format!("cpu{}", id.0), &machine, move |machine| cpu::run(machine, id, soft))
        })
    })?;
    if let Some(mut state) = machine.state.try_lock() {
        report::ending(&mut state, ending).iter().for_each(|text| say!("{text}"));
    }
    Ok(ending)
}

/// With a vCPU that can tell the rate of the TSC. None if the software CPU is to run everything.
fn open_kvm(options: &Options) -> Result<Option<(Arc<Host>, Vcpu)>, Error> {
    let open = || {
        let host = Arc::new(Host::open()?);
        // kvm_pvm would interpret all but 64-bit ring 3, far more slowly than the software CPU runs it.
        if !host.has_virtualization() || options.trapping == Trapping::Step {
            return Ok(None);
        }
        let probe = Vcpu::new(&Vm::new(Arc::clone(&host))?, 0)?;
        Ok(Some((host, probe)))
    };
    let accel = if options.is_deterministic { Accel::Soft } else { options.accel };
    Ok(accel.choose(open)?.flatten())
}

fn build(options: &mut Options, finish: Arc<Finish>) -> Result<Machine, Error> {
    let calibration = Calibration::begin();
    let (host, probe) = open_kvm(options)?.unzip();
    let khz = probe.as_ref().map(Vcpu::tsc_khz).transpose()?;
    let tsc = match options.is_deterministic {
        true => Tsc::counting_instructions(),
        false => Tsc::starting_now(khz.unwrap_or_else(|| calibration.khz())),
    };
    let (xcr0, address_bits) = match &host {
        Some(host) => (host.xcr0(), host.physical_address_bits()),
        None => (host_features().xcr0, host_features().physical_address_bits),
    };

    let serial = options.serial_output.try_clone().cannot("use standard output")?;
    let serial = Output::new(serial, options.until.clone());
    let console = options.console.take();
    let console =
        console.map(|(file, escapes)| (Output::new(file, options.until.clone()), escapes));
    let sink = |(output, escapes): &(Output, bool)| {
        (Box::new(output.sink()) as Box<dyn Write + Send>, *escapes)
    };
    let cpus = options.system.root.cpus().last().unwrap_or(0).min(CpuId::HIGHEST.into()) as u8 + 1;
    let config = Config {
        cpus,
        boot_time: Tsc::date_at_boot(options.is_deterministic),
        ..Config::default()
    };
    let mut pc = Pc::new(config, Box::new(serial.sink()), Box::new(io::sink()));
    pc.add_serial_ports();
    pc.leave_end_of_interrupt_to_cpus();
    let mut board = Board::new(pc, Console::new(console.as_ref().map(sink)), tsc, &options.system)?;
    let platform = Platform {
        tsc_khz: tsc.khz,
        apic_khz: APIC_KHZ,
        x2apic: options.x2apic,
        is_amd: cpu::host_is_amd(),
        address_bits,
    };
    let hypervisor =
        Hypervisor::new(options.system.clone(), platform, &mut board).map_err(CellError::System)?;
    for &cpu in hypervisor.cpus().keys() {
        board.add_apic(cpu, hypervisor.platform().apic_khz);
    }

    let follows_cell = matches!(options.boot, Boot::Cell(..)) && options.control.is_none();
    let root_is_guest = matches!(options.boot, Boot::Root(_));
    let (spaces, symbols) =
        (Spaces::new(host, root_is_guest), std::mem::take(&mut options.symbols));
    let mut state = State::new(hypervisor, board, spaces, symbols, follows_cell || root_is_guest);
    state.turns = tsc.counted.map(|clock| {
        let input =
            PolledInput { input: options.serial_input.take().map(Input::new), due: Duration::ZERO };
        (Turns::new(clock, state.cpus.ids().len(), options.chaos_seed), input)
    });
    let serial = (serial, "write the cells' serial output");
    let console = console.map(|(output, _)| (output, "write the hypervisor's console"));
    Ok(Machine {
        state: Mutex::new(state),
        runtime: Runtime::new(finish, [serial].into_iter().chain(console))?,
        tsc,
        xcr0,
        follows_cell,
        _probe: probe,
    })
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
        control::answer(self, request)
    }
}

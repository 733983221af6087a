//! Putting a machine together, running it and taking it down.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::SystemTime;

use hedrun_devices::{Config, LocalApic, Pc};
use hypercall_engine::jailhouse::{CpuId, Hypervisor, Platform};
use parking_lot::{Mutex, MutexGuard};
use serde_json::Value;

use super::board::Board;
use super::console::Console;
use super::memory::Physical;
use super::state::{MOST_WARNINGS, Presence, Seat, State};
use super::{Boot, CellError, Options, Trapping, control, cpu, report};
use crate::console::Output;
use crate::debug::control::Answer;
use crate::ending::{Ending, Finish};
use crate::error::{Context, Error};
use crate::message::{ReportLimit, say};
use crate::runtime::{
    self, Devices, EventSources, MachineState, Pause, PausedBy, Runtime, Servers,
};
use crate::seccomp::{Needs, confine};
use crate::tsc::Tsc;
use hedrun_kvm::{Host, Vcpu, Vm};

const APIC_KHZ: u32 = 1_000_000;

pub struct Machine {
    pub state: Mutex<State>,
    pub runtime: Runtime,
    pub host: Arc<Host>,
    pub trapping: Trapping,
    /// Whether the run is about one cell, and ends when that says that it has.
    pub follows_cell: bool,
    /// It has told the rate of the TSC. Closing its VM would only delay the start.
    _probe: Vcpu,
}

/// Runs a machine to its end, and reports on standard error what there is to say about that.
pub fn run(mut options: Options, finish: Arc<Finish>) -> Result<Ending, Error> {
    let machine = Arc::new(Machine::new(&mut options, finish)?);
    let booted = match options.boot {
        Boot::Idle => Ok(()),
        Boot::Root(item) => machine.boot_root(item),
        Boot::Cell(config, payload) => machine.boot_cell(*config, payload),
    };
    booted.and_then(|()| machine.runtime.flush_output())?;
    let servers = Servers::bind(options.gdb.as_ref(), options.control.as_deref())?;
    if options.seccomp {
        confine(Needs { files: options.control.is_some(), ..servers.needs() })?;
    }

    let Options { serial_input: console_input, timeout, termination, .. } = options;
    let sources = EventSources { console_input, timeout, termination };
    let cpus: Vec<_> = machine.state.lock().seats.keys().copied().collect();
    let ending = runtime::run(&machine, servers, sources, |threads| {
        cpus.into_iter().try_for_each(|id| {
            threads.spawn(format!("cpu{}", id.0), &machine, move |machine| cpu::run(machine, id))
        })
    })?;
    if let Some(mut state) = machine.state.try_lock() {
        report::ending(&mut state, ending).iter().for_each(|text| say!("{text}"));
    }
    Ok(ending)
}

impl Machine {
    fn new(options: &mut Options, finish: Arc<Finish>) -> Result<Self, Error> {
        let host = Arc::new(Host::open()?);
        let probe = Vm::new(Arc::clone(&host))?.create_vcpu(0)?;
        let tsc = Tsc::starting_now(probe.tsc_khz()?);

        let serial = options.serial_output.try_clone().cannot("use standard output")?;
        let serial = Output::new(serial, options.until.clone());
        let console = options.console.take();
        let console =
            console.map(|(file, escapes)| (Output::new(file, options.until.clone()), escapes));
        let sink = |(output, escapes): &(Output, bool)| {
            (Box::new(output.sink()) as Box<dyn Write + Send>, *escapes)
        };
        let cpus =
            options.system.root.cpus().last().unwrap_or(0).min(CpuId::HIGHEST.into()) as u8 + 1;
        let config = Config { cpus, boot_time: SystemTime::now(), ..Config::default() };
        let mut pc = Pc::new(config, Box::new(serial.sink()), Box::new(io::sink()));
        pc.leave_end_of_interrupt_to_cpus();
        let mut board = Board {
            memory: Physical::new().cannot("create the cells' memory")?,
            devices: Devices::new(pc)?,
            apics: Default::default(),
            ivshmem: Vec::new(),
            console: Console::new(console.as_ref().map(sink)),
            pause: Pause::new(tsc),
            tsc,
            pm_timer_port: options.system.pm_timer_port.into(),
            uarts: Vec::new(),
            interrupted: Vec::new(),
            failure: None,
        };
        let platform = Platform {
            tsc_khz: tsc.khz,
            apic_khz: APIC_KHZ,
            x2apic: options.x2apic,
            is_amd: !host.is_intel(),
            address_bits: host.physical_address_bits(),
        };
        let hypervisor = Hypervisor::new(options.system.clone(), platform, &mut board)
            .map_err(CellError::System)?;
        let (cpus, apic_khz) = (hypervisor.cpus().keys(), hypervisor.platform().apic_khz);
        board.apics = cpus.clone().map(|&cpu| (cpu, LocalApic::new(cpu.0, apic_khz))).collect();

        let follows_cell = matches!(options.boot, Boot::Cell(..)) && options.control.is_none();
        let state = State {
            seats: cpus.map(|&cpu| (cpu, Seat::default())).collect(),
            hypervisor,
            board,
            spaces: Default::default(),
            debugger: None,
            symbols: std::mem::take(&mut options.symbols),
            warnings: ReportLimit::new(MOST_WARNINGS, "warnings"),
            warnings_for_client: None,
            reports: ReportLimit::new(MOST_WARNINGS, "reports on parked CPUs"),
            has_seen_foreign_call: false,
            ends_at_rest: follows_cell || matches!(options.boot, Boot::Root(_)),
            revision: 0,
        };
        let serial = (serial, "write the cells' serial output");
        let console = console.map(|(output, _)| (output, "write the hypervisor's console"));
        Ok(Self {
            state: Mutex::new(state),
            runtime: Runtime::new(finish, [serial].into_iter().chain(console))?,
            host,
            trapping: options.trapping,
            follows_cell,
            _probe: probe,
        })
    }

    /// Stops all CPUs and the clock, and returns once they stand.
    pub fn pause_and_wait(&self, state: &mut MutexGuard<'_, State>, by: PausedBy) {
        state.pause(by);
        let moves = |seat: &Seat| matches!(seat.presence, Presence::Awake | Presence::InCell(_));
        self.runtime.wait_while(state, |state| {
            state.board.pause.is_active() && state.seats.values().any(moves)
        });
    }

    pub fn unpause(&self, state: &mut State, by: PausedBy) -> Result<(), Error> {
        state.board.pause.end(by);
        state.kick_all();
        self.runtime.changed.notify_all();
        state.apply_pending(&self.runtime)
    }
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

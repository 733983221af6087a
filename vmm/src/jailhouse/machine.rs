//! Putting a machine together, running it and taking it down.

use std::io::{self, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hedrun_devices::{Config, LocalApic, Pc};
use hypercall_engine::jailhouse::{CpuId, Hypervisor, Platform};
use parking_lot::{Condvar, Mutex, MutexGuard};
use vmm_sys_util::eventfd::EventFd;
use vmm_sys_util::timerfd::TimerFd;

use super::board::Board;
use super::console::Console;
use super::memory::Physical;
use super::state::{MOST_WARNINGS, Presence, Seat, State};
use super::{Boot, CellError, Options, Trapping, control, cpu, report};
use crate::console::{Input, Output};
use crate::debug::control::Server;
use crate::debug::gdb;
use crate::ending::{Ending, Finish, new_event};
use crate::error::{Context, Error};
use crate::event_loop::{self, Attended, Handler};
use crate::hold::{Hold, Holder};
use crate::message::{Allowance, say};
use crate::seccomp::{Needs, confine};
use crate::threads::Threads;
use crate::tsc::Tsc;
use hedrun_kvm::{Host, Vcpu, Vm};

const APIC_KHZ: u32 = 1_000_000;
/// How often a wait for other threads looks whether the run has ended.
const LOOK_AGAIN: Duration = Duration::from_millis(100);

pub struct Machine {
    pub state: Mutex<State>,
    pub finish: Arc<Finish>,
    /// Signalled when a CPU has left its cell, and when a request or a hold has ended.
    pub changed: Condvar,
    pub attention: EventFd,
    pub debugger_news: EventFd,
    pub device_timer: Mutex<TimerFd>,
    pub host: Arc<Host>,
    pub trapping: Trapping,
    /// Whether the run is about one cell, and ends when that says that it has.
    pub follows_cell: bool,
    serial: Output,
    console: Option<Output>,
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
    booted.and_then(|()| machine.flush_output())?;
    let gdb = options.gdb.as_ref().map(gdb::Listener::bind).transpose()?;
    let control = options.control.as_deref().map(Server::bind).transpose()?;
    if options.seccomp {
        let needs = Needs::of_servers(gdb.as_ref(), control.as_ref());
        confine(Needs { files: control.is_some(), ..needs })?;
    }

    let threads = Threads::new(&machine.finish);
    let input = options.serial_input.map(Input::new);
    let served = (machine.start_threads(gdb, control, &threads))
        .and_then(|()| event_loop::run(&*machine, input, options.timeout, options.termination));
    if let Err(error) = served {
        machine.finish.end(Err(error));
    }
    threads.join(|deadline| {
        if let Some(mut state) = machine.state.try_lock_until(deadline) {
            state.kick_all();
        }
        machine.changed.notify_all();
    });
    let ending = machine.finish.take().expect("the event loop runs until the end")?;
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
            pc,
            apics: Default::default(),
            ivshmem: Vec::new(),
            console: Console::new(console.as_ref().map(sink)),
            hold: Hold::new(tsc),
            tsc,
            pm_timer_port: options.system.pm_timer_port.into(),
            uarts: Vec::new(),
            interrupted: Vec::new(),
            pc_touched: false,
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
            warnings: Allowance::new(MOST_WARNINGS, "warnings"),
            warnings_for_client: None,
            reports: Allowance::new(MOST_WARNINGS, "reports on parked CPUs"),
            has_seen_foreign_call: false,
            ends_at_rest: follows_cell || matches!(options.boot, Boot::Root(_)),
            input_is_open: options.serial_input.is_some(),
            device_alarm: None,
            revision: 0,
        };
        Ok(Self {
            state: Mutex::new(state),
            finish,
            changed: Condvar::new(),
            attention: new_event()?,
            debugger_news: new_event()?,
            device_timer: Mutex::new(TimerFd::new().cannot("create a timer")?),
            host,
            trapping: options.trapping,
            follows_cell,
            serial,
            console: console.map(|(output, _)| output),
            _probe: probe,
        })
    }

    fn start_threads(
        self: &Arc<Self>,
        gdb: Option<gdb::Listener>,
        control: Option<Server>,
        threads: &Threads,
    ) -> Result<(), Error> {
        if let Some(listener) = gdb {
            self.state.lock().board.hold.begin(Holder::Debugger);
            say!("waiting for gdb: target remote {listener}");
            threads.spawn("gdb", self, move |machine| gdb::serve(&listener, machine))?;
        }
        let cpus: Vec<_> = self.state.lock().seats.keys().copied().collect();
        for id in cpus {
            threads.spawn(format!("cpu{}", id.0), self, move |machine| cpu::run(machine, id))?;
        }
        if let Some(server) = control {
            let machine = Arc::clone(self);
            let answer = move |request| control::answer(&machine, request);
            threads.spawn("control", self, |m| server.serve(Arc::clone(&m.finish), answer))?;
        }
        Ok(())
    }

    /// Not to be called with the lock held, since a reader may be slow.
    pub fn flush_output(&self) -> Result<(), Error> {
        let on_serial = self.serial.flush().cannot("write the cells' serial output")?;
        let on_console = self.console.as_ref().map_or(Ok(false), Output::flush);
        if on_console.cannot("write the hypervisor's console")? || on_serial {
            self.finish.end(Ok(Ending::TextSeen));
        }
        Ok(())
    }

    /// Returns early if the run ends.
    pub fn wait_while(
        &self,
        state: &mut MutexGuard<'_, State>,
        condition: impl Fn(&State) -> bool,
    ) {
        while condition(state) && !self.finish.is_reached() {
            self.changed.wait_for(state, LOOK_AGAIN);
        }
    }

    /// Stops all CPUs and the clock, and returns once they stand.
    pub fn hold(&self, state: &mut MutexGuard<'_, State>, holder: Holder) {
        state.board.hold.begin(holder);
        state.kick_all();
        let moves = |seat: &Seat| matches!(seat.presence, Presence::Awake | Presence::InCell(_));
        self.wait_while(state, |state| state.board.hold.is_on() && state.seats.values().any(moves));
    }

    pub fn release(&self, state: &mut State, holder: Holder) -> Result<(), Error> {
        state.board.hold.end(holder);
        state.board.pc_touched = true;
        state.kick_all();
        self.changed.notify_all();
        state.settle(self)
    }
}

impl Attended for Machine {
    fn finish(&self) -> &Finish {
        &self.finish
    }

    fn attention(&self) -> &EventFd {
        &self.attention
    }

    fn uptime(&self) -> Option<Duration> {
        Some(self.state.try_lock_for(Duration::from_secs(1))?.board.hold.uptime())
    }

    fn feed_console(&self, mut input: Option<&mut Input>) -> Result<(), Error> {
        let mut state = self.state.lock();
        if let Some(input) = &mut input {
            input.pump(|bytes| state.board.pc().0.console_input(bytes));
        }
        state.input_is_open = input.is_some_and(|input| !input.has_ended());
        state.settle(self)?;
        state.end_if_at_rest(self);
        Ok(())
    }

    fn sources(&self) -> Vec<(RawFd, Handler<Self>)> {
        vec![(self.device_timer.lock().as_raw_fd(), advance_devices)]
    }
}

fn advance_devices(machine: &Machine) -> Result<(), Error> {
    let mut state = machine.state.lock();
    // Unlike a read, this cannot block if a CPU has just set the timer anew.
    machine.device_timer.lock().clear().cannot("clear the devices' timer")?;
    state.device_alarm = None;
    state.board.advance_pc();
    state.settle(machine)?;
    state.end_if_at_rest(machine);
    Ok(())
}

//! Putting a machine together, running it and taking it down.

use std::sync::Arc;
use std::time::Duration;
use std::{iter, thread};

use hedrun_devices::{Pc, memory_map};
use hypercall_engine::hedron::CpuId;
use parking_lot::{Condvar, Mutex};
use rustix::thread::{CpuSet, sched_getaffinity};
use vmm_sys_util::eventfd::EventFd;
use vmm_sys_util::timerfd::TimerFd;

use super::chaos::Chaos;
use super::observer::Observer;
use super::passthrough::HostDevices;
use super::state::{State, Whereabouts};
use super::user_mode::{PageTables, SavedFpus, Stubs};
use super::vcpu::Vcpus;
use super::{BootError, Options, boot, control, cpu, devices, exitless, report};
use crate::console::{Input, Output};
use crate::debug::control::Server;
use crate::debug::{Symbols, gdb};
use crate::ending::{Ending, Finish, new_event};
use crate::error::{Context, Error};
use crate::event_loop;
use crate::hold::{Hold, Holder};
use crate::message::say;
use crate::seccomp::{Needs, confine};
use crate::size::Size;
use crate::threads::Threads;
use crate::tsc::Tsc;
use hedrun_kvm::{Host, PortQueue, Vcpu, Vm};
use hedrun_memory::Ram;

const COM1_DATA: u16 = 0x3f8;

pub struct Machine {
    pub state: Mutex<State>,
    pub finish: Arc<Finish>,
    /// Tells the event loop that a device wants something of it.
    pub attention: EventFd,
    pub debugger_news: EventFd,
    /// Signalled whenever a CPU stops because of a hold.
    pub cpu_held: Condvar,
    pub has_control_socket: bool,
    pub device_timer: Mutex<TimerFd>,
    pub vm: Arc<Vm>,
    pub ram: Ram,
    pub stubs: Stubs,
    pub tsc: Tsc,
    pub exitless: exitless::Mode,
    /// The host cores that hedrun may use, and how many of them at one time.
    pub affinity: CpuSet,
    pub cores: usize,
    /// What guests have written to COM1 without leaving KVM.
    pub console_queue: PortQueue,
    console: Output,
    debugcon: Option<Output>,
}

/// Runs a roottask to its end, and reports on standard error what there is to say about that.
pub fn run(mut options: Options, finish: Arc<Finish>) -> Result<Ending, Error> {
    let (cpus, timeout, termination) = (options.cpus, options.timeout, options.termination);
    let input = options.console_input.take().map(Input::new);
    let gdb = options.gdb.as_ref().map(gdb::Listener::bind).transpose()?;
    let control = options.control.as_deref().map(Server::bind).transpose()?;
    let needs = options.seccomp.then(|| Needs::of_servers(gdb.as_ref(), control.as_ref()));
    let (machine, boot_vcpu) = Machine::new(options, finish)?;
    needs.map_or(Ok(()), confine)?;
    let machine = Arc::new(machine);

    let threads = Threads::new(&machine.finish);
    let mut boot_vcpu = Some(boot_vcpu);
    let start_cpu = |id| {
        let vcpu = boot_vcpu.take();
        threads.spawn(format!("cpu{id}"), &machine, move |m| cpu::run(m, CpuId(id), vcpu))
    };
    let served = machine
        .start_servers(gdb, control, &threads)
        .and_then(|()| (0..cpus.into()).try_for_each(start_cpu))
        .and_then(|()| event_loop::run(&*machine, input, timeout, termination));
    if let Err(error) = served {
        machine.finish.end(Err(error));
    }

    threads.join(|deadline| {
        if let Some(mut state) = machine.state.try_lock_until(deadline) {
            state.kick_all();
        }
    });
    let ending = machine.finish.take().expect("the event loop runs until the end")?;
    if let Some(state) = machine.state.try_lock() {
        report::ending(&state, ending, machine.debugcon.is_some())
            .iter()
            .for_each(|text| say!("{text}"));
    }
    Ok(ending)
}

impl Machine {
    fn new(mut options: Options, finish: Arc<Finish>) -> Result<(Self, Vcpu), Error> {
        let map = memory_map(options.memory);
        let ram =
            Ram::new(&map.ram).cannot(format_args!("reserve {} of RAM", Size(options.memory)))?;
        let loaded = boot::load(ram.clone(), &map, &options.roottask, &options.modules)?;

        let host = Arc::new(Host::open()?);
        let limit = 1 << host.physical_address_bits();
        if map.ram.iter().any(|range| range.end > limit) {
            return Err(BootError::BeyondPhysicalAddresses { limit: Size(limit) }.into());
        }
        let vm = Vm::new(host)?;
        for region in ram.regions() {
            vm.map(region)?;
        }
        let boot_vcpu = vm.create_vcpu(CpuId::BOOT.0)?;
        let tsc = Tsc::starting_now(boot_vcpu.tsc_khz()?);

        let console = options.console_output.try_clone().cannot("use standard output")?;
        let console = Output::new(console, options.until.take());
        let debugcon = options.debugcon.take().map(|file| Output::new(file, None));
        let mut pc = devices::build(&options, &console, debugcon.as_ref())?;
        let host_devices = HostDevices::plug(&options.host_devices, &mut pc, &vm)?;
        let kernel = loaded.start_kernel(&options, tsc, &pc)?;

        let mut symbols = Symbols::default();
        let modules = iter::once(options.roottask).chain(options.modules);
        for (image, offset) in options.symbols.into_iter().chain(modules.map(|m| (m.image, 0))) {
            symbols.add(image, offset);
        }
        let stubs = Stubs::install(ram.clone(), loaded.layout.first_stub_frame(), options.cpus);
        let table_frames = loaded.layout.page_table_frames();
        let state = State {
            kernel,
            ram: ram.clone(),
            page_tables: PageTables::new(ram.clone(), Arc::clone(&vm), stubs.clone(), table_frames),
            fpus: SavedFpus::default(),
            vcpus: Vcpus::new(options.vcpu_exits),
            cpus: vec![Whereabouts::default(); options.cpus.into()],
            lanes: (0..options.cpus).map(|_| None).collect(),
            deferred: Vec::new(),
            chaos: Chaos::new(options.chaos_seed, options.cpus),
            hold: Hold::new(tsc),
            observer: Observer::new(symbols, options.strict),
            debugger: None,
            debugger_has_news: false,
            pc,
            host_devices,
            devices_touched: false,
            device_alarm: None,
            input_is_open: true,
        };
        let machine = Self {
            state: Mutex::new(state),
            finish,
            device_timer: Mutex::new(TimerFd::new().cannot("create a timer")?),
            exitless: options.exitless,
            affinity: sched_getaffinity(None).cannot("tell the usable cores")?,
            cores: thread::available_parallelism().map_or(1, usize::from),
            attention: new_event()?,
            debugger_news: new_event()?,
            cpu_held: Condvar::new(),
            has_control_socket: options.control.is_some(),
            vm,
            ram,
            stubs,
            tsc,
            console_queue: PortQueue::new(&boot_vcpu, COM1_DATA)?,
            console,
            debugcon,
        };
        Ok((machine, boot_vcpu))
    }

    fn start_servers(
        self: &Arc<Self>,
        gdb: Option<gdb::Listener>,
        control: Option<Server>,
        threads: &Threads,
    ) -> Result<(), Error> {
        if let Some(server) = control {
            let machine = Arc::clone(self);
            let answer = move |request| control::answer_json(&machine, request);
            threads.spawn("control", self, |machine| {
                server.serve(Arc::clone(&machine.finish), answer)
            })?;
        }
        if let Some(listener) = gdb {
            self.state.lock().begin_hold(Holder::Debugger);
            say!("waiting for gdb: target remote {listener}");
            threads.spawn("gdb", self, move |machine| gdb::serve(&listener, machine))?;
        }
        Ok(())
    }

    /// Lets `access` use the devices, with the time since boot, and sees to what follows from it.
    pub fn with_devices<T>(&self, access: impl FnOnce(&mut Pc, Duration) -> T) -> Result<T, Error> {
        let mut state = self.state.lock();
        let written = state.pc.output_counts();
        let (pc, now) = state.devices();
        while let Some(byte) = self.console_queue.pop() {
            pc.write_port(COM1_DATA, &[byte], now);
        }
        let result = access(pc, now);
        state.settle(self, None)?;
        let has_output = state.pc.output_counts() != written;
        drop(state);
        if has_output {
            self.flush_output()?;
        }
        Ok(result)
    }

    fn flush_output(&self) -> Result<(), Error> {
        if self.console.flush().cannot("write the guest's console to standard output")? {
            self.finish.end(Ok(Ending::TextSeen));
        }
        if let Some(debugcon) = &self.debugcon {
            debugcon.flush().cannot("write the output of port 0xe9")?;
        }
        Ok(())
    }
}

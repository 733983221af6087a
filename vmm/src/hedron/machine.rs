//! Putting a machine together, running it and taking it down.

use std::io::{self, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use hedrun_devices::{Pc, memory_map};
use hypercall_engine::hedron::CpuId;
use parking_lot::Mutex;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use super::state::{State, Whereabouts};
use super::user_mode::{PageTables, SavedFpus, Stubs};
use super::{BootError, Options, boot, cpu, event_loop, report};
use crate::console::{Input, Output};
use crate::debug::Symbols;
use crate::ending::{Ending, Finish};
use crate::error::{Context, Error};
use crate::kvm::{Host, Vcpu, Vm};
use crate::memory::Ram;
use crate::message::{Allowance, say};
use crate::size::Size;
use crate::tsc::Tsc;

/// How long the end of a run waits for a thread that is stuck, say on output that no one reads.
const PATIENCE: Duration = Duration::from_secs(2);
const KILL_REPORTS: u64 = 16;

pub struct Machine {
    pub state: Mutex<State>,
    pub finish: Finish,
    /// Tells the event loop that a device wants something of it.
    pub attention: EventFd,
    pub vm: Arc<Vm>,
    pub ram: Ram,
    pub stubs: Stubs,
    pub tsc: Tsc,
    console: Output,
    debugcon: Option<Output>,
}

/// Runs a roottask to its end, and reports on standard error what there is to say about that.
pub fn run(mut options: Options) -> Result<Ending, Error> {
    let (cpus, timeout, termination) = (options.cpus, options.timeout, options.termination);
    let input = options.console_input.take().map(Input::new);
    let (machine, boot_vcpu) = Machine::new(options)?;
    let machine = Arc::new(machine);

    // No message is ever sent: the channel closes when the last thread has ended.
    let (running, all_ended) = mpsc::channel::<()>();
    let mut boot_vcpu = Some(boot_vcpu);
    let served = (0..cpus.into())
        .try_for_each(|cpu| machine.spawn_cpu(CpuId(cpu), boot_vcpu.take(), running.clone()))
        .and_then(|()| event_loop::run(&machine, input, timeout, termination));
    drop(running);
    if let Err(error) = served {
        machine.finish.end(Err(error));
    }

    let deadline = Instant::now() + PATIENCE;
    if let Some(mut state) = machine.state.try_lock_until(deadline) {
        (0..cpus.into()).for_each(|cpu| state.kick(CpuId(cpu)));
    }
    let _ = all_ended.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    let ending = machine.finish.take().expect("the event loop runs until the end")?;
    if let Some(state) = machine.state.try_lock() {
        report::ending(&state, ending, machine.debugcon.is_some())
            .iter()
            .for_each(|text| say!("{text}"));
    }
    Ok(ending)
}

impl Machine {
    fn new(options: Options) -> Result<(Self, Vcpu), Error> {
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

        let console = Output::new(options.console_output, options.until);
        let debugcon = options.debugcon.map(|file| Output::new(file, None));
        let debugcon_sink: Box<dyn Write + Send> = match &debugcon {
            Some(output) => Box::new(output.sink()),
            None => Box::new(io::sink()),
        };
        let devices = hedrun_devices::Config {
            cpus: options.cpus,
            boot_time: SystemTime::now(),
            ..Default::default()
        };
        let pc = Pc::new(devices, Box::new(console.sink()), debugcon_sink);

        let stubs = Stubs::install(ram.clone(), loaded.layout.first_stub_frame(), options.cpus);
        let table_frames = loaded.layout.page_table_frames();
        let state = State {
            kernel: loaded.start_kernel(options.api, options.cpus, tsc, &pc)?,
            pc,
            page_tables: PageTables::new(ram.clone(), Arc::clone(&vm), stubs.clone(), table_frames),
            fpus: SavedFpus::default(),
            symbols: Symbols::new(options.roottask.image),
            cpus: vec![Whereabouts::default(); options.cpus.into()],
            kill_reports: Allowance::new(KILL_REPORTS, "killed ECs"),
        };
        let machine = Self {
            state: Mutex::new(state),
            finish: Finish::new().cannot("create an event")?,
            attention: EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK).cannot("create an event")?,
            vm,
            ram,
            stubs,
            tsc,
            console,
            debugcon,
        };
        Ok((machine, boot_vcpu))
    }

    fn spawn_cpu(
        self: &Arc<Self>,
        id: CpuId,
        vcpu: Option<Vcpu>,
        running: mpsc::Sender<()>,
    ) -> Result<(), Error> {
        let machine = Arc::clone(self);
        let tracer = tracing::dispatcher::get_default(Clone::clone);
        let main = move || {
            let _tracing = tracing::dispatcher::set_default(&tracer);
            let result = catch_unwind(AssertUnwindSafe(|| cpu::run(&machine, id, vcpu)));
            if let Err(error) = result.unwrap_or(Err(Error::Panicked)) {
                machine.finish.end(Err(error));
            }
            drop((machine, running));
        };
        thread::Builder::new().name(format!("cpu{}", id.0)).spawn(main).cannot("start a thread")?;
        Ok(())
    }

    /// Lets `access` use the devices, with the time since boot, and sees to what follows from it.
    pub fn with_devices<T>(&self, access: impl FnOnce(&mut Pc, Duration) -> T) -> Result<T, Error> {
        let mut state = self.state.lock();
        let written = state.pc.output_counts();
        let result = access(&mut state.pc, self.tsc.uptime());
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

//! The parts of the machine that lie under its lock, and how the kernel's effects and the devices'
//! events reach them.

mod saved;

use std::fmt;
use std::ops::Range;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use hedrun_devices::{Event, Interrupt, Pc, Screen, Source, TextScreen};
use hedrun_memory::Ram;
use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::hedron::{CpuId, EcId, Effect, Kernel, PdId, Record, Stop, Table, Vector};
pub use saved::SavedState;

use super::address_space::AddressSpace;
use super::chaos::Chaos;
use super::cpu_threads::CpuThreads;
use super::debugger::{Debugger, Target};
use super::devices;
use super::fpu::{HeldFpu, SavedFpus};
use super::observer::Observer;
use super::options::Options;
use super::passthrough::{ALL_PAGES, HostDevices};
use super::placement::Placement;
use super::soft::Mirrors;
use super::state_view::StateView;
use super::timeline::{Determinism, Timeline};
use super::user_mode::KvmState;
use super::vcpu::Vcpus;
use crate::debug::SymbolFile;
use crate::ending::Ending;
use crate::error::{Context, Error};
use crate::runtime::{Devices, MachineState, PausedBy, Runtime, Turns};
use crate::tsc::Tsc;

const OWN_CPU: &str = "the kernel moves FPU state only in a call by the CPU that holds it";

pub struct State {
    pub kernel: Kernel,
    pub cpus: CpuThreads,
    pub fpus: SavedFpus,
    pub vcpus: Vcpus,
    pub mirrors: Mirrors,
    /// Counts the PDs and ECs that have been freed.
    pub freed: u64,
    pub mapping_changes: u64,
    /// Some in a deterministic run.
    pub timeline: Option<Timeline>,
    /// None until a thread has needed KVM.
    pub kvm: Option<KvmState>,
    /// Some while gdb is attached.
    pub debugger: Option<Debugger>,
    debugs_on_kvm: bool,
    devices: Devices,
    host_devices: HostDevices,
    observer: Observer,
    chaos: Chaos,
    ram: Ram,
    /// Through it, an interrupt can come at any time.
    has_control_socket: bool,
    disk_writes: Vec<Arc<AtomicBool>>,
}

/// What the kernel has been booted on.
pub struct Hardware {
    pub ram: Ram,
    pub pc: Pc,
    pub host_devices: HostDevices,
    pub tsc: Tsc,
    /// Each disk's [`is_written`](crate::disk::Disk::is_written).
    pub disk_writes: Vec<Arc<AtomicBool>>,
}

impl State {
    pub fn new(
        options: &mut Options,
        Hardware { ram, pc, host_devices, tsc, disk_writes }: Hardware,
        kernel: Kernel,
        vcpus: Vcpus,
        placement: Placement,
    ) -> Result<Self, Error> {
        let mut devices = Devices::new(pc, tsc.counted.is_some())?;
        let (input_is_keys, has_control_socket) = match &options.determinism {
            Some(Determinism::Replay(replay)) => (replay.input_is_keys, replay.had_control_socket),
            _ => (options.live_screen.is_some(), options.control.is_some()),
        };
        if input_is_keys {
            devices.send_input_to_keyboard();
        }
        let timeline = options.determinism.take().zip(tsc.counted).map(|(determinism, clock)| {
            let turns = Turns::new(clock, options.cpus.into(), options.chaos_seed);
            Timeline::new(turns, determinism, options.gdb.is_some())
        });
        Ok(Self {
            kernel,
            cpus: CpuThreads::new(options.cpus, tsc),
            fpus: SavedFpus::default(),
            vcpus,
            mirrors: Mirrors::default(),
            freed: 0,
            mapping_changes: 0,
            timeline,
            kvm: None,
            debugs_on_kvm: placement == Placement::Kvm,
            debugger: None,
            devices,
            host_devices,
            observer: Observer::new(ram.clone(), options.strict),
            chaos: Chaos::new(options.chaos_seed, options.cpus),
            ram,
            has_control_socket,
            disk_writes,
        })
    }

    /// Lets reports use an ELF file, with `offset` added to its addresses.
    pub fn add_symbols(&mut self, file: SymbolFile) {
        self.observer.symbols.add(file);
    }

    pub fn view(&self) -> StateView<'_> {
        self.observer.view(&self.kernel, &self.cpus.pause)
    }

    /// For code that runs only with KVM.
    pub fn kernel_and_kvm(&mut self) -> (&Kernel, &mut KvmState) {
        (&self.kernel, self.kvm.as_mut().expect("KVM runs this machine's threads"))
    }

    /// For code that runs only in a deterministic run.
    pub fn timeline(&mut self) -> &mut Timeline {
        self.timeline.as_mut().expect("the run is deterministic")
    }

    pub fn pc(&self) -> &Pc {
        self.devices.pc()
    }

    pub fn screen(&self) -> Screen {
        self.pc().screen(|address, bytes| self.ram.read(address, bytes))
    }

    /// None in a graphics mode.
    pub fn text_screen(&self) -> Option<TextScreen> {
        self.pc().text_screen(|address, bytes| self.ram.read(address, bytes))
    }

    /// With the time since boot.
    pub fn pc_mut(&mut self) -> (&mut Pc, Duration) {
        (self.devices.pc_mut(), self.cpus.pause.uptime())
    }

    /// The debugger, if there is one, and the parts that it works on.
    pub fn debugging(&mut self) -> Option<(&mut Debugger, Target<'_>)> {
        let Self { debugger, kernel, ram, observer, cpus, kvm, debugs_on_kvm, .. } = self;
        let (symbols, page_tables) = (
            &observer.symbols,
            kvm.as_mut().filter(|_| *debugs_on_kvm).map(|kvm| &mut kvm.page_tables),
        );
        Some((debugger.as_mut()?, Target { kernel, ram, symbols, cpus, page_tables }))
    }

    pub fn warn(&mut self, text: fmt::Arguments<'_>) {
        self.observer.warn(self.cpus.pause.uptime(), text);
    }

    /// Tells the trace which EC a CPU runs from now on.
    pub fn show_running(&mut self, cpu: CpuId, ec: Option<EcId>) {
        self.observer.show_running(&self.kernel, &self.cpus.pause, cpu, ec);
    }

    pub fn unpause(&mut self, by: PausedBy) {
        if let Some(pause) = self.cpus.pause.end(by) {
            self.kernel.skip_time(pause);
            self.cpus.kick_all();
        }
    }

    /// Tells the kernel why the EC of this CPU has left user mode.
    pub fn ec_stopped(&mut self, cpu: CpuId, registers: &Registers, stop: Stop) {
        self.kernel.stopped(cpu, registers, stop);
        if stop == Stop::Hypercall && self.chaos.preempts(cpu) {
            self.kernel.preempt(cpu);
        }
    }

    /// Carries out all that the kernel and the devices have asked for. To be called after each call
    /// into either, before the lock is released.
    pub fn apply_pending(
        &mut self,
        runtime: &Runtime,
        mut own: Option<&mut (dyn HeldFpu + '_)>,
    ) -> Result<(), Error> {
        loop {
            if let Some(record) = self.kernel.next_record() {
                self.observe(record);
            } else if let Some(effect) = self.kernel.next_effect() {
                self.apply(effect, own.as_deref_mut())?;
            } else if let Some(event) = self.devices.next_event() {
                self.serve(runtime, event)?;
            } else {
                break;
            }
        }
        self.devices.update_timer(&self.cpus.pause)?;
        if self.debugger.as_mut().is_some_and(Debugger::take_notification) {
            runtime.notify_debugger()?;
        }
        Ok(())
    }

    fn observe(&mut self, record: Record) {
        self.observer.trace(&self.kernel, &self.cpus.pause, &record);
        if let Some(debugger) = &mut self.debugger {
            debugger.observe(&mut self.cpus, &record);
        }
        self.observer.note(&self.kernel, &self.cpus.pause, record);
    }

    fn apply(&mut self, effect: Effect, own: Option<&mut (dyn HeldFpu + '_)>) -> Result<(), Error> {
        match effect {
            Effect::Kick(cpu) => match &mut self.timeline {
                Some(timeline) => timeline.turns.wake(cpu.index()),
                None => self.cpus.kick(cpu),
            },
            Effect::MappingsChanged { pd, table: Table::Host, pages } => {
                self.mapping_changes += 1;
                self.mirrors.update(&self.kernel, pd, pages.clone());
                if let Some(kvm) = &mut self.kvm {
                    kvm.page_tables.update(&self.kernel, pd, pages)?;
                }
            }
            // Emulated devices need neither: they look into the kernel's tables at each access.
            Effect::MappingsChanged { pd, table: Table::Device, pages } => {
                self.mirror_dma(pd, pages)?
            }
            Effect::AttachDevice { pd, .. } => self.mirror_dma(pd, ALL_PAGES)?,
            Effect::MappingsChanged { pd, table: Table::Guest, pages } => {
                self.vcpus.mappings_changed(&self.kernel, pd, pages)?;
            }
            Effect::PortsChanged { pd, ports } => {
                if let Some(kvm) = &mut self.kvm {
                    kvm.page_tables.update_ports(&self.kernel, pd, ports);
                }
            }
            Effect::PdFreed(pd) => {
                if let Some(kvm) = &mut self.kvm {
                    kvm.page_tables.forget(&self.kernel, pd)?;
                }
                self.freed += 1;
                self.mirrors.forget(pd);
                self.vcpus.forget_pd(pd);
            }
            Effect::EcFreed(ec) => {
                self.freed += 1;
                self.fpus.forget(ec);
                self.vcpus.forget_ec(ec);
                self.observer.forget(ec);
            }
            Effect::LendFpu { from, to } | Effect::PassFpu { from, to } => {
                let lend = matches!(effect, Effect::LendFpu { .. });
                own.expect(OWN_CPU).hand_over((from, to), lend, &mut self.fpus)?;
                // Either may have been freed since.
                for ec in [from, to].into_iter().filter(|ec| self.kernel.ec(*ec).is_none()) {
                    self.fpus.forget(ec);
                }
            }
            Effect::SaveFpu(ec) => own.expect(OWN_CPU).save(Some(ec), &mut self.fpus)?,
            Effect::StoreFpu(ec) | Effect::LoadFpu(ec) => {
                let Some(address) = self.kernel.xsave_page(ec) else { return Ok(()) };
                own.expect(OWN_CPU).save(Some(ec), &mut self.fpus)?;
                let store = matches!(effect, Effect::StoreFpu(_));
                self.fpus.exchange_xsave_page(&self.kernel, &self.ram, ec, address, store);
            }
            Effect::ExportFpu { ec, address } | Effect::ImportFpu { ec, address } => {
                if self.kernel.ec(ec).is_some() {
                    own.expect(OWN_CPU).save(Some(ec), &mut self.fpus)?;
                    let store = matches!(effect, Effect::ExportFpu { .. });
                    self.fpus.exchange_xsave_page(&self.kernel, &self.ram, ec, address, store);
                }
            }
            Effect::RoutePin { pin, mode, vector } => {
                let route = devices::pin_route(&self.kernel, mode, vector);
                let (pc, now) = self.pc_mut();
                pc.route_pin(pin.number, route, now);
            }
            Effect::MaskPin { pin, masked } => {
                let (pc, now) = self.pc_mut();
                pc.mask_pin(pin.number, masked, now);
            }
            Effect::AllowMsi { vector, requester } => {
                devices::allow_msi(self.devices.pc_mut(), &self.kernel, vector, requester);
            }
            Effect::ForbidInterrupt(vector) => {
                self.devices.pc_mut().forbid_interrupt(self.kernel.remapping_index(vector))
            }
            Effect::Sleep { sleep_type } => {
                let (pc, now) = self.pc_mut();
                pc.enter_sleep_state(sleep_type, now);
            }
        }
        Ok(())
    }

    fn mirror_dma(&mut self, pd: PdId, pages: Range<u64>) -> Result<(), Error> {
        let space = AddressSpace { kernel: &self.kernel, ram: &self.ram, pd };
        for warning in self.host_devices.mirror_dma(space, pages)? {
            self.warn(format_args!("{warning}"));
        }
        Ok(())
    }

    fn serve(&mut self, runtime: &Runtime, event: Event) -> Result<(), Error> {
        match event {
            Event::Shutdown(how) => runtime.finish.shut_down(how),
            Event::ConsoleHasRoom => runtime.console_has_room()?,
            Event::OutputFailed { error, .. } => Err(error).cannot("keep guest output")?,
            Event::Interrupt(Interrupt { apic_id, vector }) => {
                match Vector::from_interrupt(apic_id.into(), vector) {
                    Some(vector) => self.kernel.interrupt(vector),
                    None => self.warn(format_args!(
                        "dropped an interrupt for CPU {apic_id}: the kernel keeps hardware vector \
                         {vector} for itself"
                    )),
                }
            }
            Event::InterruptBlocked(blocked) => {
                let device =
                    if let Source::Pci(device) = blocked.sender { Some(device) } else { None };
                self.warn(format_args!("{blocked}{}", devices::assignment(&self.kernel, device)));
            }
            Event::DmaBlocked(blocked) => {
                let assignment = devices::assignment(&self.kernel, Some(blocked.device));
                self.warn(format_args!("{blocked}{assignment}"));
            }
            // The kernel has parked the CPUs, if it was the one to ask.
            Event::Sleep => {}
            Event::WindowsMoved => {
                if let Some(kvm) = &mut self.kvm {
                    kvm.bar_slots.update(self.devices.pc())?;
                }
            }
            Event::PassthroughFailed(error) => return Err((*error).into()),
            Event::Wake => {
                let mut vector = [0; 4];
                self.ram.read(self.pc().platform().waking_vector, &mut vector);
                self.kernel.wake(u32::from_le_bytes(vector));
            }
        }
        Ok(())
    }

    pub fn poll_devices(&mut self) {
        devices::advance(self.devices.pc_mut(), &self.kernel, &self.ram, self.cpus.pause.uptime());
    }

    /// Ends the run if nothing can ever run again.
    pub fn end_if_stuck(&mut self, runtime: &Runtime) -> Result<(), Error> {
        let may_wake = || {
            (self.has_control_socket || self.devices.can_interrupt())
                && self.kernel.awaits_interrupt()
        };
        if self.cpus.pause.is_active() || !self.kernel.is_quiescent() || may_wake() {
            return Ok(());
        }
        let text = "nothing can ever run again. `monitor report` says why";
        if !self.debugging().is_some_and(|(debugger, target)| debugger.show_end(target, text)) {
            runtime.finish.end(Ok(Ending::Stuck));
        }
        self.apply_pending(runtime, None)
    }
}

impl MachineState for State {
    fn real_uptime(&self) -> Duration {
        self.cpus.pause.real_uptime()
    }

    fn pause(&mut self, by: PausedBy) {
        self.cpus.begin_pause(by);
    }

    fn kick_all(&mut self) {
        self.cpus.kick_all();
    }

    fn devices(&mut self) -> &mut Devices {
        &mut self.devices
    }

    fn advance_devices(&mut self) {
        if !self.cpus.pause.is_active() {
            self.poll_devices();
        }
    }

    fn after_device_event(&mut self, runtime: &Runtime) -> Result<(), Error> {
        self.apply_pending(runtime, None)?;
        self.end_if_stuck(runtime)
    }

    fn host_interrupts(&self) -> Vec<RawFd> {
        self.host_devices.interrupts()
    }

    /// No pause can put this off.
    fn serve_host_interrupt(&mut self, runtime: &Runtime) -> Result<(), Error> {
        self.poll_devices();
        self.apply_pending(runtime, None)
    }
}

//! Everything that the machine's threads share under one lock, and how one part's wishes reach the
//! others.

use std::thread::Thread;
use std::time::Duration;

use hedrun_devices::Pc;
use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::hedron::{CpuId, Effect, Kernel, Stop, Table};

use super::chaos::Chaos;
use super::debugger::Debugger;
use super::exitless::Lane;
use super::machine::Machine;
use super::observer::Observer;
use super::passthrough::{ALL_PAGES, HostDevices};
use super::user_mode::{LiveFpu, PageTables, SavedFpus};
use super::vcpu::Vcpus;
use crate::ending::Ending;
use crate::error::{Context, Error};
use crate::hold::Hold;
use hedrun_kvm::{Kicker, Vcpu};
use hedrun_memory::Ram;

pub struct State {
    pub kernel: Kernel,
    pub ram: Ram,
    pub page_tables: PageTables,
    pub fpus: SavedFpus,
    pub vcpus: Vcpus,
    /// By CPU number.
    pub cpus: Vec<Whereabouts>,
    /// By CPU number.
    pub lanes: Vec<Option<Box<Lane>>>,
    /// Effects that a poller has to leave to the CPU's own thread.
    pub deferred: Vec<Effect>,
    pub chaos: Chaos,
    pub hold: Hold<CpuId>,
    pub observer: Observer,
    pub debugger: Option<Debugger>,
    /// The thread that serves gdb has yet to be told of a stop.
    pub debugger_has_news: bool,

    /// To change a device, use [`Self::devices`].
    pub pc: Pc,
    pub host_devices: HostDevices,
    pub devices_touched: bool,
    /// The uptime that the devices' timer is set for.
    pub device_alarm: Option<Duration>,
    /// Someone outside may yet type on the console.
    pub input_is_open: bool,
}

/// How to make a CPU's thread ask the kernel again.
#[derive(Clone, Default)]
pub enum Whereabouts {
    /// It is about to ask anyway.
    #[default]
    InKernel,
    InGuest(Kicker),
    Asleep(Thread),
    /// Asleep with no state of any EC in it, as during a [`Hold`].
    Held(Thread),
}

/// The parts of a CPU that only its own thread can touch.
pub struct OwnCpu<'a> {
    pub vcpu: &'a Vcpu,
    pub fpu: &'a mut LiveFpu,
}

impl State {
    pub fn kick(&mut self, cpu: CpuId) {
        match std::mem::take(&mut self.cpus[cpu.index()]) {
            Whereabouts::InKernel => {}
            Whereabouts::InGuest(kicker) => kicker.kick(),
            Whereabouts::Asleep(thread) | Whereabouts::Held(thread) => thread.unpark(),
        }
    }

    pub fn kick_all(&mut self) {
        (0..self.cpus.len() as u16).for_each(|cpu| self.kick(CpuId(cpu)));
    }

    /// Tells the kernel why the EC of this CPU has left user mode.
    pub fn take_back(&mut self, cpu: CpuId, registers: &Registers, stop: Stop) {
        self.kernel.stopped(cpu, registers, stop);
        if stop == Stop::Hypercall && self.chaos.preempts(cpu) {
            self.kernel.preempt(cpu);
        }
    }

    /// Carries out all that the kernel and the devices have asked for. To be called after each call
    /// into either, before the lock is released.
    pub fn settle(&mut self, machine: &Machine, mut own: Option<OwnCpu<'_>>) -> Result<(), Error> {
        loop {
            if let Some(record) = self.kernel.next_record() {
                self.observe(record);
            } else if let Some(effect) = self.kernel.next_effect() {
                self.apply(effect, own.as_mut())?;
            } else if let Some(event) = self.pc.next_event() {
                self.serve(machine, event)?;
            } else if std::mem::take(&mut self.devices_touched) {
                self.set_device_timer(machine)?;
            } else if std::mem::take(&mut self.debugger_has_news) {
                machine.debugger_news.write(1).cannot("wake a thread")?;
            } else {
                return Ok(());
            }
        }
    }

    pub fn apply(&mut self, effect: Effect, own: Option<&mut OwnCpu<'_>>) -> Result<(), Error> {
        match effect {
            Effect::Kick(cpu) => self.kick(cpu),
            Effect::MappingsChanged { pd, table: Table::Host, pages } => {
                self.page_tables.update(&self.kernel, pd, pages)?;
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
                self.page_tables.update_ports(&self.kernel, pd, ports);
            }
            Effect::PdFreed(pd) => {
                self.page_tables.forget(&self.kernel, pd)?;
                self.vcpus.forget_pd(pd);
            }
            Effect::EcFreed(ec) => {
                self.fpus.forget(ec);
                self.vcpus.forget_ec(ec);
                self.observer.history.forget(ec);
            }
            Effect::LendFpu { from, to } | Effect::PassFpu { from, to } => {
                let lend = matches!(effect, Effect::LendFpu { .. });
                match own {
                    Some(own) => own.fpu.hand_over((from, to), lend, own.vcpu, &mut self.fpus)?,
                    None => self.deferred.push(effect),
                }
                // Either may have been freed while this was deferred.
                for ec in [from, to].into_iter().filter(|ec| self.kernel.ec(*ec).is_none()) {
                    self.fpus.forget(ec);
                }
            }
            Effect::StoreFpu(ec) | Effect::LoadFpu(ec) => match own {
                Some(own) => {
                    self.exchange_xsave_page(ec, matches!(effect, Effect::StoreFpu(_)), own)?;
                }
                None => self.deferred.push(effect),
            },
            Effect::RoutePin { pin, mode, vector } => self.route_pin(pin, mode, vector),
            Effect::MaskPin { pin, masked } => {
                let (pc, now) = self.devices();
                pc.mask_pin(pin.number, masked, now);
            }
            Effect::AllowMsi { vector, requester } => self.allow_msi(vector, requester),
            Effect::ForbidInterrupt(vector) => {
                self.pc.forbid_interrupt(self.kernel.remapping_index(vector))
            }
            Effect::Sleep { sleep_type } => {
                let (pc, now) = self.devices();
                pc.enter_sleep_state(sleep_type, now);
            }
        }
        Ok(())
    }

    /// Ends the run if nothing can ever run again.
    pub fn end_if_stuck(&mut self, machine: &Machine) -> Result<(), Error> {
        let may_wake = || {
            let can_come = machine.has_control_socket || self.pc.can_interrupt(self.input_is_open);
            can_come && self.kernel.awaits_interrupt()
        };
        if self.hold.is_on() || !self.kernel.is_quiescent() || may_wake() {
            return Ok(());
        }
        if !self.show_debugger_deadlock() {
            machine.finish.end(Ok(Ending::Stuck));
        }
        self.settle(machine, None)
    }
}

//! Everything that the machine's threads share under one lock, and how one part's wishes reach the
//! others.

use std::thread::Thread;

use hedrun_devices::{Event as DeviceEvent, Pc};
use hypercall_engine::hedron::{CpuId, Effect, Kernel, Record, Table};

use super::machine::Machine;
use super::user_mode::{LiveFpu, PageTables, SavedFpus};
use super::{report, trace};
use crate::debug::Symbols;
use crate::ending::Ending;
use crate::error::{Context, Error};
use crate::kvm::{Kicker, Vcpu};
use crate::message::{Allowance, say};

pub struct State {
    pub kernel: Kernel,
    pub pc: Pc,
    pub page_tables: PageTables,
    pub fpus: SavedFpus,
    pub symbols: Symbols,
    /// By CPU number.
    pub cpus: Vec<Whereabouts>,
    pub kill_reports: Allowance,
}

/// How to make a CPU's thread ask the kernel again.
#[derive(Clone, Default)]
pub enum Whereabouts {
    /// It is about to ask anyway.
    #[default]
    InKernel,
    InGuest(Kicker),
    Asleep(Thread),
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
            Whereabouts::Asleep(thread) => thread.unpark(),
        }
    }

    /// Carries out all that the kernel and the devices have asked for. To be called after each call
    /// into either, before the lock is released.
    pub fn settle(&mut self, machine: &Machine, mut own: Option<OwnCpu<'_>>) -> Result<(), Error> {
        loop {
            if let Some(record) = self.kernel.next_record() {
                self.observe(machine, &record);
            } else if let Some(effect) = self.kernel.next_effect() {
                self.apply(effect, own.as_mut())?;
            } else if let Some(event) = self.pc.next_event() {
                self.serve(machine, event)?;
            } else {
                return Ok(());
            }
        }
    }

    fn observe(&mut self, machine: &Machine, record: &Record) {
        trace::emit(record, &self.kernel, &self.symbols, machine.tsc);
        if let Record::Killed { ec, .. } = record
            && self.kill_reports.take()
        {
            say!("{}", report::killed(self, &machine.ram, *ec));
        }
    }

    fn apply(&mut self, effect: Effect, own: Option<&mut OwnCpu<'_>>) -> Result<(), Error> {
        match effect {
            Effect::Kick(cpu) => self.kick(cpu),
            Effect::MappingsChanged { pd, table: Table::Host, pages } => {
                self.page_tables.update(&self.kernel, pd, pages)?;
            }
            Effect::PortsChanged { pd, ports } => {
                self.page_tables.update_ports(&self.kernel, pd, ports);
            }
            Effect::PdFreed(pd) => self.page_tables.forget(pd),
            Effect::EcFreed(ec) => self.fpus.forget(ec),
            Effect::LendFpu { from, to } | Effect::PassFpu { from, to } => {
                let own = own.expect("only a CPU's own thread passes messages on it");
                let lend = matches!(effect, Effect::LendFpu { .. });
                own.fpu.hand_over((from, to), lend, own.vcpu, &mut self.fpus)?;
            }
            Effect::Sleep { .. } => self.kernel.wake(0),
            _ => {}
        }
        Ok(())
    }

    fn serve(&mut self, machine: &Machine, event: DeviceEvent) -> Result<(), Error> {
        match event {
            DeviceEvent::Exit(status) => machine.finish.end(Ok(Ending::Exit(status))),
            DeviceEvent::ConsoleHasRoom => machine.attention.write(1).cannot("wake a thread")?,
            DeviceEvent::OutputFailed { error, .. } => Err(error).cannot("keep guest output")?,
            _ => {}
        }
        Ok(())
    }

    pub fn can_never_run_again(&self) -> bool {
        self.kernel.is_quiescent()
    }
}

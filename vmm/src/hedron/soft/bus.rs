//! The machine, as a thread or a guest on the software CPU reaches it.

use std::time::{Duration, Instant};

use hedrun_devices::Pc;
use hedrun_memory::Ram;
use hedrun_x86::{Bus, Page, SpaceTag};
use hypercall_engine::hedron::abi::Rights;
use hypercall_engine::hedron::{Mapping, OPEN_MSRS, PdId, Table};
use parking_lot::{RwLock, RwLockReadGuard};

use super::mirror::{Mirror, page_of};
use super::owner::SpaceOwner;
use crate::error::Error;
use crate::hedron::guards::Guards;

pub const LONGEST_OUTPUT_DELAY: Duration = Duration::from_millis(10);
/// The widest access that a device takes.
const MMIO_WIDTH: usize = 8;

/// What guest code needs of the machine while it runs without the machine's lock.
pub trait MachineAccess {
    fn ram(&self) -> &Ram;
    fn has_ended(&self) -> bool;
    /// Takes the machine's lock.
    fn port_is_open(&self, pd: PdId, table: Table, port: u16) -> bool;
    /// Takes the machine's lock, lets `access` use the devices with the time since boot, and
    /// carries out what follows from it. Returns whether that has left output to flush.
    fn access_devices(&self, access: impl FnOnce(&mut Pc, Duration)) -> Result<bool, Error>;
    fn flush_output(&self) -> Result<(), Error>;
}

/// Output waits for the end of a run, which spares a system call for each character.
#[derive(Default)]
pub struct DelayedOutput(Option<Instant>);

impl DelayedOutput {
    #[inline]
    pub fn flush(&mut self, machine: &impl MachineAccess) -> Result<(), Error> {
        self.0.take().map_or(Ok(()), |_| machine.flush_output())
    }
}

/// Lasts for one batch, because the mappings cannot change meanwhile.
pub struct SoftBus<'a, M, S> {
    machine: &'a M,
    space: RwLockReadGuard<'a, S>,
    owner: SpaceOwner,
    guards: Option<&'a Guards>,
    /// Most guests have all their memory in one.
    last_mapping: Option<Mapping>,
    wants_pause: bool,
    has_output: bool,
    failure: Option<Error>,
}

impl<'a, M: MachineAccess, S: AsRef<Mirror>> SoftBus<'a, M, S> {
    pub fn new(
        machine: &'a M,
        space: &'a RwLock<S>,
        owner: SpaceOwner,
        guards: Option<&'a Guards>,
    ) -> Self {
        let space = space.read();
        Self {
            machine,
            space,
            owner,
            guards,
            last_mapping: None,
            wants_pause: false,
            has_output: false,
            failure: None,
        }
    }

    /// Returns whether there was an access to a device. Fails if the host has failed in one.
    #[inline]
    pub fn finish(self, output: &mut DelayedOutput) -> Result<bool, Error> {
        drop(self.space);
        if self.has_output {
            output.0.get_or_insert_with(Instant::now);
        }
        if output.0.is_some_and(|since| since.elapsed() > LONGEST_OUTPUT_DELAY) {
            output.flush(self.machine)?;
        }
        self.failure.map_or(Ok(self.wants_pause), Err)
    }

    /// Whoever changes mappings holds the machine's lock and waits for the space, so the space must
    /// be free while this thread takes that lock.
    fn with_machine<T>(&mut self, work: impl FnOnce(&M) -> T) -> T {
        (self.wants_pause, self.last_mapping) = (true, None);
        RwLockReadGuard::unlocked(&mut self.space, || work(self.machine))
    }

    fn with_devices(&mut self, access: impl FnOnce(&mut Pc, Duration)) {
        match self.with_machine(|machine| machine.access_devices(access)) {
            Ok(has_output) => self.has_output |= has_output,
            Err(error) => self.failure = Some(error),
        }
    }
}

impl<M: MachineAccess, S: AsRef<Mirror>> Bus for SoftBus<'_, M, S> {
    fn space(&self) -> SpaceTag {
        SpaceTag { id: self.owner.id(), version: self.space.as_ref().version }
    }

    fn page(&mut self, number: u64) -> Option<Page> {
        let mirror = self.space.as_ref();
        if !self.last_mapping.as_ref().is_some_and(|last| last.pages.contains(&number)) {
            self.last_mapping = mirror.mappings.around(number);
        }
        let page = page_of(self.last_mapping.as_ref()?, number);
        let lost = self.guards.map_or(Rights::NONE, |guards| guards.lost_rights(mirror.pd, number));
        let writable = page.writable && !lost.contains(Rights::WRITE);
        (!lost.contains(Rights::READ)).then_some(Page { writable, ..page })
    }

    fn read_mmio(&mut self, address: u64, bytes: &mut [u8]) {
        let parts = (address..).step_by(MMIO_WIDTH).zip(bytes.chunks_mut(MMIO_WIDTH));
        self.with_devices(|pc, now| parts.for_each(|(at, part)| pc.read_mmio(at, part, now)));
    }

    fn write_mmio(&mut self, address: u64, bytes: &[u8]) {
        let parts = (address..).step_by(MMIO_WIDTH).zip(bytes.chunks(MMIO_WIDTH));
        self.with_devices(|pc, now| parts.for_each(|(at, part)| pc.write_mmio(at, part, now)));
    }

    fn port_is_open(&mut self, port: u16) -> bool {
        let Mirror { pd, table, .. } = *self.space.as_ref();
        self.with_machine(|machine| machine.port_is_open(pd, table, port))
    }

    fn read_port(&mut self, port: u16, bytes: &mut [u8]) {
        self.with_devices(|pc, now| pc.read_port(port, bytes, now));
    }

    fn write_port(&mut self, port: u16, bytes: &[u8]) {
        // This write may end the run. What came before must be out by then, or be known to have failed.
        if !Pc::is_output_port(port)
            && let Err(error) = self.with_machine(M::flush_output)
        {
            return self.failure = Some(error);
        }
        self.with_devices(|pc, now| pc.write_port(port, bytes, now));
    }

    fn msr_is_open(&self, index: u32) -> bool {
        OPEN_MSRS.contains(&index)
    }

    fn wants_pause(&self) -> bool {
        self.wants_pause
    }
}

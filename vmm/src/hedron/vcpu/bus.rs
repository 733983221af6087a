//! The machine, as an interpreted guest reaches it.

use hedrun_devices::Pc;
use hypercall_engine::hedron::{OPEN_MSRS, PdId};
use parking_lot::RwLockReadGuard;
use std::sync::Arc;
use std::time::Duration;

use super::space::GuestSpace;
use crate::error::Error;
use crate::sandbox::Sandbox;
use crate::tsc::Tsc;
use hedrun_kvm::Host;
use hedrun_memory::Ram;
use hedrun_x86::FpuState;
use hedrun_x86::Job;
use hedrun_x86::interpreter::{Bus, Page};

/// The widest access that a device takes.
const MMIO_WIDTH: usize = 8;

/// What a guest needs of the machine while it runs without the machine's lock.
pub trait MachineAccess {
    fn ram(&self) -> &Ram;
    fn host(&self) -> &Arc<Host>;
    fn has_ended(&self) -> bool;
    /// Takes the machine's lock.
    fn guest_port_is_open(&self, pd: PdId, port: u16) -> bool;
    /// Takes the machine's lock, lets `access` use the devices with the time since boot, and
    /// carries out what follows from it.
    fn with_devices(&self, access: impl FnOnce(&mut Pc, Duration)) -> Result<(), Error>;
}

/// A guest's FPU state, and the sandbox of the CPU that it runs on.
pub struct Fpu<'a> {
    pub saved: &'a mut FpuState,
    /// Made when first needed.
    pub sandbox: &'a mut Option<Sandbox>,
    pub is_in_sandbox: bool,
}

impl Fpu<'_> {
    fn step(&mut self, host: &Arc<Host>, job: &mut Job<'_>) -> Result<Result<(), u8>, Error> {
        let sandbox = match self.sandbox {
            Some(sandbox) => sandbox,
            None => self.sandbox.insert(Sandbox::new(Arc::clone(host))?),
        };
        if !std::mem::replace(&mut self.is_in_sandbox, true) {
            sandbox.cpu.load_fpu(self.saved)?;
        }
        Ok(sandbox.step(job)?)
    }

    /// Brings [`Self::saved`] up to date.
    pub fn save(&mut self) -> Result<(), Error> {
        if let (true, Some(sandbox)) = (std::mem::take(&mut self.is_in_sandbox), &mut self.sandbox)
        {
            *self.saved = sandbox.cpu.save_fpu()?;
        }
        Ok(())
    }
}

/// Lasts for a few instructions, because no mapping of the PD's guests can change meanwhile.
pub struct GuestBus<'a, 'f, M> {
    machine: &'a M,
    pd: PdId,
    space: RwLockReadGuard<'a, GuestSpace>,
    fpu: &'a mut Fpu<'f>,
    wants_pause: bool,
    pub failure: Option<Error>,
}

impl<'a, 'f, M: MachineAccess> GuestBus<'a, 'f, M> {
    pub fn new(
        machine: &'a M,
        pd: PdId,
        space: RwLockReadGuard<'a, GuestSpace>,
        fpu: &'a mut Fpu<'f>,
    ) -> Self {
        Self { machine, pd, space, fpu, wants_pause: false, failure: None }
    }

    /// Whoever changes mappings holds the machine's lock and waits for the space, so the space must
    /// be free while this thread takes that lock.
    fn with_machine<T>(&mut self, work: impl FnOnce(&M) -> T) -> T {
        self.wants_pause = true;
        RwLockReadGuard::unlocked(&mut self.space, || work(self.machine))
    }

    fn with_devices(&mut self, access: impl FnOnce(&mut Pc, Duration)) {
        if let Err(error) = self.with_machine(|machine| machine.with_devices(access)) {
            self.failure = Some(error);
        }
    }
}

impl<M: MachineAccess> Bus for GuestBus<'_, '_, M> {
    fn page(&self, number: u64) -> Option<Page> {
        self.space.page(number)
    }

    fn read(&mut self, address: u64, bytes: &mut [u8]) {
        if self.machine.ram().try_read(address, bytes).is_none() {
            let parts = (address..).step_by(MMIO_WIDTH).zip(bytes.chunks_mut(MMIO_WIDTH));
            self.with_devices(|pc, now| parts.for_each(|(at, part)| pc.read_mmio(at, part, now)));
        }
    }

    fn write(&mut self, address: u64, bytes: &[u8]) {
        if self.machine.ram().try_write(address, bytes).is_none() {
            let parts = (address..).step_by(MMIO_WIDTH).zip(bytes.chunks(MMIO_WIDTH));
            self.with_devices(|pc, now| parts.for_each(|(at, part)| pc.write_mmio(at, part, now)));
        }
    }

    fn exchange(&mut self, address: u64, old: &[u8], new: &[u8]) -> bool {
        self.machine.ram().try_exchange(address, old, new).unwrap_or_else(|| {
            self.write(address, new);
            true
        })
    }

    fn port_is_open(&mut self, port: u16) -> bool {
        let pd = self.pd;
        self.with_machine(|machine| machine.guest_port_is_open(pd, port))
    }

    fn read_port(&mut self, port: u16, bytes: &mut [u8]) {
        self.with_devices(|pc, now| pc.read_port(port, bytes, now));
    }

    fn write_port(&mut self, port: u16, bytes: &[u8]) {
        self.with_devices(|pc, now| pc.write_port(port, bytes, now));
    }

    fn msr_is_open(&self, index: u32) -> bool {
        OPEN_MSRS.contains(&index)
    }

    fn tsc(&self) -> u64 {
        Tsc::now()
    }

    fn offload(&mut self, job: &mut Job<'_>) -> Option<Result<(), u8>> {
        self.wants_pause = true;
        self.fpu.step(self.machine.host(), job).map_err(|error| self.failure = Some(error)).ok()
    }

    fn fpu(&mut self) -> Option<&mut FpuState> {
        self.fpu.save().map_err(|error| self.failure = Some(error)).ok()?;
        Some(self.fpu.saved)
    }

    fn wants_pause(&self) -> bool {
        self.wants_pause
    }
}

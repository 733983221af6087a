//! The hardware under the hypervisor.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::time::Duration;

use hedrun_devices::{DmaFault, DmaSpace, LocalApic, Pc, Requester};
use hedrun_memory::HostPhysical;
use hypercall_engine::jailhouse::config::{self, Bdf, SystemConfig};
use hypercall_engine::jailhouse::{Access, Cell, CpuId, Hardware, Violation};

use super::access::with_bytes;
use super::console::Console;
use super::ivshmem::{Effect, HostEnd, Links};
use super::memory::Physical;
use crate::error::{Context, Error};
use crate::runtime::{Devices, Pause};
use crate::tsc::Tsc;

/// The physical addresses of the IOAPIC and the HPET, which are no memory.
pub const DEVICE_REGISTERS: Range<u64> = 0xfec0_0000..0xfee0_0000;
const COM1: u64 = 0x3f8;
const IOAPIC_END_OF_INTERRUPT: u64 = SystemConfig::IOAPIC + 0x40;
const PM_TIMER: u64 = 0x608;
const MMCONFIG: u64 = 0xb000_0000;

pub struct Board {
    pub memory: Physical,
    pub devices: Devices,
    apics: BTreeMap<CpuId, LocalApic>,
    ivshmem: Links,
    pub console: Console,
    pub pause: Pause<CpuId>,
    tsc: Tsc,
    /// Where the system configuration has the PM timer. The PM1 registers lie just before it.
    pm_timer_port: u64,
    /// The UARTs that cells name as their consoles. Each is COM1 under another address.
    uarts: Vec<u64>,

    interrupted: Vec<CpuId>,
    failure: Option<io::Error>,
}

impl Board {
    /// It has no CPU until [`Self::add_apic`].
    pub fn new(pc: Pc, console: Console, tsc: Tsc, system: &SystemConfig) -> Result<Self, Error> {
        Ok(Self {
            memory: Physical::new().cannot("create the cells' memory")?,
            devices: Devices::new(pc, tsc.counted.is_some())?,
            apics: BTreeMap::new(),
            ivshmem: Links::default(),
            console,
            pause: Pause::new(tsc),
            tsc,
            pm_timer_port: system.pm_timer_port.into(),
            uarts: Vec::new(),
            interrupted: Vec::new(),
            failure: None,
        })
    }

    pub fn add_apic(&mut self, cpu: CpuId, khz: u32) {
        self.apics.insert(cpu, LocalApic::new(cpu.0, khz));
    }

    /// Makes each UART on ports that one of these cells names as its console lead to COM1.
    pub fn route_uarts(&mut self, cells: &[Cell]) {
        let on_ports = |console: &config::Console| {
            console.kind == config::Console::UART_8250 && console.flags & 1 == 0
        };
        let consoles = cells.iter().map(|cell| cell.config.console).filter(on_ports);
        let bases = consoles.map(|uart| uart.address);
        self.uarts = bases.filter(|base| (0x100..0xfff9).contains(base) && *base != COM1).collect();
    }

    /// The CPUs whose APIC has got an interrupt since the last call.
    pub fn take_interrupted(&mut self) -> Vec<CpuId> {
        std::mem::take(&mut self.interrupted)
    }

    /// Fails if an access to memory has since the last call, which [`Hardware`] cannot report.
    pub fn check_memory(&mut self) -> Result<(), Error> {
        self.failure.take().map_or(Ok(()), Err).cannot("reach the cells' memory")
    }

    /// Whether this CPU's APIC has an interrupt, or may get one without another CPU's doing.
    pub fn may_interrupt(&self, cpu: CpuId) -> bool {
        let apic = &self.apics[&cpu];
        apic.pending().is_some()
            || apic.next_deadline().is_some()
            || self.devices.can_interrupt()
            || self.ivshmem.host.is_some()
    }

    /// With the time since boot.
    pub fn pc(&mut self) -> (&mut Pc, Duration) {
        (self.devices.pc_mut(), self.pause.uptime())
    }

    pub fn advance_pc(&mut self) {
        let (pc, now) = self.pc();
        pc.advance(now, &mut NoDma);
    }

    pub fn apic(&mut self, cpu: CpuId) -> &mut LocalApic {
        self.apics.get_mut(&cpu).expect("each CPU has one")
    }

    pub fn add_host_end(&mut self, end: HostEnd) {
        self.ivshmem.host = Some(end);
    }

    pub fn with_ivshmem<T>(&mut self, work: impl FnOnce(&mut Links) -> T) -> T {
        let result = work(&mut self.ivshmem);
        for effect in self.ivshmem.take_effects() {
            match effect {
                Effect::WriteState { entry, value } => {
                    self.write_memory(entry, &value.to_le_bytes())
                }
                Effect::Interrupt { cpu, vector } => self.interrupt(cpu, vector),
                // It fails only if its counter is full, and then the program has been told.
                Effect::RingHost { vectors, vector } => {
                    _ = vectors.get(usize::from(vector)).map(|it| it.write(1))
                }
            }
        }
        result
    }

    fn pc_memory(&mut self, access: Access) -> u64 {
        let (pc, now) = self.pc();
        let transfer = |bytes: &mut [u8], is_write| match is_write {
            true => pc.write_mmio(access.address, bytes, now),
            false => pc.read_mmio(access.address, bytes, now),
        };
        with_bytes(access, transfer).0
    }

    fn port_of_pc(&self, port: u64) -> u16 {
        let power = self.pm_timer_port.saturating_sub(8)..self.pm_timer_port + 4;
        (match self.uarts.iter().find(|base| (**base..**base + 8).contains(&port)) {
            _ if self.pm_timer_port != 0 && power.contains(&port) => {
                port + PM_TIMER - self.pm_timer_port
            }
            Some(base) => port - base + COM1,
            None => port,
        }) as u16
    }
}

impl Hardware for Board {
    fn read_memory(&mut self, physical: u64, bytes: &mut [u8]) {
        self.failure =
            self.memory.read(HostPhysical(physical), bytes).err().or(self.failure.take());
    }

    fn write_memory(&mut self, physical: u64, bytes: &[u8]) {
        self.failure =
            self.memory.write(HostPhysical(physical), bytes).err().or(self.failure.take());
    }

    fn bus(&mut self, access: Access) -> u64 {
        if DEVICE_REGISTERS.contains(&access.address) {
            return self.pc_memory(access);
        }
        let transfer = |bytes: &mut [u8], is_write| match is_write {
            true => self.write_memory(access.address, bytes),
            false => self.read_memory(access.address, bytes),
        };
        with_bytes(access, transfer).0
    }

    fn port(&mut self, access: Access) -> u64 {
        let port = self.port_of_pc(access.address);
        let (pc, now) = self.pc();
        let transfer = |bytes: &mut [u8], is_write| match is_write {
            true => pc.write_port(port, bytes, now),
            false => pc.read_port(port, bytes, now),
        };
        with_bytes(access, transfer).0
    }

    fn pci_config(&mut self, bdf: Bdf, access: Access) -> u64 {
        self.pc_memory(access.at(MMCONFIG + (u64::from(bdf.0) << 12) + access.address))
    }

    fn local_apic(&mut self, cpu: CpuId, register: u8, written: Option<u32>) -> u32 {
        let now = self.pause.uptime();
        let Some(value) = written else { return self.apic(cpu).read(register, now) };
        if let Some(vector) = self.apic(cpu).write(register, value, now) {
            self.pc_memory(Access::write(IOAPIC_END_OF_INTERRUPT, 4, vector.into()));
        }
        0
    }

    fn tsc_deadline(&mut self, cpu: CpuId, written: Option<u64>) -> u64 {
        let left = written.map(|value| (value, self.tsc.until(value)));
        let now = self.pause.uptime();
        let apic = self.apic(cpu);
        let old = apic.tsc_deadline(now);
        left.into_iter().for_each(|(value, left)| apic.set_tsc_deadline(value, now + left));
        old
    }

    fn interrupt(&mut self, cpu: CpuId, vector: u8) {
        if let Some(apic) = self.apics.get_mut(&cpu) {
            apic.raise(vector);
            self.interrupted.push(cpu);
        }
    }

    fn console(&mut self, bytes: &[u8]) {
        self.console.write(bytes);
    }

    fn reset_ivshmem(&mut self, cell: &Cell) {
        self.with_ivshmem(|links| links.unplug(cell));
        self.ivshmem.plug(cell);
    }

    fn remove_ivshmem(&mut self, cell: &Cell) {
        self.with_ivshmem(|links| links.unplug(cell));
    }

    fn ivshmem_config(&mut self, cell: &Cell, bdf: Bdf, access: Access) -> Result<u64, Violation> {
        self.ivshmem.access_config(cell, bdf, access)
    }

    fn ivshmem_bar(&mut self, cell: &Cell, access: Access) -> Option<Result<u64, Violation>> {
        self.with_ivshmem(|links| links.access_bar(cell, access))
    }
}

/// This machine has no device that makes any.
struct NoDma;

impl DmaSpace for NoDma {
    fn read(&mut self, _: Requester, _: u64, _: &mut [u8]) -> Result<(), DmaFault> {
        Err(DmaFault::Unassigned)
    }

    fn write(&mut self, _: Requester, _: u64, _: &[u8]) -> Result<(), DmaFault> {
        Err(DmaFault::Unassigned)
    }
}

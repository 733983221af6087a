//! An AHCI controller with SATA disks, like that of the ICH9. The names and offsets are those of Intel's
//! "Serial ATA AHCI 1.3.1 Specification".

mod ata;
mod command;
mod port;

use std::io;
use std::time::Duration;

use port::Port;

use super::{Bar, BarKind, ConfigSpace, DmaSpace, Function, Msi, Upstream};
use crate::register;

const CAPABILITIES: u64 = 0x00;
const CONTROL: u64 = 0x04;
const INTERRUPT_STATUS: u64 = 0x08;
const PORTS_IMPLEMENTED: u64 = 0x0c;
const VERSION: u64 = 0x10;
const FIRST_PORT: u64 = 0x100;
const PORT_SIZE: u64 = 0x80;

/// 64-bit addresses, queued commands, command list override, 1.5 Gb/s, AHCI only, and 32 slots.
const FEATURES: u32 = 1 << 31 | 1 << 30 | 1 << 24 | 1 << 20 | 1 << 18 | 31 << 8;
const RESET: u32 = 1 << 0;
const INTERRUPTS_ENABLED: u32 = 1 << 1;
const AHCI_ENABLED: u32 = 1 << 31;
const VERSION_1_0: u32 = 0x1_0000;

const REGISTERS_BAR: usize = 5;
const MSI_OFFSET: usize = 0x80;

/// What holds the sectors of a disk. Each access is to whole sectors that exist. An error reaches the
/// guest as a failed command.
pub trait Storage: Send {
    fn sectors(&self) -> u64;
    fn read(&mut self, first_sector: u64, data: &mut [u8]) -> io::Result<()>;
    fn write(&mut self, first_sector: u64, data: &[u8]) -> io::Result<()>;
    /// Returns once all earlier writes will outlast a loss of power.
    fn flush(&mut self) -> io::Result<()>;
}

/// In bytes.
pub const SECTOR_SIZE: usize = 512;
/// On one controller.
pub const MOST_DISKS: usize = 6;

#[derive(Clone)]
pub(crate) struct Ahci {
    config: ConfigSpace,
    msi: Msi,
    interrupts_enabled: bool,
    /// A bit for each port.
    interrupt_status: u32,
    ports: Vec<Port>,
    /// Set while a port has work.
    due: Option<Duration>,
}

impl Ahci {
    /// As firmware leaves it. Takes the first [`MOST_DISKS`].
    pub fn new(disks: Vec<Box<dyn Storage>>) -> Self {
        let mut config = ConfigSpace::new(0x8086, 0x2922, 0x0106_0102);
        let bar = Bar { kind: BarKind::Memory32, prefetchable: false, size: 0x1000 };
        config.define_bar(REGISTERS_BAR, bar);
        config.define_intx(0);
        config.link_capability(MSI_OFFSET, Msi::ID);
        config.make_bus_master();
        let mut disks = disks.into_iter();
        Self {
            msi: Msi::define(&mut config, MSI_OFFSET, Msi::PLAIN).expect("it fits at that offset"),
            config,
            interrupts_enabled: false,
            interrupt_status: 0,
            ports: (0..MOST_DISKS).map(|number| Port::new(number, disks.next())).collect(),
            due: None,
        }
    }

    /// With the offset into its registers.
    fn port_at(&mut self, offset: u64) -> Option<(&mut Port, u64)> {
        let offset = offset.checked_sub(FIRST_PORT)?;
        Some((self.ports.get_mut((offset / PORT_SIZE) as usize)?, offset % PORT_SIZE))
    }

    fn read_word(&mut self, offset: u64) -> u32 {
        match offset {
            CAPABILITIES => FEATURES | (MOST_DISKS as u32 - 1),
            CONTROL => AHCI_ENABLED | if self.interrupts_enabled { INTERRUPTS_ENABLED } else { 0 },
            INTERRUPT_STATUS => self.interrupt_status,
            PORTS_IMPLEMENTED => (1 << MOST_DISKS) - 1,
            VERSION => VERSION_1_0,
            _ => self.port_at(offset).map_or(0, |(port, offset)| port.read(offset)),
        }
    }

    fn write_word(&mut self, offset: u64, value: u32) {
        match offset {
            CONTROL if value & RESET != 0 => {
                (self.interrupts_enabled, self.interrupt_status) = (false, 0);
                self.ports.iter_mut().for_each(Port::reset);
            }
            CONTROL => self.interrupts_enabled = value & INTERRUPTS_ENABLED != 0,
            INTERRUPT_STATUS => self.interrupt_status &= !value,
            _ => self
                .port_at(offset)
                .into_iter()
                .for_each(|(port, offset)| port.write(offset, value)),
        }
    }

    /// A message goes out if `may_send` and an interrupt is pending.
    fn update(&mut self, may_send: bool, upstream: &mut Upstream<'_>) {
        for (number, port) in self.ports.iter().enumerate() {
            self.interrupt_status |= u32::from(port.interrupts()) << number;
        }
        let is_pending = self.interrupts_enabled && self.interrupt_status != 0;
        if is_pending
            && may_send
            && let Some(message) = self.msi.raise(&mut self.config, 0)
        {
            upstream.send(&self.config, message);
        }
        self.config.set_intx_pending(is_pending && self.msi.enabled_vectors(&self.config) == 0);
        self.due = self.ports.iter().any(Port::has_work).then_some(upstream.now);
    }
}

impl Function for Ahci {
    fn try_clone(&self) -> Option<Box<dyn Function>> {
        Some(Box::new(self.clone()))
    }

    fn config(&self) -> &ConfigSpace {
        &self.config
    }

    fn config_mut(&mut self) -> &mut ConfigSpace {
        &mut self.config
    }

    fn write_config(&mut self, offset: usize, data: &[u8], upstream: &mut Upstream<'_>) {
        self.config.write(offset, data);
        self.update(false, upstream);
    }

    fn read_bar(&mut self, _: usize, offset: u64, data: &mut [u8]) {
        let [low, high] = [0, 4].map(|next| u64::from(self.read_word((offset & !3) + next)));
        register::read(high << 32 | low, offset % 4, data);
    }

    /// Only whole registers can be written.
    fn write_bar(&mut self, _: usize, offset: u64, data: &[u8], upstream: &mut Upstream<'_>) {
        let before = self.interrupt_status;
        let words = data.as_chunks().0.iter().filter(|_| offset.is_multiple_of(4));
        for (word, offset) in words.zip((offset..).step_by(4)) {
            self.write_word(offset, u32::from_le_bytes(*word));
        }
        // What a driver leaves pending when it acknowledges an interrupt gets a message of its own.
        self.update(before == 0 || matches!(offset, CONTROL | INTERRUPT_STATUS), upstream);
    }

    fn deadline(&self) -> Option<Duration> {
        self.due
    }

    fn advance(&mut self, memory: &mut dyn DmaSpace, upstream: &mut Upstream<'_>) {
        if self.due.is_none() {
            return;
        }
        let is_bus_master = self.config.is_bus_master();
        let mut has_news = false;
        for port in self.ports.iter_mut().filter(|port| port.has_work()) {
            port.work(&mut command::Dma { memory, upstream, is_bus_master });
            has_news |= port.interrupts();
        }
        self.update(has_news, upstream);
    }
}

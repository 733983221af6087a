//! The whole machine.

mod access;
mod interrupts;
mod peripherals;
mod snapshot;
#[cfg(test)]
mod tests;
mod timing;
pub(crate) mod wiring;

use std::io::Write;
use std::ops::Range;
use std::time::{Duration, SystemTime};

pub use snapshot::Snapshot;

use crate::acpi::Tables;
use crate::display::{Display, SharedDisplay, bios};
use crate::event::{Event, EventQueue};
use crate::firmware::{self, FirmwareBlob};
use crate::hpet::Hpet;
use crate::interrupt::{Ioapic, Router};
use crate::keyboard::KeyboardController;
use crate::memory_map::{HPET_BASE, IOAPIC_BASE, MMCONFIG, high_pci_window};
use crate::pci::{Bus, Edu, PlugError, Requester};
use crate::pit::Pit;
use crate::power::{PM1_CONTROL_PORT, Power};
use crate::rtc::Rtc;
use crate::shared::{Shared, SharedWriter};
use crate::uart::Uart;
use crate::vfio::{self, HostAddress, Passthrough, Window};

/// What the machine is made of. Fill in what matters and take the rest from `Default`.
#[derive(Clone, Debug)]
pub struct Config {
    /// CPU `n` has APIC id and ACPI id `n`.
    pub cpus: u8,
    /// The size given to [`memory_map`](crate::memory_map). Large BARs go above that RAM.
    pub memory: u64,
    /// Adds a DMAR table, and makes every interrupt go through the remapping table.
    pub iommu: bool,
    /// What the CMOS clock shows at time zero.
    pub boot_time: SystemTime,
}

impl Default for Config {
    fn default() -> Self {
        Self { cpus: 1, memory: 1 << 30, iommu: false, boot_time: SystemTime::UNIX_EPOCH }
    }
}

/// What a kernel learns from the ACPI tables and a scan of the bus. Addresses are physical.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Platform {
    /// The only IOAPIC. Its id and its first GSI are 0.
    pub ioapic: u64,
    pub ioapic_version_register: u32,
    pub mmconfig: Range<u64>,
    pub pci_functions: Vec<Requester>,
    pub hpet: u64,
    pub xsdt: u64,
    pub dmar_table: Option<u64>,
    pub pm1a_control_port: u16,
    /// The pins below 16 that the MADT describes as level-triggered.
    pub level_isa_pins: Vec<u8>,
    /// Where the FACS keeps its 32-bit waking vector.
    pub waking_vector: u64,
}

/// How many bytes the guest has written to each place that it might take for its console.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputCounts {
    /// COM1.
    pub console: u64,
    /// Port 0xe9.
    pub debugcon: u64,
    /// The data ports of COM2, COM3 and COM4, while they do not exist.
    pub absent_serial: [u64; 3],
}

/// Every device of the machine.
///
/// An access is 1 to 8 bytes wide, and `now` is the time since boot. After each call that takes
/// `&mut self`, drain [`next_event`](Self::next_event) and look at
/// [`next_deadline`](Self::next_deadline).
pub struct Pc {
    uart: Uart,
    /// COM2 to COM4, or none.
    further_uarts: Vec<Uart>,
    debugcon: SharedWriter,
    keyboard: KeyboardController,
    display: SharedDisplay,
    pit: Pit,
    rtc: Rtc,
    hpet: Hpet,
    power: Power,
    ioapic: Ioapic,
    router: Router,
    pci: Bus,
    pci_address: u32,
    tables: Tables,
    counts: OutputCounts,
    events: EventQueue,
    /// The latest time that the owner has told.
    now: Duration,
    last_advance: Duration,
    /// The pins whose interrupt a CPU has taken and not yet ended, a bit each.
    pins_in_service: u32,
    service_ends: Duration,
    cpus_end_interrupts: bool,
    /// Set during S3.
    wakes_at: Option<Duration>,
}

impl Pc {
    /// Both writers are flushed after every byte.
    pub fn new(
        config: Config,
        console: Box<dyn Write + Send>,
        debugcon: Box<dyn Write + Send>,
    ) -> Self {
        let mut pc = Self {
            uart: Uart::new(console),
            further_uarts: Vec::new(),
            debugcon: Shared::new(debugcon),
            keyboard: KeyboardController::new(),
            display: Shared::new(Display::new()),
            pit: Pit::new(),
            rtc: Rtc::new(config.boot_time),
            hpet: Hpet::new(),
            power: Power::default(),
            ioapic: Ioapic::new(),
            router: Router::new(config.cpus, config.iommu),
            pci: Bus::new(high_pci_window(config.memory)),
            pci_address: 0,
            tables: Tables::new(&config),
            counts: OutputCounts::default(),
            events: EventQueue::default(),
            now: Duration::ZERO,
            last_advance: Duration::ZERO,
            pins_in_service: 0,
            service_ends: Duration::ZERO,
            cpus_end_interrupts: false,
            wakes_at: None,
        };
        pc.update_pins();
        pc
    }

    /// Adds QEMU's `edu` device to bus 0, in the lowest free slot unless one is given.
    pub fn plug_edu(&mut self, slot: Option<u8>) -> Result<Requester, PlugError> {
        self.pci.plug(slot, Box::new(Edu::new()))
    }

    /// Adds COM2, COM3 and COM4. Their output goes where that of COM1 does, and counts as that. They have no
    /// input and no interrupt.
    pub fn add_serial_ports(&mut self) {
        self.further_uarts =
            wiring::ABSENT_SERIAL_BASES.iter().map(|_| self.uart.beside()).collect();
    }

    /// Adds a device of the host to bus 0, in the lowest free slot. Dropping the machine silences it.
    pub fn plug_vfio(&mut self, address: HostAddress) -> Result<Passthrough, vfio::Error> {
        vfio::plug(address, &mut self.pci)
    }

    /// The parts of BARs that a guest can reach without an exit. They overlap neither RAM nor each
    /// other. A window that the owner leaves unmapped works through `read_mmio` and `write_mmio`.
    pub fn direct_windows(&self) -> Vec<Window> {
        self.pci.windows()
    }

    /// What firmware would have left in RAM.
    pub fn firmware(&self) -> Vec<FirmwareBlob> {
        let framebuffer = self.display.lock().framebuffer.as_ref().map(|(address, _)| *address);
        let tables = [firmware::bios_data_area(), self.tables.blob.clone()];
        tables.into_iter().chain(bios::blobs(framebuffer)).collect()
    }

    pub fn platform(&self) -> Platform {
        Platform {
            ioapic: IOAPIC_BASE,
            ioapic_version_register: Ioapic::VERSION_REGISTER,
            mmconfig: MMCONFIG,
            pci_functions: self.pci.functions().map(|(requester, _)| requester).collect(),
            hpet: HPET_BASE,
            xsdt: self.tables.xsdt,
            dmar_table: self.tables.dmar,
            pm1a_control_port: PM1_CONTROL_PORT,
            level_isa_pins: crate::acpi::level_isa_pins().collect(),
            waking_vector: self.tables.waking_vector,
        }
    }

    /// Takes the oldest event.
    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop()
    }

    /// Offers input to COM1 and returns how many bytes it took. If that is not all of them,
    /// [`Event::ConsoleHasRoom`] says when to offer the rest.
    pub fn console_input(&mut self, bytes: &[u8]) -> usize {
        let taken = self.uart.receive(bytes);
        self.update_pins();
        taken
    }

    /// Says where the guest's output went.
    pub fn output_counts(&self) -> OutputCounts {
        let console = self.further_uarts.iter().chain([&self.uart]).map(Uart::bytes_sent).sum();
        OutputCounts { console, ..self.counts }
    }
}

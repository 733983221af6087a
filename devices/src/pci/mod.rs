//! PCI bus 0 and the functions on it.

mod ahci;
mod bus;
mod chipset;
pub(crate) mod config_space;
mod dma;
mod edu;
pub mod ivshmem;
mod msi;
mod msix;

use std::fmt;
use std::time::Duration;

pub(crate) use ahci::Ahci;
pub use ahci::{MOST_DISKS, SECTOR_SIZE, Storage};
pub(crate) use bus::Bus;
pub use bus::PlugError;
pub(crate) use chipset::{ISA_PINS, ioapic_pin};
pub(crate) use config_space::{Bar, BarKind, ConfigSpace};
pub use dma::{BlockedDma, DmaFault, DmaSpace};
pub(crate) use edu::Edu;
pub(crate) use msi::Msi;
pub(crate) use msix::MsiX;

use crate::event::{Event, EventQueue};
use crate::interrupt::{BlockReason, BlockedInterrupt, Message, Router, Source};
use crate::vfio::Window;

/// The address of a PCI function: `bus << 8 | slot << 3 | function`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Requester(pub u16);

impl Requester {
    pub(crate) fn of_slot(slot: u8) -> Self {
        Self(u16::from(slot) << 3)
    }

    pub(crate) fn slot(self) -> u8 {
        self.0 as u8 >> 3
    }
}

impl fmt::Display for Requester {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02x}:{:02x}.{}", self.0 >> 8, self.slot(), self.0 & 7)
    }
}

/// What a function sees of the machine during one call.
pub(crate) struct Upstream<'a> {
    pub requester: Requester,
    pub now: Duration,
    pub router: &'a Router,
    pub events: &'a mut EventQueue,
}

impl Upstream<'_> {
    /// `config` is the sender's.
    pub fn send(&mut self, config: &ConfigSpace, message: Message) {
        let sender = Source::Pci(self.requester);
        self.events.push(if config.is_bus_master() {
            self.router.deliver(sender, message)
        } else {
            let reason = BlockReason::NotBusMaster;
            Event::InterruptBlocked(BlockedInterrupt { sender, message, reason })
        });
    }
}

/// A PCI function. Accesses to its configuration space stay within one aligned word of 32 bits, and
/// accesses to a BAR begin inside it.
pub(crate) trait Function: Send {
    fn config(&self) -> &ConfigSpace;
    fn config_mut(&mut self) -> &mut ConfigSpace;

    /// None if it has state outside of hedrun.
    fn try_clone(&self) -> Option<Box<dyn Function>> {
        None
    }

    fn read_config(&mut self, offset: usize, data: &mut [u8]) {
        self.config().read(offset, data);
    }

    fn write_config(&mut self, offset: usize, data: &[u8], _: &mut Upstream<'_>) {
        self.config_mut().write(offset, data);
    }

    fn read_bar(&mut self, _bar: usize, _offset: u64, _data: &mut [u8]) {}

    fn write_bar(&mut self, _bar: usize, _offset: u64, _data: &[u8], _: &mut Upstream<'_>) {}

    /// When it needs [`Function::advance`].
    fn deadline(&self) -> Option<Duration> {
        None
    }

    fn advance(&mut self, _: &mut dyn DmaSpace, _: &mut Upstream<'_>) {}

    /// A CPU is ready for the next INTx. A function that cannot see its line fall looks again.
    fn resample_intx(&mut self) {}

    /// Whether it may interrupt without an access or a deadline.
    fn may_interrupt_unbidden(&self, _intx_is_heard: bool) -> bool {
        false
    }

    /// The parts of its BARs that are host memory, where they are decoded now.
    fn windows(&self) -> Vec<Window> {
        Vec::new()
    }
}

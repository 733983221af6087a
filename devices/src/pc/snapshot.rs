//! Going back to an earlier state of the devices.

use super::Pc;
use crate::display::Display;
use crate::event::EventQueue;

/// The state of all devices. It has neither their output, nor the content of disks or the framebuffer.
pub struct Snapshot {
    pc: Pc,
    display: Display,
}

impl Pc {
    /// None if it has a device of the host. Events that have not been taken are left out.
    pub fn snapshot(&self) -> Option<Snapshot> {
        Some(Snapshot { pc: self.try_clone()?, display: self.display.lock().clone() })
    }

    /// The snapshot must be of this machine.
    pub fn restore(&mut self, snapshot: &Snapshot) {
        *self = snapshot.pc.try_clone().expect("it has been cloned before");
        *self.display.lock() = snapshot.display.clone();
    }

    fn try_clone(&self) -> Option<Self> {
        Some(Self {
            uart: self.uart.clone(),
            further_uarts: self.further_uarts.clone(),
            debugcon: self.debugcon.clone(),
            keyboard: self.keyboard.clone(),
            display: self.display.clone(),
            pit: self.pit.clone(),
            rtc: self.rtc.clone(),
            hpet: self.hpet.clone(),
            power: self.power.clone(),
            ioapic: self.ioapic.clone(),
            router: self.router.clone(),
            pci: self.pci.try_clone()?,
            tables: self.tables.clone(),
            events: EventQueue::default(),
            ..*self
        })
    }
}

//! The functions and the interrupt wiring of q35 itself.

use super::{ConfigSpace, Function};
use crate::memory_map::MMCONFIG;
use crate::power::PM1_EVENT_PORT;

pub const HOST_BRIDGE_SLOT: u8 = 0;
pub const ISA_BRIDGE_SLOT: u8 = 31;

const INTEL: u16 = 0x8086;
/// Links A to H are these pins and the seven that follow.
const FIRST_LINK_PIN: u8 = 16;
/// Firmware also connects each link to one of these ISA interrupts, two links at a time.
pub const ISA_PINS: [u8; 2] = [10, 11];

/// A function that is nothing but its configuration space.
#[derive(Clone)]
pub struct Bridge(ConfigSpace);

impl Bridge {
    pub fn host() -> Self {
        let mut config = ConfigSpace::new(INTEL, 0x29c0, 0x0600_0000);
        config.define(0x60, 4, MMCONFIG.start as u32 | 1, 0);
        Self(config)
    }

    pub fn isa() -> Self {
        let mut config = ConfigSpace::new(INTEL, 0x2918, 0x0601_0002);
        let [low, high] = ISA_PINS;
        config.define(0x40, 4, u32::from(PM1_EVENT_PORT) | 1, 0);
        config.define(0x44, 1, 0x80, 0); // The ACPI ports are enabled.
        for links in [0x60, 0x68] {
            config.define(links, 4, u32::from_le_bytes([low, low, high, high]), 0);
        }
        Self(config)
    }
}

impl Function for Bridge {
    fn try_clone(&self) -> Option<Box<dyn Function>> {
        Some(Box::new(self.clone()))
    }

    fn config(&self) -> &ConfigSpace {
        &self.0
    }

    fn config_mut(&mut self) -> &mut ConfigSpace {
        &mut self.0
    }
}

/// The IOAPIC pin behind a slot's INTA (0) to INTD (3).
pub fn ioapic_pin(slot: u8, intx: u8) -> u8 {
    let link = match slot {
        ..25 => 4 + (slot + intx) % 4,
        30 => 4 + intx,
        _ => intx,
    };
    FIRST_LINK_PIN + link
}

/// The ISA interrupt that is raised along with [`ioapic_pin`].
pub fn isa_pin(slot: u8, intx: u8) -> u8 {
    ISA_PINS[usize::from(ioapic_pin(slot, intx) / 2 % 2)]
}

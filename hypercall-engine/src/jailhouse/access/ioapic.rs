//! A cell's view of the IOAPIC: its own pins, and its own index register.

use crate::jailhouse::config::SystemConfig;
use crate::jailhouse::{Access, Cell, Hardware, PAGE_SIZE, Violation};

const SELECT: u64 = 0x00;
const WINDOW: u64 = 0x10;
const END_OF_INTERRUPT: u64 = 0x40;

const FIRST_ENTRY: u32 = 0x10;
const PINS: u32 = 24;
const MASKED: u64 = 1 << 16;

/// The machine has one IOAPIC. Any other that a configuration names has no lines and reads as 0.
fn register(chip: u64, index: u32, written: Option<u64>, hardware: &mut impl Hardware) -> u64 {
    if chip != SystemConfig::IOAPIC {
        return 0;
    }
    hardware.bus(Access::write(chip + SELECT, 4, index.into()));
    hardware.bus(Access { address: chip + WINDOW, size: 4, written })
}

impl Cell {
    /// None if the cell has no IOAPIC at that address.
    pub(super) fn access_ioapic(
        &mut self,
        access: Access,
        hardware: &mut impl Hardware,
    ) -> Option<Result<u64, Violation>> {
        let offset = access.address % PAGE_SIZE;
        let pins = self.pins_at(access.address - offset);
        let chip = self.ioapics.iter_mut().find(|chip| chip.address == access.address - offset)?;
        let index = chip.selected;
        let pin = index.checked_sub(FIRST_ENTRY).map(|half| half / 2);
        Some(match (offset, access.written, pin) {
            (SELECT, written, _) => {
                chip.selected = written.map_or(index, |value| value as u32);
                Ok(chip.selected.into())
            }
            (WINDOW, None, None) => Ok(register(chip.address, index, None, hardware)),
            (WINDOW, written, Some(pin @ ..PINS)) if pins >> pin & 1 != 0 => {
                Ok(register(chip.address, index, written, hardware))
            }
            (WINDOW, _, Some(..PINS)) => Ok(0),
            (END_OF_INTERRUPT, Some(_), _) if pins != 0 => {
                Ok(if chip.address == SystemConfig::IOAPIC { hardware.bus(access) } else { 0 })
            }
            _ => Err(Violation::Ioapic { access: access.at(offset), index }),
        })
    }

    pub(in crate::jailhouse) fn mask_pins(&self, hardware: &mut impl Hardware) {
        let pins = self.pins_at(SystemConfig::IOAPIC);
        for pin in (0..PINS).filter(|pin| pins >> pin & 1 != 0) {
            register(SystemConfig::IOAPIC, FIRST_ENTRY + 2 * pin, Some(MASKED), hardware);
        }
    }
}

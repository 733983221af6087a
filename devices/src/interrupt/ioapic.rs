//! An IOAPIC of version 0x20. As on QEMU, a high line is an asserted one whatever the polarity bit.

use super::Message;
use crate::memory_map::LOCAL_APIC_BASE;
use crate::register;

const SELECT: u64 = 0x00;
const WINDOW: u64 = 0x10;
const END_OF_INTERRUPT: u64 = 0x40;

const ID: u8 = 0;
const VERSION: u8 = 1;
const ARBITRATION: u8 = 2;
const FIRST_ENTRY: u8 = 0x10;

const VECTOR_AND_DELIVERY_MODE: u64 = 0x7ff;
const DELIVERY_STATUS: u64 = 1 << 12;
const REMOTE_IRR: u64 = 1 << 14;
const LEVEL_TRIGGERED: u64 = 1 << 15;
const MASKED: u64 = 1 << 16;

#[derive(Clone, Copy)]
struct Pin {
    entry: u64,
    high: bool,
    saw_edge: bool,
}

impl Pin {
    fn has(&self, bit: u64) -> bool {
        self.entry & bit != 0
    }

    fn fire(&mut self) -> Option<Message> {
        let saw_edge = std::mem::take(&mut self.saw_edge);
        if self.has(MASKED | REMOTE_IRR) || !(saw_edge || self.has(LEVEL_TRIGGERED) && self.high) {
            return None;
        }
        if self.has(LEVEL_TRIGGERED) {
            self.entry |= REMOTE_IRR;
        }
        Some(Message {
            address: LOCAL_APIC_BASE | self.entry >> 48 << 4 | (self.entry >> 11 & 1) << 2,
            data: (self.entry & (VECTOR_AND_DELIVERY_MODE | LEVEL_TRIGGERED)) as u32,
        })
    }
}

/// Take [`Ioapic::next_message`] until it is empty after each change.
#[derive(Clone)]
pub(crate) struct Ioapic {
    id: u32,
    selected: u8,
    pins: [Pin; Self::PINS as usize],
}

impl Ioapic {
    pub const PINS: u8 = 24;
    pub const VERSION_REGISTER: u32 = (Self::PINS as u32 - 1) << 16 | 0x20;
    pub const SIZE: u64 = 0x1000;

    pub fn new() -> Self {
        let pin = Pin { entry: MASKED, high: false, saw_edge: false };
        Self { id: 0, selected: 0, pins: [pin; _] }
    }

    /// Bit `n` is the line of pin `n`.
    pub fn set_lines(&mut self, lines: u32) {
        for (number, pin) in self.pins.iter_mut().enumerate() {
            let high = lines >> number & 1 != 0;
            pin.saw_edge |= high && !pin.high;
            pin.high = high;
        }
    }

    /// These lines have risen since they were last set, whatever they are now.
    pub fn pulse(&mut self, lines: u32) {
        for (number, pin) in self.pins.iter_mut().enumerate() {
            pin.saw_edge |= lines >> number & 1 != 0;
        }
    }

    /// Returns the pin as well.
    pub fn next_message(&mut self) -> Option<(u8, Message)> {
        (0..).zip(&mut self.pins).find_map(|(number, pin)| Some((number, pin.fire()?)))
    }

    /// Makes the pin send `message`, and unmasks it.
    pub fn route(&mut self, pin: u8, message: Message, level_triggered: bool) {
        if let Some(pin) = self.pins.get_mut(usize::from(pin)) {
            pin.entry = (message.address >> 4 & 0xffff) << 48
                | (message.address >> 2 & 1) << 11
                | u64::from(message.data) & VECTOR_AND_DELIVERY_MODE
                | if level_triggered { LEVEL_TRIGGERED } else { 0 };
        }
    }

    pub fn set_masked(&mut self, pin: u8, masked: bool) {
        if let Some(pin) = self.pins.get_mut(usize::from(pin)) {
            pin.entry = pin.entry & !MASKED | if masked { MASKED } else { 0 };
        }
    }

    /// Lets these level-triggered pins fire again.
    pub fn end_interrupts(&mut self, pins: u32) {
        for (number, pin) in self.pins.iter_mut().enumerate() {
            if pins >> number & 1 != 0 {
                pin.entry &= !REMOTE_IRR;
            }
        }
    }

    pub fn unmasked_pins(&self) -> u32 {
        self.pins_where(|pin| !pin.has(MASKED))
    }

    pub fn high_pins(&self) -> u32 {
        self.pins_where(|pin| pin.high)
    }

    pub fn read(&self, offset: u64, data: &mut [u8]) {
        let value = match (offset, self.selected) {
            (SELECT, _) => self.selected.into(),
            (WINDOW, ID | ARBITRATION) => self.id.into(),
            (WINDOW, VERSION) => Self::VERSION_REGISTER.into(),
            (WINDOW, _) => self
                .selected_entry()
                .map_or(0, |(pin, offset)| self.pins[pin].entry >> (8 * offset) & 0xffff_ffff),
            _ => 0,
        };
        register::read(value, 0, data);
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) {
        let value = register::value_of(data) as u32;
        match (offset, self.selected_entry()) {
            (SELECT, _) => self.selected = value as u8,
            (WINDOW, Some((pin, offset))) => {
                let pin = &mut self.pins[pin];
                let new = register::written(pin.entry, offset, &value.to_le_bytes());
                // Switching to edges and back is the old way to end an interrupt.
                let kept = if new & LEVEL_TRIGGERED != 0 { pin.entry & REMOTE_IRR } else { 0 };
                pin.entry = new & !(REMOTE_IRR | DELIVERY_STATUS) | kept;
            }
            (WINDOW, None) if self.selected == ID => self.id = value & 0x0f00_0000,
            (END_OF_INTERRUPT, _) => {
                self.end_interrupts(self.pins_where(|pin| pin.entry as u8 == value as u8));
            }
            _ => {}
        }
    }

    /// The pin, and the byte offset in its entry.
    fn selected_entry(&self) -> Option<(usize, u64)> {
        let half = self.selected.checked_sub(FIRST_ENTRY).filter(|half| half / 2 < Self::PINS)?;
        Some((usize::from(half / 2), u64::from(half % 2) * 4))
    }

    fn pins_where(&self, test: impl Fn(&Pin) -> bool) -> u32 {
        self.pins.iter().rev().fold(0, |pins, pin| pins << 1 | u32::from(test(pin)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MESSAGE: Message = Message { address: 0xfee0_3000, data: 0x41 };

    fn fires(ioapic: &mut Ioapic) -> bool {
        ioapic.next_message().is_some()
    }

    #[test]
    fn an_edge_on_a_masked_pin_is_lost() {
        let mut ioapic = Ioapic::new();
        ioapic.set_lines(1 << 2);
        assert!(!fires(&mut ioapic));
        ioapic.route(2, MESSAGE, false);
        assert!(!fires(&mut ioapic));
        ioapic.set_lines(0);
        ioapic.set_lines(1 << 2);
        assert_eq!(ioapic.next_message(), Some((2, MESSAGE)));
        assert!(!fires(&mut ioapic));
    }

    #[test]
    fn a_level_fires_once_for_each_end_of_interrupt() {
        let mut ioapic = Ioapic::new();
        ioapic.set_lines(1 << 4);
        ioapic.route(4, MESSAGE, true);
        assert!(fires(&mut ioapic) && !fires(&mut ioapic));
        ioapic.write(END_OF_INTERRUPT, &[0x42]);
        assert!(!fires(&mut ioapic));
        ioapic.write(END_OF_INTERRUPT, &[0x41]);
        assert!(fires(&mut ioapic));
    }

    #[test]
    fn a_guest_reads_the_version_and_programs_an_entry() {
        let mut ioapic = Ioapic::new();
        let mut version = [0; 4];
        ioapic.write(SELECT, &[VERSION]);
        ioapic.read(WINDOW, &mut version);
        assert_eq!(u32::from_le_bytes(version), 0x17_0020);
        for (index, value) in [(0x3f, 3u32 << 24), (0x3e, 0x41)] {
            ioapic.write(SELECT, &[index]);
            ioapic.write(WINDOW, &value.to_le_bytes());
        }
        ioapic.pulse(1 << 23);
        assert_eq!(ioapic.next_message(), Some((23, MESSAGE)));
    }
}

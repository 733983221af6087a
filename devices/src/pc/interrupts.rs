//! The kernel's side of the interrupt controllers, and the lines that lead to them.

use std::time::Duration;

use super::Pc;
use super::wiring::{COM1_PIN, KEYBOARD_PIN, MOUSE_PIN, PIT_PIN, RTC_PIN, SCI_PIN};
use crate::event::Event;
use crate::interrupt::{Interrupt, Ioapic, PinRoute, Source};
use crate::keyboard::Port;

/// How long a CPU takes to end an interrupt whose pin it does not mask. A level that nobody clears
/// fires this often.
const SERVICE_TIME: Duration = Duration::from_micros(100);

impl Pc {
    /// Points an IOAPIC pin at a vector and unmasks it. A pin that does not exist is ignored.
    pub fn route_pin(&mut self, pin: u8, route: PinRoute, now: Duration) {
        if pin >= Ioapic::PINS {
            return;
        }
        self.catch_up(now);
        let message = self.router.allow(route.remapping_index, Source::Ioapic, route.target);
        self.ioapic.route(pin, message, route.level_triggered);
        self.end_interrupts(1 << pin);
        self.update_pins();
    }

    /// Also ends the pin's interrupt, as a kernel does once it has masked a level. Without this
    /// call an interrupt ends by itself, after 100 µs.
    pub fn mask_pin(&mut self, pin: u8, masked: bool, now: Duration) {
        if pin >= Ioapic::PINS {
            return;
        }
        // However late this call is, the interrupt must not end before the pin is masked.
        self.pins_in_service &= !(1 << pin);
        self.catch_up(now);
        self.ioapic.set_masked(pin, masked);
        self.end_interrupts(1 << pin);
        self.update_pins();
    }

    /// For an owner with local APICs: an interrupt then ends only by the IOAPIC's EOI register.
    pub fn leave_end_of_interrupt_to_cpus(&mut self) {
        self.cpus_end_interrupts = true;
    }

    /// Fills an entry of the IOMMU's remapping table. Without an IOMMU it does nothing.
    pub fn allow_interrupt(&mut self, remapping_index: u16, source: Source, target: Interrupt) {
        self.router.allow(remapping_index, source, target);
    }

    /// Empties an entry of the remapping table, whether it was for a message or for a pin.
    pub fn forbid_interrupt(&mut self, remapping_index: u16) {
        self.router.forbid(remapping_index);
    }

    /// Whether an interrupt or a wake-up can still come if no CPU touches a device again.
    pub fn can_interrupt(&self, console_input_is_open: bool) -> bool {
        let unmasked = self.ioapic.unmasked_pins();
        self.next_deadline().is_some()
            || self.pci.may_interrupt_unbidden(unmasked)
            || console_input_is_open
                && self.uart.interrupts_on_input()
                && unmasked & !self.ioapic.high_pins() & 1 << COM1_PIN != 0
    }

    pub(super) fn end_interrupts(&mut self, pins: u32) {
        self.pins_in_service &= !pins;
        self.ioapic.end_interrupts(pins);
        self.pci.resample_intx(pins & self.ioapic.unmasked_pins());
    }

    /// Brings the IOAPIC up to date with the devices, and delivers what follows.
    pub(super) fn update_pins(&mut self) {
        let legacy_timers =
            u32::from(self.pit.line()) << PIT_PIN | u32::from(self.rtc.line()) << RTC_PIN;
        self.ioapic.set_lines(
            if self.hpet.replaces_legacy_timers() { 0 } else { legacy_timers }
                | u32::from(self.uart.line()) << COM1_PIN
                | u32::from(self.keyboard.line(Port::Keyboard)) << KEYBOARD_PIN
                | u32::from(self.keyboard.line(Port::Mouse)) << MOUSE_PIN
                | u32::from(self.power.line()) << SCI_PIN
                | self.hpet.lines()
                | self.pci.lines(),
        );
        while let Some((pin, message)) = self.ioapic.next_message() {
            let event = self.router.deliver(Source::Ioapic, message);
            // No CPU ends an interrupt that it never got.
            if matches!(event, Event::Interrupt(_)) && !self.cpus_end_interrupts {
                if self.pins_in_service == 0 {
                    self.service_ends = self.now + SERVICE_TIME;
                }
                self.pins_in_service |= 1 << pin;
            }
            self.events.push(event);
        }
    }
}

//! Time and sleep. Timers are not ticked: each catches up when the machine is next touched.

use std::time::Duration;

use super::Pc;
use super::wiring::{PIT_PIN, RTC_PIN, SCI_PIN};
use crate::event::{Event, Shutdown};
use crate::hpet::Signal;
use crate::interrupt::{Ioapic, Source};
use crate::pci::{DmaSpace, Upstream};
use crate::power::{SLEEP_TYPE_S3, SLEEP_TYPE_S4, SLEEP_TYPE_S5};

/// A timer with a shorter period loses ticks, so that it cannot keep the owner busy.
const SHORTEST_WAIT: Duration = Duration::from_micros(50);

impl Pc {
    /// When to call [`advance`](Self::advance). A timer that cannot interrupt sets no deadline.
    pub fn next_deadline(&self) -> Option<Duration> {
        if self.wakes_at.is_some() {
            return self.wakes_at;
        }
        let unmasked = self.ioapic.unmasked_pins();
        let is_heard = |pin: u8| unmasked & 1 << pin != 0;
        let legacy = !self.hpet.replaces_legacy_timers();
        let still_high = self.pins_in_service & unmasked & self.ioapic.high_pins() != 0;
        let hpet = self.hpet.upcoming().filter_map(|(signal, time)| match signal {
            Signal::Pin(pin) => is_heard(pin).then_some(time),
            Signal::Message(_) => Some(time),
        });
        [
            (legacy && is_heard(PIT_PIN)).then(|| self.pit.next_rise()).flatten(),
            (legacy && is_heard(RTC_PIN)).then(|| self.rtc.next_rise()).flatten(),
            is_heard(SCI_PIN).then(|| self.power.next_rise()).flatten(),
            still_high.then_some(self.service_ends),
        ]
        .into_iter()
        .flatten()
        .chain(hpet)
        .chain(self.pci.functions().filter_map(|(_, function)| function.deadline()))
        .min()
        .map(|deadline| deadline.max(self.last_advance + SHORTEST_WAIT))
    }

    /// Does all that is due. Emulated devices reach `memory` only during this call.
    pub fn advance(&mut self, now: Duration, memory: &mut dyn DmaSpace) {
        self.catch_up(now);
        self.last_advance = self.now;
        let Self { pci, router, events, now, .. } = self;
        for (requester, function) in pci.functions_mut() {
            function.advance(memory, &mut Upstream { requester, now: *now, router, events });
        }
        self.update_pins();
    }

    /// Does what a write of `sleep_type` to the PM1 control register does: [`Shutdown::PowerOff`], or
    /// [`Event::Sleep`] and later [`Event::Wake`]. S3 masks all pins and lasts until the CMOS alarm.
    /// Without an alarm, or with a type that the machine does not have, it wakes at once.
    pub fn enter_sleep_state(&mut self, sleep_type: u8, now: Duration) {
        if matches!(sleep_type, SLEEP_TYPE_S4 | SLEEP_TYPE_S5) {
            return self.events.push(Event::Shutdown(Shutdown::PowerOff));
        }
        self.catch_up(now);
        (0..Ioapic::PINS).for_each(|pin| self.ioapic.set_masked(pin, true));
        self.end_interrupts(u32::MAX);
        self.events.push(Event::Sleep);
        self.wakes_at = self.rtc.alarm_time().filter(|_| sleep_type == SLEEP_TYPE_S3);
        if self.wakes_at.is_none() {
            self.wake(false);
        }
    }

    /// Ends S3 before its alarm.
    pub fn wake_now(&mut self) {
        if self.wakes_at.take().is_some() {
            self.wake(false);
        }
    }

    fn wake(&mut self, by_alarm: bool) {
        self.power.wake(by_alarm);
        self.events.push(Event::Wake);
    }

    pub(super) fn catch_up(&mut self, now: Duration) {
        // CPUs read the clock before they get their turn, so time may seem to go back.
        if now <= self.now {
            return;
        }
        self.now = now;
        if self.pit.advance(now) && !self.hpet.replaces_legacy_timers() {
            self.ioapic.pulse(1 << PIT_PIN);
        }
        self.rtc.advance(now);
        self.power.advance(now);
        for signal in self.hpet.advance(now).into_iter().flatten() {
            match signal {
                Signal::Pin(pin) => self.ioapic.pulse(1 << pin),
                Signal::Message(message) => {
                    self.events.push(self.router.deliver(Source::Hpet, message));
                }
            }
        }
        if self.pins_in_service != 0 && self.service_ends <= now {
            self.end_interrupts(self.pins_in_service);
        }
        if self.wakes_at.take_if(|time| *time <= now).is_some() {
            self.wake(true);
        }
        self.update_pins();
    }
}

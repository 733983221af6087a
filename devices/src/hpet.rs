//! The high precision event timer: 100 MHz and three comparators, each of which can send messages.

use std::time::Duration;

use crate::frequency::Frequency;
use crate::interrupt::Message;
use crate::register;

const CLOCK: Frequency = Frequency(100_000_000);
const FEMTOSECONDS_PER_TICK: u64 = 1_000_000_000_000_000 / CLOCK.0;

const CAPABILITIES: u64 = 0x00;
const CONFIGURATION: u64 = 0x10;
const STATUS: u64 = 0x20;
const COUNTER: u64 = 0xf0;
const FIRST_TIMER: u64 = 0x100;
const TIMER_SIZE: u64 = 0x20;
const TIMER_CONFIGURATION: u64 = 0x00;
const COMPARATOR: u64 = 0x08;
const MESSAGE: u64 = 0x10;

const RUNNING: u64 = 1 << 0;
const LEGACY_ROUTES: u64 = 1 << 1;

const LEVEL_TRIGGERED: u64 = 1 << 1;
const INTERRUPT_ENABLE: u64 = 1 << 2;
const PERIODIC: u64 = 1 << 3;
const SET_COMPARATOR: u64 = 1 << 6;
const NARROW: u64 = 1 << 8;
const ROUTE: u64 = 0x1f << 9;
const MESSAGE_ENABLE: u64 = 1 << 14;
const WRITABLE: u64 = LEVEL_TRIGGERED
    | INTERRUPT_ENABLE
    | PERIODIC
    | SET_COMPARATOR
    | NARROW
    | ROUTE
    | MESSAGE_ENABLE;
/// Pins 2, 8 and 16 to 23.
const POSSIBLE_PINS: u64 = 0x00ff_0104;
/// Periodic, 64 bits wide, and able to send messages.
const TIMER_CAPABILITIES: u64 = POSSIBLE_PINS << 32 | 1 << 15 | 1 << 5 | 1 << 4;
const LEGACY_PINS: [u64; 2] = [2, 8];

/// How a comparator interrupts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Signal {
    Pin(u8),
    Message(Message),
}

#[derive(Clone, Copy)]
struct Timer {
    configuration: u64,
    comparator: u64,
    period: u64,
    message: u64,
    /// Its bit in the status register.
    active: bool,
}

impl Timer {
    fn has(&self, bit: u64) -> bool {
        self.configuration & bit != 0
    }

    fn width_mask(&self) -> u64 {
        if self.has(NARROW) { u32::MAX.into() } else { u64::MAX }
    }

    /// The ticks until the counter next equals the comparator. A 64-bit one that has passed never does.
    fn ticks_to_match(&self, counter: u64) -> Option<u64> {
        if self.has(NARROW) {
            Some((self.comparator.wrapping_sub(counter).wrapping_sub(1) & self.width_mask()) + 1)
        } else {
            self.comparator.checked_sub(counter).filter(|&ticks| ticks > 0)
        }
    }

    /// Returns whether it matched while the counter went `ticks` on.
    fn advance(&mut self, counter: u64, ticks: u64) -> bool {
        let Some(overshoot) = self.ticks_to_match(counter).and_then(|due| ticks.checked_sub(due))
        else {
            return false;
        };
        if let Some(missed) = overshoot.checked_div(self.period).filter(|_| self.has(PERIODIC)) {
            let step = self.period.wrapping_mul(missed + 1);
            self.comparator = self.comparator.wrapping_add(step) & self.width_mask();
        }
        self.active |= self.has(LEVEL_TRIGGERED) && !self.has(MESSAGE_ENABLE);
        true
    }

    fn write(&mut self, register: u64, offset: u64, data: &[u8]) {
        let written = |old| register::written(old, offset, data);
        match register {
            TIMER_CONFIGURATION => {
                let new = written(self.configuration) & WRITABLE;
                let is_possible = POSSIBLE_PINS >> ((new & ROUTE) >> 9) & 1 != 0;
                let route = if is_possible { new } else { self.configuration } & ROUTE;
                self.configuration = new & !ROUTE | route;
                self.active &= self.has(LEVEL_TRIGGERED);
            }
            COMPARATOR => {
                if !self.has(PERIODIC) || self.has(SET_COMPARATOR) {
                    self.comparator = written(self.comparator);
                }
                self.period = written(self.period);
                self.configuration &= !SET_COMPARATOR;
            }
            MESSAGE => self.message = written(self.message),
            _ => {}
        }
        self.comparator &= self.width_mask();
        self.period &= self.width_mask();
    }
}

/// Accesses take place at the time of the last [`Hpet::advance`].
#[derive(Clone)]
pub(crate) struct Hpet {
    configuration: u64,
    counter: u64,
    timers: [Timer; Self::TIMERS],
    tick: u64,
}

impl Hpet {
    pub const SIZE: u64 = 0x400;
    /// The low half of the capabilities register.
    pub const BLOCK_ID: u32 = 0x8086_a001 | (Self::TIMERS as u32 - 1) << 8;
    const TIMERS: usize = 3;

    pub fn new() -> Self {
        let timer =
            Timer { configuration: 0, comparator: u64::MAX, period: 0, message: 0, active: false };
        Self { configuration: 0, counter: 0, timers: [timer; _], tick: 0 }
    }

    /// Whether the HPET has taken the pins of the PIT and the CMOS clock.
    pub fn replaces_legacy_timers(&self) -> bool {
        self.configuration & LEGACY_ROUTES != 0
    }

    /// Returns what the comparators have signalled since the last call.
    pub fn advance(&mut self, now: Duration) -> [Option<Signal>; Self::TIMERS] {
        let tick = CLOCK.ticks(now);
        let passed = tick.wrapping_sub(std::mem::replace(&mut self.tick, tick));
        if self.configuration & RUNNING == 0 {
            return [None; _];
        }
        let counter = self.counter;
        self.counter = counter.wrapping_add(passed);
        std::array::from_fn(|index| {
            let signal = self.signal(index).filter(|_| !self.timers[index].active);
            let matched = self.timers[index].advance(counter, passed);
            signal.filter(|_| matched)
        })
    }

    /// The pins that level-triggered comparators hold high, a bit each.
    pub fn lines(&self) -> u32 {
        (0..Self::TIMERS).fold(0, |lines, index| match self.signal(index) {
            Some(Signal::Pin(pin)) if self.timers[index].active => lines | 1 << pin,
            _ => lines,
        })
    }

    /// What the comparators will signal next, and when.
    pub fn upcoming(&self) -> impl Iterator<Item = (Signal, Duration)> {
        self.timers.iter().enumerate().filter(|(_, timer)| !timer.active).filter_map(
            |(index, timer)| {
                let tick = self.tick.checked_add(timer.ticks_to_match(self.counter)?)?;
                Some((self.signal(index)?, CLOCK.time(tick)))
            },
        )
    }

    pub fn read(&self, offset: u64, data: &mut [u8]) {
        let value = match (offset & !7, Self::timer_register(offset)) {
            (CAPABILITIES, _) => FEMTOSECONDS_PER_TICK << 32 | u64::from(Self::BLOCK_ID),
            (CONFIGURATION, _) => self.configuration,
            (STATUS, _) => {
                self.timers.iter().rev().fold(0, |bits, timer| bits << 1 | u64::from(timer.active))
            }
            (COUNTER, _) => self.counter,
            (_, Some((index, TIMER_CONFIGURATION))) => {
                self.timers[index].configuration | TIMER_CAPABILITIES
            }
            (_, Some((index, COMPARATOR))) => self.timers[index].comparator,
            (_, Some((index, MESSAGE))) => self.timers[index].message,
            _ => 0,
        };
        register::read(value, offset & 7, data);
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) {
        let written = |old| register::written(old, offset & 7, data);
        match (offset & !7, Self::timer_register(offset)) {
            (CONFIGURATION, _) => {
                self.configuration = written(self.configuration) & (RUNNING | LEGACY_ROUTES);
            }
            (STATUS, _) => {
                for (index, timer) in self.timers.iter_mut().enumerate() {
                    timer.active &= written(0) >> index & 1 == 0;
                }
            }
            (COUNTER, _) => self.counter = written(self.counter),
            (_, Some((index, register))) => self.timers[index].write(register, offset & 7, data),
            _ => {}
        }
    }

    fn timer_register(offset: u64) -> Option<(usize, u64)> {
        let index = (offset.checked_sub(FIRST_TIMER)? / TIMER_SIZE) as usize;
        (index < Self::TIMERS).then_some((index, (offset % TIMER_SIZE) & !7))
    }

    fn signal(&self, index: usize) -> Option<Signal> {
        let timer = &self.timers[index];
        if self.configuration & RUNNING == 0 || !timer.has(INTERRUPT_ENABLE) {
            return None;
        }
        if timer.has(MESSAGE_ENABLE) {
            let message = Message { address: timer.message >> 32, data: timer.message as u32 };
            return Some(Signal::Message(message));
        }
        let pin = match (LEGACY_PINS.get(index), (timer.configuration & ROUTE) >> 9) {
            (Some(&pin), _) if self.replaces_legacy_timers() => pin,
            // The route after reset is ISA interrupt 0.
            (_, 0) => LEGACY_PINS[0],
            (_, pin) => pin,
        };
        Some(Signal::Pin(pin as u8))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hpet(writes: &[(u64, u64)]) -> Hpet {
        let mut hpet = Hpet::new();
        for &(offset, value) in writes.iter().chain(&[(CONFIGURATION, RUNNING)]) {
            hpet.write(offset, &value.to_le_bytes());
        }
        hpet
    }

    fn get(hpet: &Hpet, offset: u64) -> u64 {
        let mut data = [0; 8];
        hpet.read(offset, &mut data);
        u64::from_le_bytes(data)
    }

    #[test]
    fn it_looks_like_that_of_q35() {
        assert_eq!(get(&Hpet::new(), CAPABILITIES), 0x0098_9680_8086_a201);
    }

    #[test]
    fn a_periodic_timer_skips_what_it_missed() {
        let configuration = INTERRUPT_ENABLE | PERIODIC | SET_COMPARATOR | 20 << 9;
        let mut hpet = hpet(&[(0x100, configuration), (0x108, 500), (0x108, 100)]);
        assert_eq!(hpet.advance(CLOCK.time(499)), [None; 3]);
        assert_eq!(hpet.advance(CLOCK.time(850)), [Some(Signal::Pin(20)), None, None]);
        assert_eq!((get(&hpet, COUNTER), get(&hpet, 0x108)), (850, 900));
    }

    #[test]
    fn a_level_stays_high_until_its_status_bit_is_written() {
        let mut hpet = hpet(&[(0x120, INTERRUPT_ENABLE | LEVEL_TRIGGERED | 8 << 9), (0x128, 5)]);
        hpet.advance(CLOCK.time(5));
        assert_eq!((hpet.lines(), get(&hpet, STATUS)), (1 << 8, 2));
        hpet.write(STATUS, &[2]);
        assert_eq!((hpet.lines(), hpet.upcoming().count()), (0, 0));
    }

    #[test]
    fn a_narrow_timer_sends_its_message_across_the_wrap() {
        let hpet = hpet(&[
            (COUNTER, 0xffff_fff0),
            (0x140, INTERRUPT_ENABLE | MESSAGE_ENABLE | NARROW),
            (0x148, 0x10),
            (0x150, 0xfee0_1000 << 32 | 0x30),
        ]);
        let message = Signal::Message(Message { address: 0xfee0_1000, data: 0x30 });
        assert_eq!(hpet.upcoming().collect::<Vec<_>>(), [(message, CLOCK.time(0x20))]);
    }
}

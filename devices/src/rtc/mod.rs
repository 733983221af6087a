//! The MC146818 clock and its CMOS memory.

mod calendar;

use std::time::{Duration, SystemTime};

pub(crate) use calendar::CENTURY;
use calendar::{Cmos, Format};
use time::UtcDateTime;

use crate::frequency::Frequency;

const CLOCK: Frequency = Frequency(32_768);
/// How long before an update the clock warns of it: 244 µs.
const UPDATE_WARNING_TICKS: u64 = 8;

const RATE: usize = 0x0a;
const CONTROL: usize = 0x0b;
const FLAGS: usize = 0x0c;
const BATTERY: usize = 0x0d;

const UPDATE_IN_PROGRESS: u8 = 1 << 7;
const DIVIDER_RESET: u8 = 3 << 5;
const SET: u8 = 1 << 7;
const BINARY: u8 = 1 << 2;
const TWENTY_FOUR_HOURS: u8 = 1 << 1;
// These three are the same bits in `CONTROL` and in `FLAGS`.
const PERIODIC: u8 = 1 << 6;
const ALARM: u8 = 1 << 5;
const UPDATE: u8 = 1 << 4;
const INTERRUPT_REQUESTED: u8 = 1 << 7;

/// Accesses take place at the time of the last [`Rtc::advance`].
#[derive(Clone)]
pub(crate) struct Rtc {
    cmos: Cmos,
    selected: usize,
    /// Updates happen at multiples of a second.
    tick: u64,
    /// The ticks at boot.
    phase: u64,
}

impl Rtc {
    pub fn new(boot_time: SystemTime) -> Self {
        let since_epoch = boot_time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let phase = CLOCK.ticks(since_epoch) % CLOCK.0;
        let mut rtc = Self { cmos: [0; _], selected: 0, tick: phase, phase };
        rtc.cmos[RATE] = 0x26;
        rtc.cmos[CONTROL] = TWENTY_FOUR_HOURS;
        rtc.cmos[BATTERY] = 0x80;
        rtc.show(UtcDateTime::UNIX_EPOCH, since_epoch.as_secs());
        rtc
    }

    pub fn advance(&mut self, now: Duration) {
        let tick = CLOCK.ticks(now) + self.phase;
        if self.next_periodic().is_some_and(|next| next <= tick) {
            self.cmos[FLAGS] |= PERIODIC;
        }
        if self.next_update().is_some_and(|next| next <= tick) {
            let rang = self.next_alarm().is_some_and(|next| next <= tick);
            self.cmos[FLAGS] |= UPDATE | if rang { ALARM } else { 0 };
            self.show(self.format().load(&self.cmos), tick / CLOCK.0 - self.tick / CLOCK.0);
        }
        self.tick = tick;
    }

    pub fn line(&self) -> bool {
        self.cmos[FLAGS] & self.cmos[CONTROL] & (PERIODIC | ALARM | UPDATE) != 0
    }

    /// A line that is high stays so until the guest reads the flags.
    pub fn next_rise(&self) -> Option<Duration> {
        if self.line() {
            return None;
        }
        let periodic = self.next_periodic().filter(|_| self.is_enabled(PERIODIC));
        let update = self.next_update().filter(|_| self.is_enabled(UPDATE));
        let ticks = [periodic, update].into_iter().flatten().map(|tick| self.time_of(tick));
        ticks.chain(self.alarm_time()).min()
    }

    /// When the alarm next rings, if its interrupt is enabled.
    pub fn alarm_time(&self) -> Option<Duration> {
        self.is_enabled(ALARM).then(|| self.next_alarm())?.map(|tick| self.time_of(tick))
    }

    /// The top bit, which masks NMIs, is ignored.
    pub fn select(&mut self, index: u8) {
        self.selected = usize::from(index & 0x7f);
    }

    pub fn read(&mut self) -> u8 {
        let update_is_near =
            self.next_update().is_some_and(|next| next - self.tick <= UPDATE_WARNING_TICKS);
        match self.selected {
            RATE if update_is_near => self.cmos[RATE] | UPDATE_IN_PROGRESS,
            FLAGS => {
                let requested = if self.line() { INTERRUPT_REQUESTED } else { 0 };
                std::mem::take(&mut self.cmos[FLAGS]) | requested
            }
            index => self.cmos[index],
        }
    }

    pub fn write(&mut self, value: u8) {
        match self.selected {
            RATE => self.cmos[RATE] = value & !UPDATE_IN_PROGRESS,
            CONTROL => {
                let (old_format, changed) = (self.format(), self.cmos[CONTROL] ^ value);
                self.cmos[CONTROL] = if value & SET != 0 { value & !UPDATE } else { value };
                // As on QEMU, the time follows a change of format.
                if changed & (BINARY | TWENTY_FOUR_HOURS) != 0 {
                    self.show(old_format.load(&self.cmos), 0);
                }
            }
            FLAGS | BATTERY => {}
            index => self.cmos[index] = value,
        }
    }

    fn show(&mut self, time: UtcDateTime, seconds_later: u64) {
        let later = time::Duration::seconds(seconds_later.try_into().unwrap_or(i64::MAX));
        self.format().store(&mut self.cmos, time.saturating_add(later));
    }

    fn format(&self) -> Format {
        Format {
            binary: self.is_enabled(BINARY),
            twenty_four_hours: self.is_enabled(TWENTY_FOUR_HOURS),
        }
    }

    fn is_enabled(&self, bit: u8) -> bool {
        self.cmos[CONTROL] & bit != 0
    }

    fn time_of(&self, tick: u64) -> Duration {
        CLOCK.time(tick - self.phase)
    }

    fn next_multiple(&self, period: u64) -> Option<u64> {
        (self.cmos[RATE] & DIVIDER_RESET != DIVIDER_RESET)
            .then(|| (self.tick / period + 1) * period)
    }

    fn next_periodic(&self) -> Option<u64> {
        match self.cmos[RATE] & 15 {
            0 => None,
            rate @ (1 | 2) => self.next_multiple(1 << (rate + 6)),
            rate => self.next_multiple(1 << (rate - 1)),
        }
    }

    fn next_update(&self) -> Option<u64> {
        self.next_multiple(CLOCK.0).filter(|_| !self.is_enabled(SET))
    }

    fn next_alarm(&self) -> Option<u64> {
        let further_updates = self.format().seconds_to_alarm(&self.cmos)? - 1;
        Some(self.next_update()? + u64::from(further_updates) * CLOCK.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Wednesday, 28 February 2024, 23:59:58.
    fn rtc() -> Rtc {
        Rtc::new(SystemTime::UNIX_EPOCH + Duration::from_secs(1_709_164_798))
    }

    fn get(rtc: &mut Rtc, index: usize) -> u8 {
        rtc.select(index as u8);
        rtc.read()
    }

    fn set(rtc: &mut Rtc, registers: &[(usize, u8)]) {
        for &(index, value) in registers {
            rtc.select(index as u8);
            rtc.write(value);
        }
    }

    #[test]
    fn the_date_rolls_over_into_a_leap_day() {
        let mut rtc = rtc();
        rtc.advance(Duration::from_secs(3));
        let shown = [CENTURY, 9, 8, 7, 6, 4, 2, 0].map(|index| get(&mut rtc, index));
        assert_eq!(shown, [0x20, 0x24, 0x02, 0x29, 5, 0, 0, 1]);
    }

    #[test]
    fn the_clock_stands_while_it_is_set_and_goes_on_from_there() {
        let mut rtc = rtc();
        set(&mut rtc, &[(CONTROL, SET | BINARY), (4, 11), (2, 59), (0, 59)]);
        rtc.advance(Duration::from_secs(100));
        set(&mut rtc, &[(CONTROL, BINARY)]);
        rtc.advance(Duration::from_secs(101));
        assert_eq!([7, 4, 2, 0].map(|index| get(&mut rtc, index)), [28, 0x80 | 12, 0, 0]);
    }

    #[test]
    fn the_alarm_holds_the_line_until_the_flags_are_read() {
        let mut rtc = rtc();
        set(&mut rtc, &[(5, 0xff), (3, 0x01), (1, 0x10), (RATE, 0x20)]);
        assert_eq!(rtc.next_rise(), None);
        set(&mut rtc, &[(CONTROL, ALARM | TWENTY_FOUR_HOURS)]);
        assert_eq!(rtc.next_rise(), Some(Duration::from_secs(72)));
        rtc.advance(Duration::from_secs(71));
        assert!(!rtc.line());
        rtc.advance(Duration::from_secs(72));
        assert!(rtc.line() && rtc.next_rise().is_none());
        assert_eq!(get(&mut rtc, FLAGS), INTERRUPT_REQUESTED | ALARM | UPDATE);
        assert_eq!(rtc.next_rise(), Some(Duration::from_secs(72 + 3600)));
        set(&mut rtc, &[(1, 0x60)]);
        assert_eq!(rtc.next_rise(), None);
    }

    #[test]
    fn the_periodic_interrupt_starts_at_1024_hertz() {
        let mut rtc = rtc();
        set(&mut rtc, &[(CONTROL, PERIODIC | TWENTY_FOUR_HOURS)]);
        assert_eq!(rtc.next_rise(), Some(Duration::from_nanos(976_563)));
    }
}

//! ACPI's fixed hardware: the PM1 registers and the PM timer.

use std::time::Duration;

use crate::frequency::Frequency;

pub(crate) const PM1_EVENT_PORT: u16 = 0x600;
pub(crate) const PM1_CONTROL_PORT: u16 = 0x604;
pub(crate) const PM_TIMER_PORT: u16 = 0x608;
pub(crate) const SLEEP_TYPE_S5: u8 = 0;
pub(crate) const SLEEP_TYPE_S3: u8 = 1;
pub(crate) const SLEEP_TYPE_S4: u8 = 2;

const CLOCK: Frequency = Frequency(3_579_545);
/// The timer's top bit changes this often.
const TICKS_PER_CARRY: u64 = 1 << 23;

// The same bits in the status and in the enable register.
const TIMER_CARRY: u16 = 1 << 0;
const RTC_ALARM: u16 = 1 << 10;
const AWAKE: u16 = 1 << 15;

const SCI_ENABLE: u16 = 1 << 0;
const SLEEP_ENABLE: u16 = 1 << 13;

/// The 24-bit PM timer.
pub(crate) fn pm_timer(now: Duration) -> u32 {
    CLOCK.ticks(now) as u32 & 0xff_ffff
}

/// Accesses take place at the time of the last [`Power::advance`].
#[derive(Clone, Default)]
pub(crate) struct Power {
    status: u16,
    enable: u16,
    control: u16,
    now: Duration,
}

impl Power {
    pub const PORTS: u16 = 12;

    pub fn advance(&mut self, now: Duration) {
        if self.next_carry() <= CLOCK.ticks(now) {
            self.status |= TIMER_CARRY;
        }
        self.now = now;
    }

    /// The system control interrupt.
    pub fn line(&self) -> bool {
        self.status & self.enable & (TIMER_CARRY | RTC_ALARM) != 0
    }

    pub fn next_rise(&self) -> Option<Duration> {
        (self.enable & TIMER_CARRY != 0 && !self.line()).then(|| CLOCK.time(self.next_carry()))
    }

    pub fn wake(&mut self, by_alarm: bool) {
        self.status |= AWAKE | if by_alarm { RTC_ALARM } else { 0 };
    }

    /// `offset` counts from [`PM1_EVENT_PORT`].
    pub fn read(&self, offset: u16) -> u8 {
        let word = match offset / 2 {
            0 => self.status,
            1 => self.enable,
            2 => self.control | SCI_ENABLE,
            4 => pm_timer(self.now) as u16,
            5 => (pm_timer(self.now) >> 16) as u16,
            _ => 0,
        };
        word.to_le_bytes()[usize::from(offset % 2)]
    }

    /// Returns the sleep type, if the write asks to sleep.
    pub fn write(&mut self, offset: u16, byte: u8) -> Option<u8> {
        let shift = offset % 2 * 8;
        let (bits, kept) = (u16::from(byte) << shift, !(0xff << shift));
        match offset / 2 {
            0 => self.status &= !bits,
            1 => self.enable = self.enable & kept | bits,
            2 => {
                self.control = self.control & kept | bits & !SLEEP_ENABLE;
                return (bits & SLEEP_ENABLE != 0).then_some((bits >> 10) as u8 & 7);
            }
            _ => {}
        }
        None
    }

    fn next_carry(&self) -> u64 {
        (CLOCK.ticks(self.now) / TICKS_PER_CARRY + 1) * TICKS_PER_CARRY
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timer_wraps_at_24_bits() {
        assert_eq!(pm_timer(Duration::from_secs(1)), 3_579_545);
        assert_eq!(pm_timer(Duration::from_secs(5)), 5 * 3_579_545 - (1 << 24));
    }

    #[test]
    fn a_carry_interrupts_when_enabled_and_until_cleared() {
        let mut power = Power::default();
        assert_eq!(power.next_rise(), None);
        power.write(2, 1);
        power.advance(power.next_rise().unwrap());
        assert!(power.line());
        assert_eq!([8, 9, 10, 11].map(|offset| power.read(offset)), [0, 0, 0x80, 0]);
        power.write(0, 1);
        assert!(!power.line());
    }

    #[test]
    fn only_the_sleep_enable_bit_starts_a_sleep() {
        let mut power = Power::default();
        assert_eq!(power.write(5, 0x04), None);
        assert_eq!(power.write(5, 0x24), Some(SLEEP_TYPE_S3));
        assert_eq!(power.read(5), 0x04);
    }
}

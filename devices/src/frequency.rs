//! Converts between the time since boot and the ticks of a device's oscillator.

use std::time::Duration;

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// In hertz.
#[derive(Clone, Copy)]
pub(crate) struct Frequency(pub u64);

impl Frequency {
    /// The whole ticks in `time`.
    pub fn ticks(self, time: Duration) -> u64 {
        let in_last_second = u64::from(time.subsec_nanos()) * self.0 / NANOS_PER_SECOND;
        time.as_secs().wrapping_mul(self.0).wrapping_add(in_last_second)
    }

    /// The earliest time at which `ticks` have passed.
    pub fn time(self, ticks: u64) -> Duration {
        let nanos = (ticks % self.0 * NANOS_PER_SECOND).div_ceil(self.0);
        Duration::from_secs(ticks / self.0) + Duration::from_nanos(nanos)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_is_neither_early_nor_late() {
        let pit = Frequency(1_193_182);
        for ticks in [1, 2, 1193, 1_193_181, 1_193_182, 1 << 50] {
            assert_eq!(pit.ticks(pit.time(ticks)), ticks);
            assert_eq!(pit.ticks(pit.time(ticks) - Duration::from_nanos(1)), ticks - 1);
        }
    }
}

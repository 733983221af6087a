//! When polling is worth a core.

use std::time::Duration;

use clap::ValueEnum;

use crate::tsc::Tsc;

/// Hypercalls come thick when this many in a row are each within `GAP` of the last.
const STREAK: u32 = 32;
const GAP: Duration = Duration::from_micros(100);
/// A spell of polling that answers fewer hypercalls has cost more than it saved.
const WORTHWHILE: u64 = 32;
/// The pause after such a spell doubles from the first to the last.
const PAUSES: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(500)];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Mode {
    /// While hypercalls come thick and a core is free
    #[default]
    Auto,
    /// After every hypercall, even where that is slower
    Always,
    Off,
}

impl Mode {
    /// How long the poller waits for a request. It is also how long a PD can ignore an answer.
    pub fn patience(self) -> Duration {
        if self == Self::Always { 50 * GAP } else { GAP }
    }
}

/// Times are TSC values.
pub struct Pace {
    clock: Tsc,
    last_hypercall: u64,
    streak: u32,
    pause: Duration,
    paused_until: u64,
}

impl Pace {
    pub fn new(clock: Tsc) -> Self {
        Self { clock, last_hypercall: 0, streak: 0, pause: Duration::ZERO, paused_until: 0 }
    }

    /// Notes a hypercall that came as an exit. True if it is time to poll.
    pub fn hypercall(&mut self, now: u64) -> bool {
        let gap = now.saturating_sub(std::mem::replace(&mut self.last_hypercall, now));
        self.streak = if gap <= self.clock.ticks(GAP) { self.streak.saturating_add(1) } else { 0 };
        self.streak >= STREAK && now >= self.paused_until
    }

    pub fn end_streak(&mut self) {
        self.streak = 0;
    }

    /// A good spell mostly ends because the host took the poller's core for a moment, so the next
    /// one starts at once.
    pub fn spell_ended(&mut self, answered: u64, now: u64) {
        let longer = (self.pause * 2).clamp(PAUSES[0], PAUSES[1]);
        (self.pause, self.streak) =
            if answered >= WORTHWHILE { (Duration::ZERO, STREAK) } else { (longer, 0) };
        (self.last_hypercall, self.paused_until) = (now, now + self.clock.ticks(self.pause));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One tick is a microsecond.
    const CLOCK: Tsc = Tsc { khz: 1000, boot: 0 };

    /// When polling starts, for hypercalls at this distance from `start` on.
    fn first_poll(pace: &mut Pace, start: u64, distance: u64) -> Option<u64> {
        (1..100_000).map(|n| start + n * distance).find(|now| pace.hypercall(*now))
    }

    #[test]
    fn only_a_streak_of_close_hypercalls_starts_polling() {
        assert_eq!(first_poll(&mut Pace::new(CLOCK), 0, 101), None);
        assert_eq!(first_poll(&mut Pace::new(CLOCK), 0, 20), Some(640));
    }

    #[test]
    fn useless_spells_double_the_pause_and_a_good_one_ends_it() {
        let (mut pace, mut now) = (Pace::new(CLOCK), 0);
        let mut pause_after = |answered| {
            pace.spell_ended(answered, now);
            let start = first_poll(&mut pace, now, 10).unwrap();
            start - std::mem::replace(&mut now, start)
        };
        assert_eq!([0, 31, 0, 1000, 0].map(&mut pause_after), [1000, 2000, 4000, 10, 1000]);
        assert_eq!((0..20).map(|_| pause_after(0)).last(), Some(500_000));
    }
}

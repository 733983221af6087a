//! When polling is worth a core.

use std::time::Duration;

use crate::hedron::options::Exitless as Mode;
use crate::tsc::Tsc;

/// Hypercalls come thick when this many in a row are each within `GAP` of the last.
const STREAK: u32 = 32;
const GAP: Duration = Duration::from_micros(100);
/// Leaving the guest and entering a PD whose mailbox is new takes several gaps on kvm_pvm.
const DETOUR: Duration = Duration::from_micros(400);
/// A PD can ignore an answer for this long.
const MOST_PATIENCE: Duration = Duration::from_millis(1);
/// A spell of polling that answers fewer hypercalls has cost more than it saved.
const WORTHWHILE: u64 = 32;
/// The pause after such a spell doubles from the first to the last.
const PAUSES: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(500)];

/// How long the poller waits for the next request. Times are TSC values.
///
/// Each request earns some time, and the poller can save it up. So a spell lasts while requests come
/// thick on average, even if a single one is late.
pub struct Patience {
    for_answered: u64,
    for_left: u64,
    most: u64,
    until: u64,
}

impl Patience {
    pub fn new(mode: Mode, clock: Tsc, now: u64) -> Self {
        let times = if mode == Mode::Always { [50 * GAP; 3] } else { [GAP, DETOUR, MOST_PATIENCE] };
        let [for_answered, for_left, most] = times.map(|time| clock.ticks(time));
        Self { for_answered, for_left, most, until: now + most }
    }

    /// `has_left`: the request had to leave the guest.
    pub fn request(&mut self, has_left: bool, now: u64) {
        let earned = if has_left { self.for_left } else { self.for_answered };
        self.until = (self.until.max(now) + earned).min(now + self.most);
    }

    pub fn is_over(&self, now: u64) -> bool {
        now > self.until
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

    /// When the poller gives up, for requests after these gaps.
    fn end_of_spell(mode: Mode, gaps: impl IntoIterator<Item = (u64, bool)>) -> u64 {
        let (mut patience, mut now) = (Patience::new(mode, CLOCK, 0), 0);
        for (gap, has_left) in gaps {
            if patience.is_over(now + gap) {
                break;
            }
            now += gap;
            patience.request(has_left, now);
        }
        (now..).find(|now| patience.is_over(*now)).unwrap() - 1
    }

    #[test]
    fn a_spell_outlasts_a_slow_start_and_new_mailboxes() {
        let through_new_pds = [(20, true), (300, false)].repeat(500);
        let gaps = [(600, false)].into_iter().chain(through_new_pds);
        assert_eq!(end_of_spell(Mode::Auto, gaps), 600 + 500 * 320 + 800);
    }

    #[test]
    fn a_spell_ends_soon_after_requests_have_thinned_out() {
        assert_eq!(end_of_spell(Mode::Auto, [(2, false)].repeat(10_000)), 20_000 + 1000);
        assert_eq!(end_of_spell(Mode::Auto, [(200, false)].repeat(100)), 1900);
        assert_eq!(end_of_spell(Mode::Always, [(4000, false)].repeat(100)), 405_000);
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

//! The time stamp counter of every machine in this process: the host's, plus an offset.
//!
//! The offset is 0 until the host's counter starts again, as it does when a laptop wakes up. It then
//! grows so that the machine goes on from where the host's monotonic clock says that it should be.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

/// The counter is compared with the clock when it has moved this far. It may also lag this much.
const SLACK: u64 = 1 << 28;

static OFFSET: AtomicU64 = AtomicU64::new(0);
/// The counter at the last comparison. Until the first, any value is far from it.
static CHECKED: AtomicU64 = AtomicU64::new(u64::MAX / 2);
static KHZ: AtomicU32 = AtomicU32::new(0);

/// Without a rate, the counter goes on from its last known value.
pub fn set_rate(khz: u32) {
    KHZ.store(khz, Relaxed);
}

#[inline]
pub fn now() -> u64 {
    let value = unchecked();
    if value.wrapping_sub(CHECKED.load(Relaxed)) < SLACK { value } else { check() }
}

/// For code that reads the host's counter itself.
#[inline]
pub fn offset() -> u64 {
    OFFSET.load(Relaxed)
}

/// For the same code: a value below this means that [`now`] has to look at the counter.
#[inline]
pub(crate) fn floor() -> u64 {
    CHECKED.load(Relaxed)
}

#[inline]
fn unchecked() -> u64 {
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }.wrapping_add(offset())
}

#[cold]
fn check() -> u64 {
    static LAST: Mutex<Option<(u64, Instant)>> = Mutex::new(None);
    let mut last = LAST.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    // The clock is read on both sides, so that a thread which loses its core here expects too little.
    let (before, mut value) = (Instant::now(), unchecked());
    if let Some((known, time)) = *last {
        let ticks = (before - time).as_micros() * u128::from(KHZ.load(Relaxed)) / 1000;
        let lost = ticks_lost(known, ticks as u64, value);
        OFFSET.fetch_add(lost, Relaxed);
        value += lost;
    }
    *last = Some((value, Instant::now()));
    CHECKED.store(value, Relaxed);
    value
}

/// For a counter that was `known`, and is `value` when `elapsed` ticks should have passed.
fn ticks_lost(known: u64, elapsed: u64, value: u64) -> u64 {
    let lag = known.saturating_add(elapsed).saturating_sub(value);
    // The rate is not exact, and the counters of two cores can differ a little.
    if lag > SLACK + elapsed / 64 { lag } else { 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_counter_that_has_started_again_is_put_forward() {
        let (known, minute) = (1 << 45, 120_000_000_000);
        assert_eq!(ticks_lost(known, minute, 1000), known + minute - 1000);
        // The second sleep comes soon after the first, so the counter is above its last value.
        assert_eq!(ticks_lost(1000, minute, 2000), minute - 1000);
        assert_eq!(ticks_lost(known, 0, known - 1000), 0);
        assert_eq!(ticks_lost(known, minute, known + minute - minute / 100), 0);
        assert_eq!(ticks_lost(known, minute, known + 9 * minute), 0);
    }
}

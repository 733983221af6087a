//! The TSC, and waiting.

use core::arch::x86_64::{_mm_lfence, _rdtsc};

use super::*;

/// How long to wait for something that must happen. A loaded or emulated host can be very slow.
const PATIENCE_MS: u64 = 20_000;
/// A deadline that has always passed.
pub const PAST: u64 = 1;

pub fn now() -> u64 {
    // SAFETY: Every x86-64 CPU has both instructions.
    unsafe {
        _mm_lfence();
        _rdtsc()
    }
}

pub fn ticks(milliseconds: u64) -> u64 {
    milliseconds * u64::from(hip().tsc_khz)
}

pub fn in_ms(milliseconds: u64) -> u64 {
    now() + ticks(milliseconds)
}

pub fn sleep_until(deadline: u64) {
    assert_eq!(down_until(PARK, deadline), Err(Error::Timeout));
}

pub fn sleep_ms(milliseconds: u64) {
    sleep_until(in_ms(milliseconds));
}

pub fn spin_ms(milliseconds: u64) {
    let end = in_ms(milliseconds);
    while now() < end {}
}

/// A down that is meant to succeed.
pub fn wait_for(semaphore: Sel) -> Result {
    down_until(semaphore, in_ms(PATIENCE_MS))
}

/// A down that is meant to time out.
pub fn wait_briefly(semaphore: Sel) -> Result {
    down_until(semaphore, in_ms(100))
}

/// Sleeps until the condition holds. False if it never did.
pub fn eventually(condition: impl Fn() -> bool) -> bool {
    let end = in_ms(PATIENCE_MS);
    while !condition() {
        if now() > end {
            return false;
        }
        sleep_ms(2);
    }
    true
}

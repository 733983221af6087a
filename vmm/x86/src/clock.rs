//! Time as a count of instructions.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// An instruction takes one tick, and so does each round or page of a repeated one. These take more, so
/// that a loop which waits for time to pass runs at about the speed of real time.
pub(crate) const SLOW_INSTRUCTION_TICKS: i32 = 100;
pub(crate) const DEVICE_ACCESS_TICKS: i32 = 1000;

/// Where a guest is at a given tick does not depend on the budgets that it has run with, nor on what
/// was cached. One thread at a time moves the clock.
#[derive(Debug)]
pub struct InstructionClock {
    now: AtomicU64,
    last_start: AtomicU64,
}

impl InstructionClock {
    pub fn starting_at(tick: u64) -> Self {
        Self { now: tick.into(), last_start: tick.into() }
    }

    #[inline]
    pub fn now(&self) -> u64 {
        self.now.load(Relaxed)
    }

    /// When the last instruction began, even if it did not complete.
    pub fn last_start(&self) -> u64 {
        self.last_start.load(Relaxed)
    }

    #[inline]
    pub fn set(&self, tick: u64) {
        self.now.store(tick, Relaxed);
    }

    pub fn go_back_to(&self, tick: u64) {
        self.set(tick);
        self.set_last_start(tick);
    }

    #[inline]
    pub fn advance(&self, ticks: u64) {
        self.set(self.now().saturating_add(ticks));
    }

    #[inline]
    pub(crate) fn set_last_start(&self, tick: u64) {
        self.last_start.store(tick, Relaxed);
    }

    /// The same for the same `salt` at the same tick. It is SplitMix64's mixer.
    pub fn random(&self, salt: u64) -> u64 {
        let mix = |value: u64| {
            let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
            value ^ value >> 31
        };
        mix(self.now().wrapping_add(mix(salt)))
    }
}

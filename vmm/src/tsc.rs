//! The time stamp counter. Guests read the same value as the host: kvm_pvm cannot offset it.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Tsc {
    pub khz: u32,
    /// The counter when the machine started.
    pub boot: u64,
}

impl Tsc {
    pub fn starting_now(khz: u32) -> Self {
        Self { khz, boot: Self::now() }
    }

    #[expect(unsafe_code, reason = "the intrinsic is unsafe")]
    pub fn now() -> u64 {
        // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
        unsafe { std::arch::x86_64::_rdtsc() }
    }

    /// Rounds up, so that a wait of this length is not too short.
    pub fn duration(self, ticks: u64) -> Duration {
        let nanoseconds = (u128::from(ticks) * 1_000_000).div_ceil(self.khz.into());
        Duration::from_nanos(nanoseconds.try_into().unwrap_or(u64::MAX))
    }

    pub fn ticks(self, duration: Duration) -> u64 {
        (duration.as_nanos() * u128::from(self.khz) / 1_000_000).try_into().unwrap_or(u64::MAX)
    }

    pub fn since_boot(self, tsc: u64) -> Duration {
        self.duration(tsc.saturating_sub(self.boot))
    }

    pub fn until(self, tsc: u64) -> Duration {
        self.duration(tsc.saturating_sub(Self::now()))
    }
}

//! The time stamp counter. Guests read the host's, since kvm_pvm cannot offset it, until the host sleeps.

use std::time::{Duration, SystemTime};

use hedrun_x86::InstructionClock;
use rustix::time::{ClockId, clock_gettime};

#[derive(Clone, Copy, Debug)]
pub struct Tsc {
    pub khz: u32,
    /// The counter when the machine started.
    pub boot: u64,
    /// In a deterministic run, this takes the place of the host's counter.
    pub counted: Option<&'static InstructionClock>,
}

const COUNTED_KHZ: u32 = 1_000_000;
const COUNTED_BOOT: u64 = 1_000_000_000;
/// The start of 2025.
const COUNTED_DATE: Duration = Duration::from_secs(1_735_689_600);

impl Tsc {
    pub fn starting_now(khz: u32) -> Self {
        hedrun_x86::tsc::set_rate(khz);
        Self { khz, boot: Self::now(), counted: None }
    }

    /// Each call leaks a few bytes, which keeps the type `Copy`.
    pub fn counting_instructions() -> Self {
        let clock = Box::leak(Box::new(InstructionClock::starting_at(COUNTED_BOOT)));
        Self { khz: COUNTED_KHZ, boot: COUNTED_BOOT, counted: Some(clock) }
    }

    /// What the CMOS clock shows when the machine starts.
    pub fn date_at_boot(is_counted: bool) -> SystemTime {
        if is_counted { SystemTime::UNIX_EPOCH + COUNTED_DATE } else { SystemTime::now() }
    }

    /// This machine's counter.
    #[inline]
    pub fn read(self) -> u64 {
        self.counted.map_or_else(Self::now, InstructionClock::now)
    }

    pub fn at(self, uptime: Duration) -> u64 {
        self.boot.saturating_add(self.ticks(uptime))
    }

    /// That of every machine which is not deterministic.
    #[inline]
    pub fn now() -> u64 {
        hedrun_x86::tsc::now()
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
        self.duration(tsc.saturating_sub(self.read()))
    }
}

/// Measures the counter's rate against the host's clock, where KVM is not there to tell it.
pub struct Calibration(Reading);

/// Of both clocks at once.
#[derive(Clone, Copy)]
struct Reading {
    ticks: u64,
    /// How far off `ticks` may be.
    error: u64,
    nanoseconds: u64,
}

impl Reading {
    fn take() -> Self {
        let once = |_| {
            let (before, time) = (Tsc::now(), clock_gettime(ClockId::MonotonicRaw));
            let error = Tsc::now().saturating_sub(before) / 2;
            let nanoseconds = time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64;
            Self { ticks: before + error, error, nanoseconds }
        };
        (1..8)
            .map(once)
            .fold(once(0), |best, next| if next.error < best.error { next } else { best })
    }
}

impl Calibration {
    /// The measurement goes on until it is this good, which mostly takes half a millisecond.
    const MOST_ERROR_PER_MILLION: u64 = 100;
    const LONGEST_NANOSECONDS: u64 = 20_000_000;

    /// The time until [`Self::khz`] counts, so other work can be done meanwhile.
    pub fn begin() -> Self {
        Self(Reading::take())
    }

    pub fn khz(self) -> u32 {
        loop {
            let (start, end) = (self.0, Reading::take());
            let (ticks, nanoseconds) =
                (end.ticks.saturating_sub(start.ticks), end.nanoseconds - start.nanoseconds);
            let is_good =
                (start.error + end.error + 1) * (1_000_000 / Self::MOST_ERROR_PER_MILLION) <= ticks;
            if is_good && nanoseconds > 0 || nanoseconds > Self::LONGEST_NANOSECONDS {
                return (u128::from(ticks) * 1_000_000 / u128::from(nanoseconds))
                    .clamp(1, u32::MAX.into()) as u32;
            }
        }
    }
}

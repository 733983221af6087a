//! Stopping the whole machine for a while, and its clock with it.

use std::time::Duration;

use crate::tsc::Tsc;

pub struct Hold {
    /// Its `boot` moves on by the length of each hold.
    clock: Tsc,
    /// The TSC when the present hold began.
    since: Option<u64>,
}

impl Hold {
    pub fn new(clock: Tsc) -> Self {
        Self { clock, since: None }
    }

    pub fn is_on(&self) -> bool {
        self.since.is_some()
    }

    pub fn duration(&self, ticks: u64) -> Duration {
        self.clock.duration(ticks)
    }

    /// How long the machine has run.
    pub fn uptime(&self) -> Duration {
        self.clock.since_boot(self.since.unwrap_or_else(Tsc::now))
    }
}

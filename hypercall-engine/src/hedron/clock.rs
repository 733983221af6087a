//! The kernel's time. It is the TSC without the stretches in which the machine stood still.

use std::collections::VecDeque;
use std::ops::Range;

use super::Kernel;

const PAUSES_REMEMBERED: usize = 1024;

#[derive(Clone, Default)]
pub struct Clock {
    /// For each recent pause, the TSC at its end and how much had been skipped before it.
    pauses: VecDeque<(u64, u64)>,
    skipped: u64,
}

impl Clock {
    /// A deadline within a pause was worked out before it, so the pause does not use it up.
    pub fn time_of(&self, deadline: u64) -> u64 {
        let next_pause = self.pauses.partition_point(|(end, _)| *end < deadline);
        deadline.saturating_sub(
            self.pauses.get(next_pause).map_or(self.skipped, |(_, skipped)| *skipped),
        )
    }

    pub fn tsc_at(&self, time: u64) -> u64 {
        time.saturating_add(self.skipped)
    }
}

impl Kernel {
    pub(super) fn now(&self) -> u64 {
        self.host.now().saturating_sub(self.clock.skipped)
    }

    /// The machine stood still between these TSC values, which costs no deadline and no quantum.
    pub fn skip_time(&mut self, pause: Range<u64>) {
        let Clock { pauses, skipped } = &mut self.clock;
        let start = pauses.back().map_or(pause.start, |(end, _)| pause.start.max(*end));
        if pauses.len() == PAUSES_REMEMBERED {
            pauses.pop_front();
        }
        pauses.push_back((pause.end.max(start), *skipped));
        *skipped += pause.end.saturating_sub(start);
    }
}

//! The timer that gets a CPU's thread out of KVM, or out of its guest's sleep.

use std::time::Duration;

use hedrun_kvm::{Alarm, Kicker, take_kick};

use crate::error::{Context, Error};
use crate::tsc::Tsc;

/// An EC gets at least this long, because entering a guest takes time of its own.
const SHORTEST_RUN: Duration = Duration::from_micros(50);
/// While an EC gets nowhere, its shortest run doubles up to this, for the sake of slow hosts.
const SHORTEST_RUN_LIMIT: Duration = Duration::from_millis(4);

pub struct CpuAlarm {
    pub kicker: Kicker,
    alarm: Alarm,
    clock: Tsc,
    /// The TSC value that it is set for.
    due: Option<u64>,
    shortest_run: Duration,
}

impl CpuAlarm {
    pub fn for_this_thread(clock: Tsc) -> Result<Self, Error> {
        let kicker = Kicker::for_this_thread().cannot("set up a CPU's signal")?;
        let alarm = Alarm::new(kicker).cannot("create a CPU's timer")?;
        Ok(Self { kicker, alarm, clock, due: None, shortest_run: SHORTEST_RUN })
    }

    /// Until this is called, a kick ends every run at once.
    pub fn take_kick(&mut self) {
        if take_kick() {
            self.due = None;
        }
    }

    pub fn adapt_shortest_run(&mut self, made_no_progress: bool) {
        self.shortest_run = if made_no_progress {
            (self.shortest_run * 2).min(SHORTEST_RUN_LIMIT)
        } else {
            SHORTEST_RUN
        };
    }

    /// An alarm that is set for earlier stays, since one needless exit costs less than a system
    /// call at every hypercall.
    pub fn set(&mut self, tsc: u64) -> Result<(), Error> {
        let at = tsc.max(Tsc::now().saturating_add(self.clock.ticks(self.shortest_run)));
        if self.due.is_none_or(|set| at < set) {
            self.alarm.set(self.clock.until(at)).cannot("set a CPU's timer")?;
            self.due = Some(at);
        }
        Ok(())
    }
}

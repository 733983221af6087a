//! The earlier states that gdb can go back to. RAM is copied only where it is then written.

use std::time::{Duration, Instant};

use hedrun_memory::OldFrames;

use super::{Progress, Runner};
use crate::hedron::soft::SoftThreads;
use crate::hedron::state::{SavedState, State};

/// Going back a little runs about this much again, in real time.
const PERIOD: Duration = Duration::from_millis(15);
/// Snapshots of a large kernel come more rarely, so that they take at most this share of the time.
const TIME_SHARE: u32 = 8;
const MOST_SNAPSHOTS: usize = 64;
const MOST_BYTES: u64 = 1 << 30;
/// To save memory, the oldest are given up once only so many are left.
const FEW_SNAPSHOTS: usize = 16;

struct Snapshot {
    at: u64,
    state: SavedState,
    progress: Progress,
    /// What has been written between it and the next. For the newest, the RAM has that.
    old_frames: OldFrames,
}

#[derive(Default)]
pub struct Snapshots {
    /// Oldest first.
    all: Vec<Snapshot>,
    due: Option<Instant>,
}

impl Snapshots {
    pub fn first_tick(&self) -> u64 {
        self.all.first().map_or(0, |first| first.at)
    }

    /// Leaves gaps that grow with their distance from the newest.
    fn thin_out(&mut self) {
        let bytes = |all: &[Snapshot]| {
            all.iter().map(|it| it.old_frames.bytes() + it.state.bytes()).sum::<u64>()
        };
        while self.all.len() > MOST_SNAPSHOTS || self.all.len() > 1 && bytes(&self.all) > MOST_BYTES
        {
            let (all, newest) = (&self.all, self.all[self.all.len() - 1].at);
            let gap = |index: &usize| {
                (u128::from(all[index + 1].at - all[index - 1].at) << 32)
                    / u128::from(newest - all[*index].at + 1)
            };
            match (1..all.len() - 1).min_by_key(gap).filter(|_| all.len() > FEW_SNAPSHOTS) {
                Some(index) => {
                    let removed = self.all.remove(index);
                    self.all[index - 1].old_frames.append(removed.old_frames);
                }
                None => _ = self.all.remove(0),
            }
        }
    }
}

impl Runner<'_> {
    /// Takes a snapshot if one is due.
    pub(super) fn keep_history(&mut self, state: &mut State) {
        let Some(snapshots) = &mut self.snapshots else { return };
        // Neither would happen again in the same way.
        if std::mem::take(&mut state.timeline().is_edited) | state.take_disk_writes() {
            *snapshots = Snapshots::default();
        }
        let (started, at) = (Instant::now(), self.clock.now());
        if snapshots.due.is_some_and(|due| started < due)
            || snapshots.all.last().is_some_and(|last| last.at == at)
        {
            return;
        }
        let old_frames = self.machine.ram.take_old_frames();
        if let Some(last) = snapshots.all.last_mut() {
            last.old_frames = old_frames;
        }
        self.soft.forget_pages();
        self.progress.last_of.retain(|ec, _| state.kernel.ec(*ec).is_some());
        let progress = self.progress.clone();
        snapshots.all.push(Snapshot {
            at,
            state: state.save(),
            progress,
            old_frames: OldFrames::default(),
        });
        snapshots.thin_out();
        snapshots.due = Some(Instant::now() + PERIOD.max(started.elapsed() * TIME_SHARE));
    }

    /// Goes back to the newest snapshot before `tick`, or else to the oldest. The later ones are given up.
    pub(super) fn restore_before(&mut self, state: &mut State, tick: u64) {
        let snapshots = self.snapshots.as_mut().expect("gdb is in use");
        let later =
            snapshots.all.split_off(snapshots.all.partition_point(|it| it.at < tick).max(1));
        let snapshot = snapshots.all.last_mut().expect("the run has begun with one");
        let mut old_frames = std::mem::take(&mut snapshot.old_frames);
        later.into_iter().for_each(|later| old_frames.append(later.old_frames));
        self.machine.ram.roll_back(old_frames);
        self.machine.ram.take_watch_hit();
        self.soft.forget_pages();
        self.clock.go_back_to(snapshot.at);
        state.restore(&snapshot.state);
        (self.progress, self.at_guard) = (snapshot.progress.clone(), None);
        self.progress.threads.iter_mut().for_each(SoftThreads::forget_guards);
        state.set_muted(&self.machine.runtime, true);
        snapshots.due = Some(Instant::now() + PERIOD);
    }
}

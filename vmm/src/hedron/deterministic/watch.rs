//! Watchpoints on physical memory, which see a write by any thread, guest or device, and by the kernel.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use hypercall_engine::hedron::abi::PAGE_SIZE;
use hypercall_engine::hedron::{EcId, Kernel, PdId, Table};

use super::Runner;
use crate::debug::gdb::{Cause, WatchKind, Watchpoint};
use crate::hedron::debugger::Debugger;
use crate::hedron::guards::Guards;
use crate::hedron::state::State;

/// A guest can put any number of pages at a watched address in turn.
const MOST_RANGES: usize = 1024;

#[derive(Default)]
pub struct Watches {
    /// By the start and the end of each physical range: its watchpoint, and the address of its start.
    ranges: BTreeMap<(u64, u64), (Watchpoint, u64)>,
    /// [`Debugger::resumes`] and [`State::mapping_changes`], when the ranges were found.
    seen: (u64, u64),
    /// While the runner has taken the debugger out of the state.
    pub held_guards: Option<Arc<Guards>>,
}

impl Watches {
    /// Memory stays watched until the next resume, even where it is no longer mapped.
    fn add_mappings(&mut self, debugger: &Debugger, kernel: &Kernel) {
        for (pd, _) in kernel.pds().filter(|(pd, _)| *pd != PdId::HYPERVISOR) {
            for point in debugger.watchpoints(pd).iter().filter(|it| it.kind != WatchKind::Read) {
                let Range { start, end } = point.addresses;
                for mapping in
                    kernel.mappings(pd, Table::Host, start / PAGE_SIZE..end.div_ceil(PAGE_SIZE))
                {
                    let base = mapping.pages.start * PAGE_SIZE;
                    let part = [start.max(base), end.min(mapping.pages.end * PAGE_SIZE)];
                    let physical =
                        part.map(|address| mapping.first_frame * PAGE_SIZE + (address - base));
                    if self.ranges.len() < MOST_RANGES {
                        self.ranges.insert(physical.into(), (point.clone(), part[0]));
                    }
                }
            }
        }
    }
}

impl Runner<'_> {
    pub(super) fn watch_for_debugger(&mut self, state: &State) {
        if self.snapshots.is_some() {
            self.watch_for(state.debugger.as_ref(), state);
        }
    }

    pub(super) fn watch_for(&mut self, debugger: Option<&Debugger>, state: &State) {
        let (watches, now) =
            (&mut self.watches, (debugger.map_or(0, |it| it.resumes), state.mapping_changes));
        let (before, count) = (std::mem::replace(&mut watches.seen, now), watches.ranges.len());
        if before.0 != now.0 {
            watches.ranges.clear();
        }
        if let Some(debugger) = debugger.filter(|it| before != now && it.has_watchpoints()) {
            watches.add_mappings(debugger, &state.kernel);
        }
        if before.0 != now.0 || count != watches.ranges.len() {
            self.machine
                .ram
                .watch(watches.ranges.keys().map(|(start, end)| *start..*end).collect());
            self.soft.forget_pages();
        }
    }

    /// For a write since the last position, in the name of the EC that ran there if one did.
    pub(super) fn take_watch_hit(&mut self, state: &mut State) -> Option<(EcId, Cause)> {
        let hit = self.machine.ram.take_watch_hit()?;
        let mut ranges = self.watches.ranges.iter();
        let (&(start, end), (point, address)) =
            ranges.find(|((start, end), _)| (*start..*end).contains(&hit))?;
        state.timeline().watched = Some((*address..address + (end - start), start));
        let ec = self.progress.last.1.filter(|ec| state.kernel.ec(*ec).is_some());
        let ec = ec.or(state.kernel.ecs().next().map(|(id, _)| id))?;
        Some((ec, Cause::Watchpoint { address: address + (hit - start), kind: point.kind }))
    }
}

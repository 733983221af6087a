//! The state as it was at an earlier moment of a deterministic run. RAM is not part of it.

use std::sync::atomic::Ordering::Relaxed;

use hypercall_engine::hedron::abi::MAX_CPUS;
use hypercall_engine::hedron::{EcId, Kernel};

use super::State;
use crate::hedron::chaos::Chaos;
use crate::hedron::fpu::SavedFpus;
use crate::hedron::history::History;
use crate::hedron::soft::Mirrors;
use crate::runtime::{Runtime, SavedDevices, Turns};

pub struct SavedState {
    kernel: Kernel,
    fpus: SavedFpus,
    devices: SavedDevices,
    chaos: Chaos,
    history: History,
    shown: [Option<EcId>; MAX_CPUS],
    turns: Turns,
    next_entry: usize,
}

impl SavedState {
    /// About as much host memory as it takes.
    pub fn bytes(&self) -> u64 {
        self.kernel.heap_used()
    }
}

impl State {
    pub fn save(&mut self) -> SavedState {
        SavedState {
            kernel: self.kernel.clone(),
            fpus: self.fpus.clone(),
            devices: self.devices.save(),
            chaos: self.chaos.clone(),
            history: self.observer.history.clone(),
            shown: self.observer.shown,
            turns: self.timeline().turns.clone(),
            next_entry: self.timeline().next_entry,
        }
    }

    pub fn restore(&mut self, saved: &SavedState) {
        let SavedState { kernel, fpus, devices, chaos, history, shown, turns, next_entry } = saved;
        (self.kernel, self.fpus, self.chaos) = (kernel.clone(), fpus.clone(), chaos.clone());
        self.devices.restore(devices);
        (self.observer.history, self.observer.shown) = (history.clone(), *shown);
        let timeline = self.timeline();
        (timeline.turns, timeline.next_entry) = (turns.clone(), *next_entry);
        self.mirrors = Mirrors::default();
        self.vcpus.forget_all_pds();
        self.mapping_changes += 1;
    }

    /// Whether a disk has been written since the last call.
    pub fn take_disk_writes(&mut self) -> bool {
        self.disk_writes.iter().filter(|is_written| is_written.swap(false, Relaxed)).count() > 0
    }

    /// Keeps output, traces and reports from coming a second time.
    pub fn set_muted(&mut self, runtime: &Runtime, is_muted: bool) {
        if std::mem::replace(&mut self.observer.is_muted, is_muted) != is_muted {
            runtime.set_muted(is_muted);
        }
    }
}

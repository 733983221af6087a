//! Where each CPU's thread is, so that others can kick or pause it.

use std::thread::Thread;

use hedrun_kvm::Kicker;
use hypercall_engine::hedron::CpuId;

use crate::runtime::{Pause, PausedBy};
use crate::tsc::Tsc;

/// Says how to make a CPU's thread ask the kernel again.
#[derive(Clone, Default)]
pub enum ThreadState {
    /// It is about to ask anyway.
    #[default]
    InKernel,
    InGuest(Kicker),
    Idle(Thread),
    /// Asleep, and holds no state of any EC: during a pause, and before its first work.
    Stopped(Thread),
}

pub struct CpuThreads {
    /// By CPU number.
    states: Vec<ThreadState>,
    pub pause: Pause<CpuId>,
}

impl CpuThreads {
    pub fn new(count: u8, clock: Tsc) -> Self {
        Self { states: vec![ThreadState::default(); count.into()], pause: Pause::new(clock) }
    }

    pub fn ids(&self) -> impl ExactSizeIterator<Item = CpuId> + use<> {
        (0..self.states.len() as u16).map(CpuId)
    }

    pub fn set(&mut self, cpu: CpuId, state: ThreadState) {
        self.states[cpu.index()] = state;
    }

    /// For a thread that runs them all.
    pub fn set_all(&mut self, state: ThreadState) {
        self.states.fill(state);
    }

    pub fn kick(&mut self, cpu: CpuId) {
        match std::mem::take(&mut self.states[cpu.index()]) {
            ThreadState::InKernel => {}
            ThreadState::InGuest(kicker) => kicker.kick(),
            ThreadState::Idle(thread) | ThreadState::Stopped(thread) => thread.unpark(),
        }
    }

    pub fn kick_all(&mut self) {
        self.ids().for_each(|cpu| self.kick(cpu));
    }

    /// The CPUs stop a moment later: see [`Self::all_stopped`].
    pub fn begin_pause(&mut self, by: PausedBy) {
        self.pause.begin(by);
        self.kick_all();
    }

    pub fn all_stopped(&self) -> bool {
        self.states.iter().all(|state| matches!(state, ThreadState::Stopped(_)))
    }
}

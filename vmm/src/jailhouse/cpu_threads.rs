//! What others need to know of each CPU's thread.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::thread::Thread;

use hedrun_kvm::Kicker;
use hedrun_x86::FpuState;
use hypercall_engine::jailhouse::CpuId;
use hypercall_engine::x86::{CpuState, rflags};

use super::cell_memory::CellMemory;

#[derive(Clone, Default)]
pub enum ThreadState {
    /// It is about to look at the machine's state anyway.
    #[default]
    Awake,
    /// It may be running its cell's code, or be in the middle of an instruction.
    InCell(Kicker),
    Asleep(Thread),
    /// It waits for the result of a management call.
    Managing,
}

#[derive(Default)]
pub struct CpuThread {
    pub state: ThreadState,
    /// What its software CPU is using without the lock.
    pub memory: Option<Arc<CellMemory>>,
    /// In `hlt`.
    pub is_halted: bool,
    /// As of when it last left its cell for longer. None before its first start.
    pub registers: Option<CpuState>,
    /// Only for gdb.
    pub fpu: FpuState,
    /// gdb has changed `registers` and `fpu`.
    pub is_edited: bool,
}

impl CpuThread {
    /// Makes it look at the machine's state again.
    pub fn kick(&mut self) {
        match &self.state {
            ThreadState::InCell(kicker) => kicker.kick(),
            ThreadState::Asleep(thread) => {
                thread.unpark();
                self.state = ThreadState::Awake;
            }
            ThreadState::Awake | ThreadState::Managing => {}
        }
    }

    pub fn is_in_cell(&self) -> bool {
        matches!(self.state, ThreadState::InCell(_))
    }

    /// By [`Self::registers`].
    pub fn has_interrupts_enabled(&self) -> bool {
        self.registers.is_some_and(|registers| registers.rflags & rflags::IF != 0)
    }
}

/// One for each CPU of the system configuration.
pub struct CpuThreads(BTreeMap<CpuId, CpuThread>);

impl CpuThreads {
    pub fn new(cpus: impl Iterator<Item = CpuId>) -> Self {
        Self(cpus.map(|cpu| (cpu, CpuThread::default())).collect())
    }

    pub fn ids(&self) -> impl ExactSizeIterator<Item = CpuId> {
        self.0.keys().copied()
    }

    pub fn kick_if(&mut self, condition: impl Fn(CpuId, &CpuThread) -> bool) {
        for (cpu, thread) in &mut self.0 {
            if condition(*cpu, thread) {
                thread.kick();
            }
        }
    }

    pub fn all_stopped(&self) -> bool {
        let is_stopped = |thread: &CpuThread| {
            matches!(thread.state, ThreadState::Asleep(_) | ThreadState::Managing)
        };
        self.0.values().all(is_stopped)
    }
}

impl Index<CpuId> for CpuThreads {
    type Output = CpuThread;

    fn index(&self, cpu: CpuId) -> &CpuThread {
        &self.0[&cpu]
    }
}

impl IndexMut<CpuId> for CpuThreads {
    fn index_mut(&mut self, cpu: CpuId) -> &mut CpuThread {
        self.0.get_mut(&cpu).expect("each CPU has a thread")
    }
}

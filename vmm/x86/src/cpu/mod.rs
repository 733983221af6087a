//! A CPU that runs translated code where it can, and the interpreter where it must.

mod counted;
mod dispatch;
mod lookup;

use std::io;

use hedrun_memory::{CpuRam, Ram};
use hypercall_engine::x86::vmx::{Interruption, Vmcs};

use crate::bus::{Bus, Physical};
use crate::cache::CodeCache;
use crate::clock::InstructionClock;
use crate::fpu::FpuState;
use crate::host::Stepper;
use crate::interpreter::{Interpreter, Parts, Role, Stop};
use crate::tlb::Tlb;
use dispatch::Dispatcher;
use lookup::Code;

/// A smaller budget is counted exactly, by the interpreter alone.
pub const SMALLEST_FAST_BUDGET: u32 = 128;

/// Who changes the memory that a CPU runs code from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writers {
    /// Only software CPUs on the same [`Ram`], and the methods of that.
    Tracked,
    /// Also KVM, a real device, or another mapping. Each block then compares its source as it starts.
    Untracked,
}

/// One processor's caches. The state of its guests is the caller's.
pub struct SoftCpu {
    tlb: Tlb,
    code: Code,
    stepper: Stepper,
    has_flushed_tlb: bool,
    has_memory_changed: bool,
    pub(crate) clock: Option<&'static InstructionClock>,
    /// Declared last, since the caches point into it.
    ram: CpuRam,
}

impl SoftCpu {
    /// Maps all executable memory that it will ever need, `code_size` bytes. They take room only once
    /// they are used. It also installs handlers for the signals of exceptions, for the whole process.
    pub fn new(ram: Ram, writers: Writers, code_size: usize) -> io::Result<Self> {
        if !is_x86_feature_detected!("xsave") || !is_x86_feature_detected!("cmpxchg16b") {
            return Err(io::Error::other("this processor lacks XSAVE or CMPXCHG16B"));
        }
        Ok(Self {
            tlb: Tlb::new()?,
            code: Code::new(CodeCache::new(code_size)?, writers),
            stepper: Stepper::new()?,
            has_flushed_tlb: false,
            has_memory_changed: false,
            clock: None,
            ram: CpuRam::new(ram)?,
        })
    }

    /// With a clock, budgets are its ticks and exact, and guests get their time and random numbers from it.
    pub fn on_clock(mut self, clock: Option<&'static InstructionClock>) -> Self {
        self.forget_pages();
        self.code.clear();
        Self { clock, ..self }
    }

    /// How much room for code each of so many CPUs should get.
    pub fn code_size_for(cpus: usize) -> usize {
        ((256 << 20) / cpus.max(1)).clamp(4 << 20, 64 << 20).next_multiple_of(1 << 20)
    }

    pub fn ram(&self) -> &Ram {
        self.ram.ram()
    }

    /// Forgets all that it has cached, and uses this memory from now on.
    pub fn reset(&mut self, ram: Ram, writers: Writers) -> io::Result<()> {
        self.tlb.clear();
        self.code.clear();
        self.code.writers = writers;
        self.ram = CpuRam::new(ram)?;
        Ok(())
    }

    /// Makes threads stop before the instructions at these addresses, unless the budget is small. It
    /// also forgets all pages.
    pub fn set_thread_breakpoints(&mut self, addresses: impl IntoIterator<Item = u64>) {
        self.forget_pages();
        let addresses = addresses.into_iter().collect();
        if self.code.breakpoints != addresses {
            self.code.clear();
            self.code.breakpoints = addresses;
        }
    }

    /// Of all guests and threads. Translated code stays.
    pub fn forget_pages(&mut self) {
        self.tlb.clear();
    }

    /// After writes that nobody has told of. Code is compared with its source before it runs again.
    pub fn memory_has_changed(&mut self) {
        self.has_memory_changed = self.code.writers == Writers::Tracked;
    }

    /// Lets new spaces have the memory of those whose [`SpaceTag::id`](crate::SpaceTag::id) is gone.
    pub fn release_spaces(&mut self, is_gone: impl Fn(u64) -> bool) {
        self.tlb.release_spaces(is_gone);
    }

    /// For the guest that ran last, after something else has run it.
    pub fn flush_tlb(&mut self) {
        self.tlb.flush_all();
    }

    /// Whether a guest or [`Vmcs::flush_tlb`] has asked for a flush since the last call.
    pub fn take_tlb_flush(&mut self) -> bool {
        std::mem::take(&mut self.has_flushed_tlb)
    }

    /// Enters a guest that has passed the entry checks, for about `budget` instructions. The caller
    /// keeps [`Vmcs::timer`] up to date. After `Ok`, no event is due before the next instruction.
    pub fn run(
        &mut self,
        vmcs: &mut Vmcs,
        fpu: &mut FpuState,
        bus: &mut dyn Bus,
        budget: u32,
    ) -> Result<(), Stop> {
        self.run_as(Role::Guest, vmcs, fpu, bus, budget)
    }

    pub(crate) fn run_as(
        &mut self,
        role: Role,
        vmcs: &mut Vmcs,
        fpu: &mut FpuState,
        bus: &mut dyn Bus,
        budget: u32,
    ) -> Result<(), Stop> {
        if std::mem::take(&mut self.has_memory_changed) {
            self.code.suspend_pages(None, &mut self.tlb);
        }
        self.tlb.enter(bus.space(), vmcs);
        self.has_flushed_tlb |= std::mem::take(&mut vmcs.flush_tlb);
        let (injection, timed_out) = (vmcs.injection, vmcs.timer == 0);
        vmcs.injection.word &= !Interruption::VALID;
        let is_fast = budget >= SMALLEST_FAST_BUDGET || self.clock.is_some();
        let parts = Parts {
            role,
            fpu,
            bus: Physical::new(&self.ram, bus),
            tlb: &mut self.tlb,
            stepper: &mut self.stepper,
            has_flushed_tlb: &mut self.has_flushed_tlb,
            copies_whole_pages: is_fast,
            clock: self.clock,
        };
        let mut interpreter = Interpreter::new(vmcs, parts);
        interpreter.enter(injection)?;
        interpreter.between_instructions(timed_out)?;
        if let Some(clock) = self.clock {
            return Dispatcher::new(&mut interpreter, &mut self.code, budget).run_counted(clock);
        }
        if is_fast {
            return Dispatcher::new(&mut interpreter, &mut self.code, budget).run();
        }
        for _ in 0..budget {
            interpreter.step(None)?;
            if interpreter.bus.wants_pause() {
                break;
            }
        }
        Ok(())
    }
}

//! What each EC knows of itself, and its random numbers.

use core::cell::Cell;

use super::layout::*;
use super::log::{self, mix};
use crate::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Role {
    /// A global EC that takes the numbered steps.
    Worker,
    /// A local EC that a step has made.
    Server,
    Pager,
    PlainPager,
    /// Runs when no other can, makes workers and wakes them.
    Supervisor,
}

/// It lies at the bottom of the EC's stack.
#[repr(C)]
pub struct Thread {
    /// 0 until the EC has run.
    saved_stack_pointer: Cell<u64>,
    generator: Cell<u64>,
    pub number: u64,
    /// The number of its fixed PD, or one more than the last.
    pub pd: Cell<u64>,
    pub role: Role,
    /// False once its UTCB may be gone.
    pub has_utcb: Cell<bool>,
    /// Its next reply gives its FPU state away.
    pub passes_fpu: Cell<bool>,
}

static COUNT: Shared = Shared::new();

impl Thread {
    /// None if all stacks are taken.
    pub fn new(role: Role) -> Option<&'static Self> {
        let number = Some(COUNT.get()).filter(|number| *number < MOST_THREADS)?;
        COUNT.set(number + 1);
        let thread = Self {
            saved_stack_pointer: 0.into(),
            generator: mix(log::SEED.get(), !number).into(),
            number,
            pd: 0.into(),
            role,
            has_utcb: true.into(),
            passes_fpu: false.into(),
        };
        let place = (STACKS + number * STACK_SIZE) as *mut Self;
        // SAFETY: That stack is mapped and unused, and stays this thread's.
        unsafe {
            place.write(thread);
            place.as_ref()
        }
    }

    /// For the newest, if no EC came of it.
    pub fn give_back(&self) {
        COUNT.set(COUNT.get() - u64::from(self.number + 1 == COUNT.get()));
    }

    pub fn address(&self) -> u64 {
        self as *const Self as u64
    }

    pub fn stack(&self) -> u64 {
        self.address() + 64
    }

    pub fn utcb_address(&self) -> u64 {
        UTCBS + self.number * PAGE_SIZE
    }

    /// Gives a step numbers of its own, so that leaving out one changes no other's.
    pub fn take_step(&self, step: u64, action: impl FnOnce()) {
        let own = self.generator.replace(mix(mix(log::SEED.get(), step), step));
        action();
        self.generator.set(own);
    }

    /// SplitMix64.
    pub fn random(&self) -> u64 {
        self.generator.update(|state| state.wrapping_add(0x9e37_79b9_7f4a_7c15));
        let value = self.generator.get();
        let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        value ^ value >> 31
    }

    pub fn below(&self, limit: u64) -> u64 {
        self.random() % limit
    }

    pub fn one_in(&self, count: u64) -> bool {
        self.below(count) == 0
    }

    pub fn pick<T: Copy, const N: usize>(&self, values: [T; N]) -> T {
        values[self.below(N as u64) as usize]
    }

    /// Mostly none of these bits, which the kernel should ignore.
    pub fn stray_bits(&self, mask: u64) -> u64 {
        if self.one_in(6) { self.random() & mask } else { 0 }
    }
}

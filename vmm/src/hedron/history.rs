//! The latest hypercalls, kept for reports.

use std::collections::VecDeque;

use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::hedron::{Completion, EcId, Event, Refusal};
use rustc_hash::FxHashMap;

use super::address_space::AddressSpace;
use crate::debug::{Frame, Memory, StackTop, Symbols, call_sites};

const CALLS_PER_EC: usize = 5;
/// A report shows only those that have to do with it.
const FAILURES: usize = 64;
/// Enough of a stack to get out of a hypercall library.
const STACK_COPY: usize = 1024;
/// The length of a `syscall` instruction.
pub const SYSCALL_SIZE: u64 = 2;

#[derive(Clone)]
pub struct PastCall {
    pub completion: Completion,
    /// How often the same call came from the same place with the same result.
    pub times: u64,
}

impl PastCall {
    fn is_repeated_by(&self, new: &Completion) -> bool {
        let old = &self.completion;
        (old.ec, old.rip, old.rsp, old.call, old.result, &old.remarks)
            == (new.ec, new.rip, new.rsp, new.call, new.result, &new.remarks)
    }
}

/// A hypercall that was refused or did nothing. Its stack is copied, because reading debug
/// information is too slow for a call that may never be reported.
#[derive(Clone)]
pub struct FailedCall {
    pub past: PastCall,
    stack: Vec<u8>,
}

impl FailedCall {
    pub fn sites(&self, symbols: &Symbols, space: AddressSpace<'_>) -> Vec<Frame> {
        call_sites(stack_top(&self.past.completion), symbols, &SavedStack { failure: self, space })
    }
}

pub fn stack_top(completion: &Completion) -> StackTop {
    let Completion { rip, rsp, rbp, .. } = *completion;
    StackTop { rip: rip.wrapping_sub(SYSCALL_SIZE), rsp, rbp }
}

/// An address space with the stack as it was.
struct SavedStack<'a> {
    failure: &'a FailedCall,
    space: AddressSpace<'a>,
}

impl Memory for SavedStack<'_> {
    fn read(&self, address: u64, bytes: &mut [u8]) -> usize {
        self.space.read(address, bytes)
    }

    fn read_u64(&self, address: u64) -> Option<u64> {
        let offset = address.checked_sub(self.failure.past.completion.rsp)?;
        Some(u64::from_le_bytes(*self.failure.stack.get(offset as usize..)?.first_chunk()?))
    }
}

/// The last event of an EC.
#[derive(Clone)]
pub struct PastEvent {
    pub event: Event,
    pub registers: Registers,
    /// How often it came with these registers, and no hypercall in between.
    pub times: u64,
}

#[derive(Clone, Default)]
struct OfEc {
    calls: VecDeque<PastCall>,
    event: Option<PastEvent>,
}

#[derive(Clone, Default)]
pub struct History {
    by_ec: FxHashMap<EcId, OfEc>,
    failures: VecDeque<FailedCall>,
}

impl History {
    pub fn add(&mut self, completion: Completion, space: AddressSpace<'_>) {
        let is_routine = matches!(
            completion.result,
            Ok(_) | Err(Refusal::DeadlinePassed { .. } | Refusal::HandlerBusy { .. })
        );
        if !is_routine || !completion.remarks.is_empty() {
            self.add_failure(&completion, space);
        }
        let OfEc { calls, event } = self.by_ec.entry(completion.ec).or_default();
        *event = None;
        match calls.back_mut() {
            Some(last) if last.is_repeated_by(&completion) => last.times += 1,
            _ => push_within(calls, CALLS_PER_EC, PastCall { completion, times: 1 }),
        }
    }

    fn add_failure(&mut self, completion: &Completion, space: AddressSpace<'_>) {
        if let Some(last) =
            self.failures.back_mut().filter(|last| last.past.is_repeated_by(completion))
        {
            last.past.times += 1;
            return;
        }
        let mut stack = vec![0; STACK_COPY];
        let length = space.read(completion.rsp, &mut stack);
        stack.truncate(length);
        let past = PastCall { completion: completion.clone(), times: 1 };
        push_within(&mut self.failures, FAILURES, FailedCall { past, stack });
    }

    pub fn add_event(&mut self, ec: EcId, event: Event, registers: Registers) {
        match &mut self.by_ec.entry(ec).or_default().event {
            Some(last) if (last.event, last.registers) == (event, registers) => last.times += 1,
            last => *last = Some(PastEvent { event, registers, times: 1 }),
        }
    }

    pub fn last_event(&self, ec: EcId) -> Option<&PastEvent> {
        self.by_ec.get(&ec)?.event.as_ref()
    }

    pub fn forget(&mut self, ec: EcId) {
        self.by_ec.remove(&ec);
    }

    /// Oldest first.
    pub fn of(&self, ec: EcId) -> impl Iterator<Item = &PastCall> {
        self.by_ec.get(&ec).into_iter().flat_map(|past| &past.calls)
    }

    /// Of all ECs, oldest first.
    pub fn failures(&self) -> impl DoubleEndedIterator<Item = &FailedCall> {
        self.failures.iter()
    }
}

fn push_within<T>(queue: &mut VecDeque<T>, limit: usize, item: T) {
    if queue.len() == limit {
        queue.pop_front();
    }
    queue.push_back(item);
}

//! Keeps translated code in step with the memory that it came from.
//!
//! A software CPU writes to a frame, or runs code translated from it, only while it has a claim on
//! the frame for that use. Many CPUs can have a claim for the same use, but the two uses exclude each
//! other. Whoever needs the other use revokes all claims, and waits until every CPU that is running
//! guest code has seen that. So once a write is done, no CPU starts a stale translation.
//!
//! No thread waits while it is marked as running, so these waits cannot form a circle.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::{io, mem, thread};

use parking_lot::Mutex;
use vm_memory::{MmapRegion, VolatileMemory};

pub(crate) const FRAME_SIZE: u64 = 4096;

// A frame's state is a use, and the number of the CPU with the claim or `SEVERAL`.
const UNCLAIMED: u32 = 0;
const USE: u32 = 3 << 30;
const REVOKING: u32 = USE;
const SEVERAL: u32 = 0;

/// A CPU that sleeps through more revocations than this is told that it has lost all claims.
const MAILBOX_CAPACITY: usize = 1024;
const SPINS_BEFORE_YIELDING: u32 = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Claim {
    Write = 1 << 30,
    Execute = 2 << 30,
}

/// The claims that a CPU has lost.
#[derive(Debug, PartialEq, Eq)]
pub enum Revoked {
    /// By the address of each frame.
    Frames(Vec<u64>),
    All,
}

pub(crate) struct Mailbox {
    number: u32,
    pub is_running: AtomicBool,
    pub has_mail: AtomicBool,
    revoked: Mutex<Revoked>,
}

impl Mailbox {
    fn post(&self, frame: u64) {
        let mut revoked = self.revoked.lock();
        match &mut *revoked {
            Revoked::Frames(frames) if frames.len() < MAILBOX_CAPACITY => frames.push(frame),
            revoked => *revoked = Revoked::All,
        }
        self.has_mail.store(true, SeqCst);
    }

    fn wait_until_read(&self) {
        let mut spins = 0;
        while self.is_running.load(SeqCst) && self.has_mail.load(SeqCst) {
            spins += 1;
            if spins < SPINS_BEFORE_YIELDING { std::hint::spin_loop() } else { thread::yield_now() }
        }
    }

    pub fn take(&self) -> Revoked {
        let mut revoked = self.revoked.lock();
        self.has_mail.store(false, SeqCst);
        mem::replace(&mut *revoked, Revoked::Frames(Vec::new()))
    }
}

pub(crate) struct Claims {
    /// For each region of RAM, its addresses and a state for each frame.
    states: Vec<(Range<u64>, MmapRegion)>,
    /// Held throughout a revocation.
    mailboxes: Mutex<Vec<Arc<Mailbox>>>,
    next_number: AtomicU32,
}

impl Claims {
    pub fn new(regions: impl Iterator<Item = Range<u64>>) -> io::Result<Self> {
        let table = |addresses: Range<u64>| {
            let frames = (addresses.end - addresses.start).div_ceil(FRAME_SIZE) as usize;
            Ok((addresses, MmapRegion::new(frames * size_of::<u32>()).map_err(io::Error::other)?))
        };
        let states = regions.map(table).collect::<io::Result<_>>()?;
        Ok(Self { states, mailboxes: Mutex::default(), next_number: AtomicU32::new(1) })
    }

    pub fn add_cpu(&self) -> Arc<Mailbox> {
        let mailbox = Arc::new(Mailbox {
            number: self.next_number.fetch_add(1, Relaxed) % (!USE - 1) + 1,
            is_running: AtomicBool::new(false),
            has_mail: AtomicBool::new(false),
            revoked: Mutex::new(Revoked::Frames(Vec::new())),
        });
        self.mailboxes.lock().push(Arc::clone(&mailbox));
        mailbox
    }

    pub fn remove_cpu(&self, mailbox: &Arc<Mailbox>) {
        self.mailboxes.lock().retain(|other| !Arc::ptr_eq(other, mailbox));
    }

    #[inline]
    fn state(&self, address: u64) -> Option<&AtomicU32> {
        let (addresses, states) = self.states.iter().find(|(all, _)| all.contains(&address))?;
        let frame = ((address - addresses.start) / FRAME_SIZE) as usize;
        states.get_atomic_ref(frame * size_of::<u32>()).ok()
    }

    #[inline]
    pub fn has(&self, cpu: &Mailbox, address: u64, claim: Claim) -> bool {
        self.state(address).is_some_and(|state| includes(state.load(SeqCst), cpu, claim))
    }

    /// For a running CPU. Does nothing outside RAM.
    #[inline]
    pub fn take(&self, cpu: &Mailbox, address: u64, claim: Claim) {
        let Some(state) = self.state(address) else { return };
        let alone = claim as u32 | cpu.number;
        let join = |old| match old {
            UNCLAIMED => Some(alone),
            _ if includes(old, cpu, claim) => Some(old),
            _ => (old & USE == claim as u32).then_some(claim as u32 | SEVERAL),
        };
        if includes(state.load(SeqCst), cpu, claim)
            || state.fetch_update(SeqCst, SeqCst, join).is_ok()
        {
            return;
        }
        cpu.is_running.store(false, Release);
        let mailboxes = self.mailboxes.lock();
        if state.fetch_update(SeqCst, SeqCst, join).is_err() {
            revoke(&mailboxes, state, address, alone);
        }
        // Before the lock is free, so that the next revocation waits for this CPU.
        cpu.is_running.store(true, SeqCst);
    }

    /// After a write by a thread that is not running guest code.
    #[inline]
    pub fn written(&self, address: u64, size: usize) {
        let frames = (address & !(FRAME_SIZE - 1)..address + size as u64).step_by(FRAME_SIZE as _);
        for (frame, state) in frames.filter_map(|frame| Some((frame, self.state(frame)?))) {
            if state.load(SeqCst) & Claim::Execute as u32 != 0 {
                revoke(&self.mailboxes.lock(), state, frame, UNCLAIMED);
            }
        }
    }
}

fn includes(state: u32, cpu: &Mailbox, claim: Claim) -> bool {
    state == claim as u32 | cpu.number || state == claim as u32 | SEVERAL
}

#[cold]
fn revoke(mailboxes: &[Arc<Mailbox>], state: &AtomicU32, address: u64, new: u32) {
    let old = state.swap(REVOKING, SeqCst);
    let holds =
        |cpu: &&Arc<Mailbox>| old != UNCLAIMED && [SEVERAL, cpu.number].contains(&(old & !USE));
    mailboxes.iter().filter(holds).for_each(|cpu| cpu.post(address & !(FRAME_SIZE - 1)));
    mailboxes.iter().filter(holds).for_each(|cpu| cpu.wait_until_read());
    state.store(new, SeqCst);
}

//! RAM as one software CPU uses it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Release, SeqCst};

use crate::Ram;
use crate::coherence::{Claim, Claims, FRAME_SIZE, Mailbox, Revoked};

/// Its claims decide which frames the CPU may write through a pointer, and from which it may run
/// translated code. They hold until [`Self::take_revoked`] says otherwise.
///
/// Between [`Self::start`] and [`Self::stop`], others may wait for the CPU. It must then call
/// [`Self::take_revoked`] every few microseconds, and must not block.
pub struct CpuRam {
    ram: Ram,
    claims: Arc<Claims>,
    mailbox: Arc<Mailbox>,
}

impl CpuRam {
    pub fn new(ram: Ram) -> io::Result<Self> {
        let claims = ram.claims()?;
        Ok(Self { mailbox: claims.add_cpu(), claims, ram })
    }

    pub fn ram(&self) -> &Ram {
        &self.ram
    }

    #[inline]
    pub fn start(&self) {
        self.mailbox.is_running.store(true, SeqCst);
    }

    #[inline]
    pub fn stop(&self) {
        self.mailbox.is_running.store(false, Release);
    }

    #[inline]
    pub fn take_revoked(&self) -> Option<Revoked> {
        self.mailbox.has_mail.load(SeqCst).then(|| self.mailbox.take())
    }

    /// While it waits for other CPUs, this one can lose other claims.
    #[inline]
    pub fn claim(&self, address: u64, claim: Claim) {
        self.claims.take(&self.mailbox, address, claim);
    }

    #[inline]
    pub fn has_claim(&self, address: u64, claim: Claim) -> bool {
        self.claims.has(&self.mailbox, address, claim)
    }

    /// The start of the whole frame around `address`. It stays mapped as long as `self` lives.
    #[inline]
    pub fn frame_pointer(&self, address: u64) -> Option<*mut u8> {
        let frame = self.ram.within_region(address & !(FRAME_SIZE - 1), FRAME_SIZE as usize)?;
        Some(frame.ptr_guard_mut().as_ptr())
    }

    /// For bytes within one frame, as are the two below. None outside RAM.
    #[inline]
    pub fn try_read(&self, address: u64, bytes: &mut [u8]) -> Option<()> {
        self.ram.within_region(address, bytes.len()).map(|slice| _ = slice.copy_to(bytes))
    }

    #[inline]
    pub fn try_write(&self, address: u64, bytes: &[u8]) -> Option<()> {
        let slice = self.ram.within_region(address, bytes.len())?;
        self.claim(address, Claim::Write);
        self.ram.before_write(address, bytes.len());
        slice.copy_from(bytes);
        Some(())
    }

    /// See [`Ram::try_exchange`].
    pub fn try_exchange(&self, address: u64, old: &[u8], new: &[u8]) -> Option<bool> {
        self.claim(address, Claim::Write);
        self.ram.exchange(address, old, new)
    }
}

impl Drop for CpuRam {
    fn drop(&mut self) {
        self.stop();
        self.claims.remove_cpu(&self.mailbox);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicBool;
    use std::thread;

    use super::*;

    fn machine() -> (Ram, [CpuRam; 2]) {
        let ram = Ram::new(std::slice::from_ref(&(0..1 << 24))).unwrap();
        let cpus = [(); 2].map(|()| CpuRam::new(ram.clone()).unwrap());
        (ram, cpus)
    }

    fn claim(cpu: &CpuRam, address: u64, claim: Claim) {
        cpu.claim(address, claim);
        cpu.stop();
    }

    #[test]
    fn a_write_by_hedrun_revokes_the_code_of_every_frame_that_it_touches() {
        let (ram, [cpu, other]) = machine();
        [0x1000, 0x2000, 0x3000].into_iter().for_each(|frame| claim(&cpu, frame, Claim::Execute));
        ram.write(0x1fff, &[1, 2]);
        assert_eq!(cpu.take_revoked(), Some(Revoked::Frames(vec![0x1000, 0x2000])));
        assert_eq!(other.take_revoked(), None);
        assert!(cpu.has_claim(0x3000, Claim::Execute) && !cpu.has_claim(0x2000, Claim::Execute));
    }

    #[test]
    fn cpus_share_a_claim_for_one_use_and_lose_it_to_the_other() {
        let (_, [first, second]) = machine();
        claim(&first, 0x1000, Claim::Write);
        claim(&second, 0x1008, Claim::Write);
        assert_eq!(first.take_revoked(), None);
        claim(&second, 0x1000, Claim::Execute);
        assert_eq!(first.take_revoked(), Some(Revoked::Frames(vec![0x1000])));
        assert!(!first.has_claim(0x1000, Claim::Write));
    }

    #[test]
    fn a_sleeping_cpu_does_not_collect_revocations_without_end() {
        let (ram, [cpu, _]) = machine();
        for frame in (0..2000).map(|number| number * FRAME_SIZE) {
            claim(&cpu, frame, Claim::Execute);
            ram.write(frame, &[1]);
        }
        assert_eq!(cpu.take_revoked(), Some(Revoked::All));
    }

    #[test]
    fn a_write_waits_for_a_running_cpu() {
        let (ram, [cpu, _]) = machine();
        cpu.start();
        cpu.claim(0, Claim::Execute);
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| (ram.write(0, &[1]), is_done.store(true, SeqCst)));
            while !cpu.mailbox.has_mail.load(SeqCst) {
                thread::yield_now();
            }
            (0..100).for_each(|_| thread::yield_now());
            assert!(!is_done.load(SeqCst));
            assert_eq!(cpu.take_revoked(), Some(Revoked::Frames(vec![0])));
        });
    }
}

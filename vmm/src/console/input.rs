//! Standard input on its way to the guest.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, RawFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// Reads only as fast as the guest does, so nothing is lost and nothing piles up.
pub struct Input {
    file: File,
    unsent: Vec<u8>,
    ended: bool,
}

impl Input {
    pub fn new(file: File) -> Self {
        Self { file, unsent: Vec::new(), ended: false }
    }

    /// No more will ever come.
    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// Whether to wait for the file, and not for room in the guest's port.
    pub fn wants_bytes(&self) -> bool {
        !self.ended && self.unsent.is_empty()
    }

    /// Passes on what can be read without blocking. `accept` returns how many bytes it took.
    pub fn pump(&mut self, mut accept: impl FnMut(&[u8]) -> usize) {
        loop {
            if self.wants_bytes() {
                self.read_ahead();
            }
            let taken = if self.unsent.is_empty() { 0 } else { accept(&self.unsent) };
            self.unsent.drain(..taken);
            if taken == 0 || !self.unsent.is_empty() {
                return;
            }
        }
    }

    fn read_ahead(&mut self) {
        let now = Timespec::default();
        if poll(&mut [PollFd::new(&self.file, PollFlags::IN)], Some(&now)) != Ok(1) {
            return;
        }
        let mut buffer = [0; 64];
        match self.file.read(&mut buffer) {
            Ok(count @ 1..) => self.unsent.extend(&buffer[..count]),
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock
                ) => {}
            // A terminal that hangs up reports an error. For the guest, that is an end too.
            Ok(0) | Err(_) => self.ended = true,
        }
    }
}

impl AsRawFd for Input {
    fn as_raw_fd(&self) -> RawFd {
        self.file.as_raw_fd()
    }
}

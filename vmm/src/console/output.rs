//! Guest output on its way to a file or a terminal.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::mem;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};

/// What devices write to. It never blocks, so a slow reader cannot hold the machine's lock.
#[derive(Clone, Default)]
pub struct Sink(Arc<Mutex<Vec<u8>>>);

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Each CPU flushes after its own write, which bounds what the sink holds.
pub struct Output {
    sink: Sink,
    destination: Mutex<Destination>,
}

struct Destination {
    file: File,
    watch: Option<Watch>,
    is_muted: bool,
}

impl Output {
    /// Nothing after the text `until` is written.
    pub fn new(file: File, until: Option<Vec<u8>>) -> Self {
        let watch = until.map(|text| Watch { text, recent: VecDeque::new() });
        Self {
            sink: Sink::default(),
            destination: Mutex::new(Destination { file, watch, is_muted: false }),
        }
    }

    pub fn sink(&self) -> Sink {
        self.sink.clone()
    }

    pub fn set_muted(&self, is_muted: bool) {
        self.destination.lock().is_muted = is_muted;
    }

    /// Returns whether the text has been seen.
    pub fn flush(&self) -> io::Result<bool> {
        let mut destination = self.destination.lock();
        let mut bytes = mem::take(&mut *self.sink.0.lock());
        if destination.is_muted {
            return Ok(false);
        }
        if let Some(watch) = &mut destination.watch {
            bytes.truncate(watch.feed(&bytes));
        }
        write_patiently(&mut destination.file, &bytes)?;
        Ok(destination.watch.as_ref().is_some_and(Watch::has_seen))
    }
}

/// Whoever shares the file with us may have made it non-blocking.
fn write_patiently(file: &mut File, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.write(bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => bytes = &bytes[written..],
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                // If this fails, so will the next write.
                let _ = poll(&mut [PollFd::new(&file, PollFlags::OUT)], None);
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

struct Watch {
    text: Vec<u8>,
    recent: VecDeque<u8>,
}

impl Watch {
    fn has_seen(&self) -> bool {
        self.recent == self.text
    }

    /// Returns how many of the bytes come before the end of the text.
    fn feed(&mut self, bytes: &[u8]) -> usize {
        for (index, byte) in bytes.iter().enumerate() {
            if self.has_seen() {
                return index;
            }
            if self.recent.len() == self.text.len() {
                self.recent.pop_front();
            }
            self.recent.push_back(*byte);
        }
        bytes.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_text_is_found_across_writes_and_after_a_false_start() {
        let mut watch = Watch { text: b"aab".into(), recent: VecDeque::new() };
        assert_eq!((watch.feed(b"xaa"), watch.has_seen()), (3, false));
        assert_eq!((watch.feed(b"abcd"), watch.has_seen()), (2, true));
        assert_eq!((watch.feed(b"more"), watch.has_seen()), (0, true));
    }
}

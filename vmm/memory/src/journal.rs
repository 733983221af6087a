//! What a debugger wants to know of writes: how to take them back, and which touch watched bytes.

use std::collections::hash_map::{Entry, HashMap};
use std::ops::Range;

use parking_lot::{Mutex, MutexGuard};

use crate::Ram;
use crate::coherence::FRAME_SIZE;

type Frame = [u8; FRAME_SIZE as usize];

/// The earlier content of each frame that was written in some stretch of time. None stands for zeroes.
#[derive(Default)]
pub struct OldFrames(HashMap<u64, Option<Box<Frame>>>);

impl OldFrames {
    /// Extends the stretch by the one that follows it.
    pub fn append(&mut self, later: Self) {
        later.0.into_iter().for_each(|(frame, old)| _ = self.0.entry(frame).or_insert(old));
    }

    /// At most this much host memory.
    pub fn bytes(&self) -> u64 {
        self.0.len() as u64 * FRAME_SIZE
    }
}

#[derive(Default)]
pub(crate) struct Journal {
    old: OldFrames,
    watched: Vec<Range<u64>>,
    first_hit: Option<u64>,
}

impl Journal {
    fn watched_part(&self, bytes: Range<u64>) -> Option<u64> {
        let overlaps = |range: &&Range<u64>| range.start < bytes.end && bytes.start < range.end;
        self.watched.iter().find(overlaps).map(|range| range.start.max(bytes.start))
    }

    fn save(&mut self, ram: &Ram, frame: u64) {
        if let Entry::Vacant(entry) = self.old.0.entry(frame) {
            let mut bytes = Box::new([0; FRAME_SIZE as usize]);
            if ram.try_read(frame, &mut *bytes).is_some() {
                entry.insert(Some(bytes).filter(|bytes| **bytes != [0; _]));
            }
        }
    }
}

/// After each of the public methods, every software CPU must forget its pages.
impl Ram {
    /// The first call starts the journal.
    fn journal(&self) -> MutexGuard<'_, Journal> {
        self.journal.get_or_init(Mutex::default).lock()
    }

    /// Those written since the last call.
    pub fn take_old_frames(&self) -> OldFrames {
        std::mem::take(&mut self.journal().old)
    }

    /// Takes back all writes since the start of `earlier`, which must end at the last
    /// [`Self::take_old_frames`].
    pub fn roll_back(&self, mut earlier: OldFrames) {
        earlier.append(self.take_old_frames());
        for (frame, old) in earlier.0 {
            let slice = self.within_region(frame, FRAME_SIZE as usize).expect("it has been read");
            slice.copy_from(old.as_deref().unwrap_or(&[0; _]));
            self.written(frame, FRAME_SIZE as usize);
        }
    }

    pub fn watch(&self, ranges: Vec<Range<u64>>) {
        self.journal().watched = ranges;
    }

    /// The first watched byte that has been written since the last call.
    pub fn take_watch_hit(&self) -> Option<u64> {
        self.journal.get()?.lock().first_hit.take()
    }

    #[inline]
    pub fn has_watch_hit(&self) -> bool {
        self.journal.get().is_some_and(|journal| journal.lock().first_hit.is_some())
    }

    /// To be called before each write. The methods here do.
    #[inline]
    pub fn before_write(&self, address: u64, size: usize) {
        if self.journal.get().is_some() {
            self.note_write(address..address.saturating_add(size as u64));
        }
    }

    #[cold]
    fn note_write(&self, bytes: Range<u64>) {
        let mut journal = self.journal();
        let frames = (bytes.start & !(FRAME_SIZE - 1)..bytes.end).step_by(FRAME_SIZE as usize);
        frames.for_each(|frame| journal.save(self, frame));
        journal.first_hit = journal.first_hit.or(journal.watched_part(bytes));
    }

    /// Whether writes to this frame may do without [`Self::before_write`]. With `is_due`, one is about
    /// to happen.
    #[inline]
    pub fn allows_unseen_writes(&self, frame: u64, is_due: bool) -> bool {
        let Some(mut journal) = self.journal.get().map(Mutex::lock) else { return true };
        if is_due {
            journal.save(self, frame);
        }
        journal.old.0.contains_key(&frame)
            && journal.watched_part(frame..frame + FRAME_SIZE).is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_are_taken_back_over_several_stretches() {
        let ram = Ram::new(std::slice::from_ref(&(0..1 << 20))).unwrap();
        ram.store_u64(0x1ff8, 1);
        ram.take_old_frames();
        ram.write(0x1ffc, &[2; 8]);
        let first = ram.take_old_frames();
        ram.store_u64(0x1ff8, 3);
        ram.fetch_or(0x5000, 4);
        ram.roll_back(first);
        assert_eq!([0x1ff8, 0x2000, 0x5000].map(|address| ram.read_u64(address)), [1, 0, 0]);
    }

    #[test]
    fn only_a_write_to_watched_bytes_is_a_hit() {
        let ram = Ram::new(std::slice::from_ref(&(0..1 << 20))).unwrap();
        ram.watch(vec![0x1008..0x1010, 0x9000..0x9001]);
        ram.store_u64(0x1000, 1);
        assert_eq!((ram.take_watch_hit(), ram.allows_unseen_writes(0x1000, true)), (None, false));
        ram.write(0x1004, &[1; 8]);
        assert_eq!(
            (ram.take_watch_hit(), ram.allows_unseen_writes(0x2000, true)),
            (Some(0x1008), true)
        );
    }
}

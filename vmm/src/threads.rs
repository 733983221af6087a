//! The threads of a machine.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use crate::debug::trace;
use crate::ending::{Ending, Finish};
use crate::error::{Context, Error};

/// How long the end of a run waits for a thread that is stuck, say on output that no one reads.
const PATIENCE: Duration = Duration::from_secs(2);

/// Makes the body of a thread that traces as the calling one does. Its failure ends the run.
pub fn guarded(work: impl FnOnce() -> Result<(), Error>) -> impl FnOnce(&Finish) {
    let work = trace::inherit(work);
    move |finish| {
        if let Err(error) = catch_unwind(AssertUnwindSafe(work)).unwrap_or(Err(Error::Panicked)) {
            finish.end(Err(error));
        }
    }
}

/// Does `work` on a thread, which is to return soon once `due_ending` says so. The inner error is
/// that ending, if the thread is stuck.
pub fn wait_unless_stuck<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
    due_ending: impl Fn() -> Option<Ending>,
) -> Result<Result<T, Ending>, Error> {
    let (sender, result) = mpsc::channel();
    let main = trace::inherit(move || drop(sender.send(work())));
    thread::Builder::new().name(name.into()).spawn(main).cannot("start a thread")?;
    loop {
        let ending = due_ending();
        match (result.recv_timeout(PATIENCE), ending) {
            (Ok(value), _) => return Ok(Ok(value)),
            (Err(RecvTimeoutError::Disconnected), _) => return Err(Error::Panicked),
            (Err(RecvTimeoutError::Timeout), Some(ending)) => return Ok(Err(ending)),
            (Err(RecvTimeoutError::Timeout), None) => {}
        }
    }
}

pub struct Threads {
    finish: Arc<Finish>,
    /// No message is ever sent: the channel closes when the last thread has ended.
    running: mpsc::Sender<()>,
    all_ended: mpsc::Receiver<()>,
}

impl Threads {
    pub fn new(finish: &Arc<Finish>) -> Self {
        let (running, all_ended) = mpsc::channel();
        Self { finish: Arc::clone(finish), running, all_ended }
    }

    /// The thread inherits the trace, and its failure ends the run.
    pub fn spawn<M: Send + Sync + 'static>(
        &self,
        name: impl Into<String>,
        machine: &Arc<M>,
        work: impl FnOnce(&M) -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        let (machine, finish) = (Arc::clone(machine), Arc::clone(&self.finish));
        let running = self.running.clone();
        let guarded = guarded(move || work(&machine));
        let main = move || {
            guarded(&finish);
            drop(running);
        };
        thread::Builder::new().name(name.into()).spawn(main).cannot("start a thread")?;
        Ok(())
    }

    /// Waits a while for all to end, after `wake` has told them to. It gets the deadline.
    pub fn join(self, wake: impl FnOnce(Instant)) {
        drop(self.running);
        let deadline = Instant::now() + PATIENCE;
        wake(deadline);
        let _ = self.all_ended.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    }
}

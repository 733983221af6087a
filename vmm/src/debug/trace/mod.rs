//! Traces of what a guest does, for every kind of machine.
//!
//! A machine passes each [`Event`] to [`emit`], and each output takes what it wants. The tracer
//! belongs to the thread, so that several machines can run in one process.

mod event;
mod filter;
mod json;
mod perfetto;
mod summary;
mod text;

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use event::{AsValue, Event, Kind, Partition, Peer, Site, Subject, Value, displayed};
pub use filter::{Filter, names};
use parking_lot::Mutex;

use crate::ending::Finish;
use crate::error::{Context, Error};
use crate::message::Printable;

thread_local! {
    static TRACER: RefCell<Option<Tracer>> = const { RefCell::new(None) };
}

#[inline]
pub fn is_on() -> bool {
    !cfg!(feature = "without-tracing") && TRACER.with_borrow(Option::is_some)
}

/// Where making the event takes time, ask [`is_on`] first.
pub fn emit(event: &Event<'_>) {
    TRACER.with_borrow(|tracer| tracer.iter().for_each(|tracer| tracer.write(event)));
}

/// Whole lines, which follow the table of `--trace-summary`.
pub fn add_to_summary(text: impl Fn() -> String) {
    TRACER.with_borrow(|tracer| {
        // As in `close`, a thread may be stuck in a write.
        let outputs = tracer.as_ref().and_then(|tracer| tracer.outputs.try_lock());
        if let Some(mut outputs) = outputs {
            outputs.iter_mut().for_each(|output| output.sink.add_to_summary(&text));
        }
    });
}

/// Makes `work` trace as the calling thread does, on whichever thread it runs.
pub fn inherit<T>(work: impl FnOnce() -> T) -> impl FnOnce() -> T {
    let tracer = TRACER.with_borrow(Clone::clone);
    move || with_tracer(tracer, work)
}

fn with_tracer<T>(tracer: Option<Tracer>, work: impl FnOnce() -> T) -> T {
    /// Also after a panic, which the library's caller may catch.
    struct Restore(Option<Tracer>);

    impl Drop for Restore {
        fn drop(&mut self) {
            TRACER.set(self.0.take());
        }
    }

    let _restore = Restore(TRACER.replace(tracer));
    work()
}

/// Which outputs to write.
#[derive(Default)]
pub struct Outputs {
    pub text: Option<Filter>,
    pub json: Option<PathBuf>,
    pub perfetto: Option<PathBuf>,
    pub summary: bool,
    /// For the JSON file and the summary.
    pub filter: Filter,
}

trait Sink: Send {
    fn write(&mut self, event: &Event<'_>) -> io::Result<()>;
    fn add_to_summary(&mut self, _text: &dyn Fn() -> String) {}
    fn close(&mut self) -> io::Result<()>;
}

struct Output {
    /// Follows "cannot".
    action: String,
    /// None takes every event.
    filter: Option<Filter>,
    sink: Box<dyn Sink>,
}

#[derive(Clone)]
pub struct Tracer {
    outputs: Arc<Mutex<Vec<Output>>>,
    /// An output that fails ends the run.
    finish: Arc<Finish>,
}

impl Tracer {
    pub fn open(wanted: Outputs, finish: Arc<Finish>) -> Result<Self, Error> {
        let to_stderr = |filter, sink| Output { action: "write the trace".into(), filter, sink };
        let mut outputs = Vec::new();
        if let Some(filter) = wanted.text {
            outputs.push(to_stderr(Some(filter), Box::<text::Text>::default()));
        }
        if let Some(path) = wanted.json {
            outputs.push(to_file(&path, Some(wanted.filter.clone()), json::Json::new)?);
        }
        if let Some(path) = wanted.perfetto {
            outputs.push(to_file(&path, None, perfetto::Timeline::new)?);
        }
        if wanted.summary {
            outputs.push(to_stderr(Some(wanted.filter), Box::<summary::Summary>::default()));
        }
        Ok(Self { outputs: Arc::new(Mutex::new(outputs)), finish })
    }

    /// Traces `machine`, and completes the outputs however it ends. Its threads must [`inherit`]
    /// the tracer.
    pub fn around<T>(self, machine: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        if self.outputs.lock().is_empty() {
            return machine();
        }
        let result = with_tracer(Some(self.clone()), machine);
        let closed = self.close();
        result.and_then(|value| closed.map(|()| value))
    }

    fn write(&self, event: &Event<'_>) {
        self.outputs.lock().retain_mut(|Output { action, filter, sink }| {
            let wanted = filter.as_ref().is_none_or(|filter| filter.passes(event));
            let written = if wanted { sink.write(event) } else { Ok(()) };
            written.cannot(action).map_err(|error| self.finish.end(Err(error))).is_ok()
        });
    }

    fn close(&self) -> Result<(), Error> {
        // A thread may be stuck in a write to a pipe that no one reads.
        let outputs = self.outputs.try_lock_for(Duration::from_secs(1));
        let mut outputs = outputs.ok_or(io::ErrorKind::TimedOut).cannot("complete the trace")?;
        let close = |mut output: Output| output.sink.close().cannot(output.action);
        let results: Vec<_> = outputs.drain(..).map(close).collect();
        results.into_iter().collect()
    }
}

fn to_file<S: Sink + 'static>(
    path: &Path,
    filter: Option<Filter>,
    start: impl FnOnce(BufWriter<File>) -> io::Result<S>,
) -> Result<Output, Error> {
    let action = format!("write the trace to {}", Printable(path.display()));
    let file = File::create(path).map(|file| BufWriter::with_capacity(1 << 16, file));
    Ok(Output { sink: Box::new(file.and_then(start).cannot(&action)?), action, filter })
}

//! Traces of what a guest does, for every kind of machine.
//!
//! A machine emits `tracing` events with the target [`GUEST`], and each output takes what it wants.
//! The fields are those of the JSON schema in `docs/traces.md`. Only `time_ns` is required, and
//! `kind` may be left out of an event that has `hypercall`.

mod entry;
mod filter;
mod json;
mod perfetto;
mod summary;
mod text;

use std::fs::File;
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use entry::Arguments;
use entry::Entry;
pub use filter::{Filter, names};
use parking_lot::Mutex;
use tracing::{Dispatch, Event, Subscriber};
use tracing_subscriber::layer::{Context as LayerContext, Layer, SubscriberExt};

use crate::ending::Finish;
use crate::error::{Context, Error};
use crate::message::Printable;

/// Events with this target describe what a guest does.
pub const GUEST: &str = "hedrun::guest";

/// The values of the field `kind`.
pub mod kind {
    pub const HYPERCALL: &str = "hypercall";
    pub const CALL: &str = "call";
    pub const EVENT: &str = "event";
    pub const REPLY: &str = "reply";
    pub const BLOCK: &str = "block";
    pub const SCHEDULE: &str = "schedule";
    pub const INTERRUPT: &str = "interrupt";
    pub const VM_EXIT: &str = "vm_exit";
    pub const KILL: &str = "kill";
    pub const WARNING: &str = "warning";
    pub const NOTE: &str = "note";
    /// A CPU turns to another EC or, without one, goes idle. Only the timeline shows these.
    pub const RUN: &str = "run";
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
    fn write(&mut self, entry: &Entry) -> io::Result<()>;
    fn close(&mut self) -> io::Result<()>;
}

struct Output {
    /// Follows "cannot".
    action: String,
    /// None takes every entry.
    filter: Option<Filter>,
    sink: Box<dyn Sink>,
}

struct Writer {
    /// Kept for its buffers.
    entry: Entry,
    outputs: Vec<Output>,
}

#[derive(Clone)]
pub struct Tracer {
    writer: Arc<Mutex<Writer>>,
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
        let writer = Writer { entry: Entry::default(), outputs };
        Ok(Self { writer: Arc::new(Mutex::new(writer)), finish })
    }

    /// Traces `machine`, and completes the outputs however it ends. Its threads must inherit the
    /// calling thread's dispatcher.
    pub fn around<T>(self, machine: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        if self.writer.lock().outputs.is_empty() {
            return machine();
        }
        let dispatch = Dispatch::new(tracing_subscriber::registry().with(self.clone()));
        let result = tracing::dispatcher::with_default(&dispatch, machine);
        let closed = self.close();
        result.and_then(|value| closed.map(|()| value))
    }

    fn close(&self) -> Result<(), Error> {
        // A thread may be stuck in a write to a pipe that no one reads.
        let writer = self.writer.try_lock_for(Duration::from_secs(1));
        let mut writer = writer.ok_or(io::ErrorKind::TimedOut).cannot("complete the trace")?;
        let close = |mut output: Output| output.sink.close().cannot(output.action);
        let results: Vec<_> = writer.outputs.drain(..).map(close).collect();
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

impl<S: Subscriber> Layer<S> for Tracer {
    fn on_event(&self, event: &Event<'_>, _: LayerContext<'_, S>) {
        if event.metadata().target() != GUEST {
            return;
        }
        let Writer { entry, outputs } = &mut *self.writer.lock();
        entry.read(event);
        outputs.retain_mut(|Output { action, filter, sink }| {
            let wanted = filter.as_ref().is_none_or(|filter| filter.passes(entry));
            let written = if wanted { sink.write(entry) } else { Ok(()) };
            written.cannot(action).map_err(|error| self.finish.end(Err(error))).is_ok()
        });
    }
}

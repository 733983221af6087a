//! Prints `tracing` events as the lines of `--trace`.

use std::fmt::{self, Write as _};
use std::time::Duration;

use tracing::field::{Field, Visit};
use tracing::{Dispatch, Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::message::write_line;

/// Events with this target describe what a guest does.
pub const GUEST: &str = "hedrun::guest";

pub fn to_standard_error() -> Dispatch {
    Dispatch::new(tracing_subscriber::registry().with(TextLayer))
}

struct TextLayer;

impl<S: Subscriber> Layer<S> for TextLayer {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if event.metadata().target() == GUEST {
            let mut line = Line::default();
            event.record(&mut line);
            write_line(format_args!("{}", line.0));
        }
    }
}

/// Fields appear in the order in which the event has them.
#[derive(Default)]
struct Line(String);

impl Visit for Line {
    fn record_u64(&mut self, field: &Field, value: u64) {
        let _ = match field.name() {
            "time_ns" => write!(self.0, "{:11.6}", Duration::from_nanos(value).as_secs_f64()),
            name => write!(self.0, " {name}{value}"),
        };
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.record_debug(field, &format_args!("{value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let _ = match field.name() {
            "status" => write!(self.0, " = {value:?}"),
            "reason" => write!(self.0, ": {value:?}"),
            "remarks" => write!(self.0, " ({value:?})"),
            "site" => write!(self.0, " at {value:?}"),
            _ => write!(self.0, " {value:?}"),
        };
    }
}

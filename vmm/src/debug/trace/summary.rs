//! The table of `--trace-summary`.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Write};

use super::{Event, Sink};

#[derive(Clone, Copy, Default)]
struct Totals {
    calls: u64,
    errors: u64,
    nanoseconds: u64,
}

impl Totals {
    fn add(&mut self, event: &Event<'_>) {
        self.calls += 1;
        self.errors += u64::from(event.reason.is_some());
        let duration = event.duration.unwrap_or_default().as_nanos() as u64;
        self.nanoseconds = self.nanoseconds.saturating_add(duration);
    }
}

#[derive(Default)]
pub struct Summary {
    by_name: BTreeMap<String, Totals>,
    all: Totals,
    appendix: String,
}

impl Sink for Summary {
    fn write(&mut self, event: &Event<'_>) -> io::Result<()> {
        let Some(name) = event.hypercall else { return Ok(()) };
        if !self.by_name.contains_key(name) {
            self.by_name.insert(name.into(), Totals::default());
        }
        self.by_name.get_mut(name).into_iter().chain([&mut self.all]).for_each(|t| t.add(event));
        Ok(())
    }

    fn add_to_summary(&mut self, text: &dyn Fn() -> String) {
        self.appendix += &text();
    }

    fn close(&mut self) -> io::Result<()> {
        let mut rows: Vec<_> = self.by_name.iter().map(|(name, row)| (&**name, *row)).collect();
        rows.sort_by_key(|(_, row)| Reverse(row.nanoseconds));
        let mut table =
            String::from("% time     seconds  usecs/call     calls    errors hypercall\n");
        for (name, Totals { calls, errors, nanoseconds }) in
            rows.into_iter().chain([("total", self.all)])
        {
            let share = 100.0 * nanoseconds as f64 / self.all.nanoseconds.max(1) as f64;
            let (seconds, each) =
                (nanoseconds as f64 / 1e9, nanoseconds as f64 / 1e3 / calls.max(1) as f64);
            table +=
                &format!("{share:6.2} {seconds:11.6} {each:11.1} {calls:9} {errors:9} {name}\n");
        }
        io::stderr().write_all((table + &self.appendix).as_bytes())
    }
}

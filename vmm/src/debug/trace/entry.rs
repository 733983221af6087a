//! The fields of one `tracing` event, in a form that the outputs can look through.

use std::fmt::{self, Write as _};
use std::ops::Range;

use tracing::Event;
use tracing::field::{Field, Visit};

use super::kind;

/// `tracing` has no nested values, so arguments travel as one text with these separators.
const AFTER_NAME: char = '\x1f';
const AFTER_VALUE: char = '\x1e';

/// The value of the field `arguments`. The value `true` marks a flag that is set.
pub struct Arguments<'a, V>(pub &'a [(&'a str, V)]);

impl<V: fmt::Display> fmt::Display for Arguments<'_, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(name, value)| {
            f.write_str(name)?;
            f.write_char(AFTER_NAME)?;
            value.fmt(f)?;
            f.write_char(AFTER_VALUE)
        })
    }
}

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Number(u64),
    Text(&'a str),
}

enum Stored {
    Number(u64),
    Text(Range<usize>),
}

#[derive(Default)]
pub struct Entry {
    fields: Vec<(&'static str, Stored)>,
    texts: String,
}

impl Entry {
    pub fn read(&mut self, event: &Event<'_>) {
        self.fields.clear();
        self.texts.clear();
        event.record(self);
    }

    /// In the order in which the event has them.
    pub fn fields(&self) -> impl Iterator<Item = (&'static str, Value<'_>)> {
        self.fields.iter().map(|(name, stored)| (*name, self.value(stored)))
    }

    fn value(&self, stored: &Stored) -> Value<'_> {
        match stored {
            Stored::Number(number) => Value::Number(*number),
            Stored::Text(range) => Value::Text(&self.texts[range.clone()]),
        }
    }

    fn get(&self, name: &str) -> Option<Value<'_>> {
        self.fields.iter().find(|(known, _)| *known == name).map(|(_, stored)| self.value(stored))
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        if let Value::Number(number) = self.get(name)? { Some(number) } else { None }
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        if let Value::Text(text) = self.get(name)? { Some(text) } else { None }
    }

    pub fn kind(&self) -> &str {
        self.text("kind")
            .or_else(|| self.get("hypercall").and(Some(kind::HYPERCALL)))
            .unwrap_or(kind::NOTE)
    }

    pub fn time_ns(&self) -> u64 {
        self.number("time_ns").unwrap_or(0)
    }

    pub fn arguments(&self) -> impl Iterator<Item = (&str, &str)> {
        let pairs = self.text("arguments").unwrap_or_default().split_terminator(AFTER_VALUE);
        pairs.map(|pair| pair.split_once(AFTER_NAME).unwrap_or(("", pair)))
    }

    fn push_text(&mut self, name: &'static str, write: impl FnOnce(&mut String)) {
        let start = self.texts.len();
        write(&mut self.texts);
        self.fields.push((name, Stored::Text(start..self.texts.len())));
    }

    #[cfg(test)]
    pub fn of(fields: &[(&'static str, Value<'_>)]) -> Self {
        let mut entry = Self::default();
        for &(name, value) in fields {
            match value {
                Value::Number(number) => entry.fields.push((name, Stored::Number(number))),
                Value::Text(text) => entry.push_text(name, |texts| texts.push_str(text)),
            }
        }
        entry
    }
}

impl Visit for Entry {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.fields.push((field.name(), Stored::Number(value)));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.push_text(field.name(), |texts| texts.push_str(value));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        // Writing to a string cannot fail.
        self.push_text(field.name(), |texts| _ = write!(texts, "{value:?}"));
    }
}

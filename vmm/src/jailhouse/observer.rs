//! Where warnings and reports go, and how many.

use std::fmt;

use crate::debug::Symbols;
use crate::message::{ReportLimit, say};

const MOST_WARNINGS: u64 = 20;

pub struct Observer {
    pub symbols: Symbols,
    warnings: ReportLimit,
    /// Takes the warnings while a request of the control socket is served.
    warnings_for_client: Option<Vec<String>>,
    park_reports: ReportLimit,
    has_seen_foreign_call: bool,
}

impl Observer {
    pub fn new(symbols: Symbols) -> Self {
        Self {
            symbols,
            warnings: ReportLimit::new(MOST_WARNINGS, "warnings"),
            warnings_for_client: None,
            park_reports: ReportLimit::new(MOST_WARNINGS, "reports on parked CPUs"),
            has_seen_foreign_call: false,
        }
    }

    pub fn warn(&mut self, text: fmt::Arguments<'_>) {
        let has_room = |kept: &&mut Vec<_>| kept.len() < MOST_WARNINGS as usize;
        if let Some(kept) = self.warnings_for_client.as_mut().filter(has_room) {
            kept.push(text.to_string());
        } else if self.warnings.take() {
            say!("warning: {text}");
        }
    }

    /// Keeps warnings from standard error until [`Self::take_warnings`].
    pub fn collect_warnings(&mut self) {
        self.warnings_for_client = Some(Vec::new());
    }

    pub fn take_warnings(&mut self) -> Vec<String> {
        self.warnings_for_client.take().unwrap_or_default()
    }

    /// Counts a parked CPU, and returns whether to report it.
    pub fn reports_parking(&mut self) -> bool {
        self.park_reports.take()
    }

    /// Notes a use of the other vendor's hypercall instruction, and returns whether it is the first.
    pub fn is_first_foreign_call(&mut self) -> bool {
        !std::mem::replace(&mut self.has_seen_foreign_call, true)
    }
}

//! The events that have led to a triple fault, which no real processor tells.

use std::fmt;

use super::Interruption;
use crate::x86::vector;

/// Oldest first. Each came while the one before it was delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EventChain {
    /// The most are an interrupt, a contributory exception, a page fault, another exception, the double
    /// fault and the last exception.
    events: [Interruption; 6],
    /// Of the first page fault among them.
    pub fault_address: Option<u64>,
}

impl EventChain {
    pub const EMPTY: Self = Self { events: [Interruption::NONE; _], fault_address: None };

    /// `cr2` counts for a page fault alone.
    pub fn push(&mut self, event: Interruption, cr2: u64) {
        if let Some(free) = self.events.iter_mut().find(|known| !known.is_valid()) {
            *free = event;
        }
        if is_page_fault(event) {
            self.fault_address.get_or_insert(cr2);
        }
    }

    pub fn events(&self) -> impl Iterator<Item = Interruption> {
        self.events.into_iter().take_while(|event| event.is_valid())
    }
}

fn is_page_fault(event: Interruption) -> bool {
    event.kind() == super::EventKind::Exception && event.vector() == vector::PF
}

impl fmt::Display for EventChain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut address = self.fault_address;
        for (index, event) in self.events().enumerate() {
            write!(f, "{}{event}", if index == 0 { "" } else { ", then " })?;
            if let Some(address) = address.take_if(|_| is_page_fault(event)) {
                write!(f, " at {address:#x}")?;
            }
        }
        Ok(())
    }
}

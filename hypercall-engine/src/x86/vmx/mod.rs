//! Intel's VMX, with EPT, unrestricted guests and virtual NMIs always on.

pub mod apic;
mod chain;
mod controls;
mod entry;
mod event;
mod exit;
#[cfg(test)]
mod tests;

pub use chain::EventChain;
pub use controls::{Controls, Primary, Secondary, Shadow};
pub use event::{EventKind, Interruption};
pub use exit::{Reason, VmExit};

use super::{CpuState, Features};

/// Values of [`Vmcs::activity`].
pub mod activity {
    pub const ACTIVE: u32 = 0;
    pub const HALTED: u32 = 1;
    pub const SHUTDOWN: u32 = 2;
    pub const WAITING_FOR_SIPI: u32 = 3;
}

/// A guest processor, and the terms on which it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vmcs {
    pub features: Features,
    pub cpu: CpuState,
    pub activity: u32,
    /// The DR6 bits of a debug trap that has yet to be delivered.
    pub pending_debug: u64,
    /// Linear translations from before this was set must not be used.
    pub flush_tlb: bool,
    pub controls: Controls,
    /// Delivered before the next instruction.
    pub injection: Interruption,
    /// Of the last triple fault.
    pub event_chain: EventChain,
    /// The TSC ticks that the guest may still run for.
    pub timer: u64,
    pub interrupt_status: apic::InterruptStatus,
    /// Host-physical addresses.
    pub virtual_apic_page: Option<u64>,
    pub apic_access_page: Option<u64>,
}

impl Vmcs {
    /// All zeroes, which cannot run.
    pub fn new(features: Features) -> Self {
        Self {
            features,
            cpu: CpuState::default(),
            activity: activity::ACTIVE,
            pending_debug: 0,
            flush_tlb: false,
            controls: Controls::default(),
            injection: Interruption::NONE,
            event_chain: EventChain::EMPTY,
            timer: 0,
            interrupt_status: apic::InterruptStatus::default(),
            virtual_apic_page: None,
            apic_access_page: None,
        }
    }

    /// What the guest's TSC is ahead of the host's.
    pub fn tsc_offset(&self) -> u64 {
        if self.controls.has(Primary::TSC_OFFSET) { self.controls.tsc_offset } else { 0 }
    }
}

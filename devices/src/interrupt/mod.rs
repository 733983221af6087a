//! The way from a device to a CPU. Every interrupt ends up as a message: a device writes it itself,
//! or the IOAPIC does for a pin.

mod ioapic;
mod local_apic;
mod router;

use std::fmt;

pub(crate) use ioapic::Ioapic;
pub use local_apic::LocalApic;
pub(crate) use router::Router;

use crate::memory_map::LOCAL_APIC_BASE;
use crate::pci::Requester;

/// A vector of a local APIC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interrupt {
    pub apic_id: u8,
    pub vector: u8,
}

/// A write that is meant as an interrupt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message {
    pub address: u64,
    pub data: u32,
}

impl Message {
    /// A message that names its target itself.
    pub(crate) fn direct(target: Interrupt) -> Self {
        Self {
            address: LOCAL_APIC_BASE | u64::from(target.apic_id) << 12,
            data: target.vector.into(),
        }
    }
}

/// Who sends a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Pci(Requester),
    Hpet,
    Ioapic,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pci(requester) => write!(f, "device {requester}"),
            Self::Hpet => f.write_str("the HPET"),
            Self::Ioapic => f.write_str("the IOAPIC"),
        }
    }
}

/// Where a kernel points an IOAPIC pin. As on QEMU, a pin's polarity makes no difference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PinRoute {
    pub target: Interrupt,
    pub level_triggered: bool,
    /// The entry of the remapping table to go through, if the machine has an IOMMU.
    pub remapping_index: u16,
}

/// A message that reached no CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "blocked an interrupt from {sender} (address {:#x}, data {:#x}): {reason}",
    message.address,
    message.data
)]
pub struct BlockedInterrupt {
    pub sender: Source,
    pub message: Message,
    pub reason: BlockReason,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BlockReason {
    #[error("the address is not that of a local APIC")]
    NotAnInterruptAddress,
    #[error("only fixed delivery to one physical APIC id is supported")]
    UnsupportedMode,
    #[error("no CPU has APIC id {0}")]
    NoSuchCpu(u8),
    #[error("the IOMMU is on, and the message is not in the remappable format")]
    NotRemappable,
    #[error("entry {0} of the IOMMU's remapping table is empty")]
    NoEntry(u32),
    #[error("entry {index} of the IOMMU's remapping table is for {owner}")]
    WrongSource { index: u32, owner: Source },
    #[error("bus mastering is off in the device's command register")]
    NotBusMaster,
}

//! What the kernel needs done to the machine.

use std::fmt;
use std::ops::Range;

use super::abi::Block;
use super::{CpuId, EcId, PdId, Table};

/// Effects are applied in order, and before the EC that caused them runs again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// That CPU must leave guest code, or stop waiting, and ask what it does next.
    Kick(CpuId),
    /// These pages may map to something else now. No CPU or device may use the old mappings.
    MappingsChanged {
        pd: PdId,
        table: Table,
        pages: Range<u64>,
    },
    PortsChanged {
        pd: PdId,
        ports: Block,
    },
    PdFreed(PdId),
    EcFreed(EcId),
    /// `to` goes on with the FPU state of `from`, which keeps a copy. Both are on the calling CPU.
    LendFpu {
        from: EcId,
        to: EcId,
    },
    /// The same, but `from` falls back to the state that was last saved for it.
    PassFpu {
        from: EcId,
        to: EcId,
    },
    /// Saves the FPU state of an EC of the calling CPU, for a later [`Self::PassFpu`].
    SaveFpu(EcId),
    /// The EC's FPU state goes to its [XSAVE page](super::Kernel::xsave_page). It is on the calling
    /// CPU, if it still exists.
    StoreFpu(EcId),
    /// The other way round.
    LoadFpu(EcId),
    /// Copies the FPU state of an EC of the calling CPU to this physical address, as `xsave` would.
    ExportFpu {
        ec: EcId,
        address: u64,
    },
    /// The other way round.
    ImportFpu {
        ec: EcId,
        address: u64,
    },
    /// Points the pin at the vector and unmasks it.
    RoutePin {
        pin: Pin,
        mode: PinMode,
        vector: Vector,
    },
    MaskPin {
        pin: Pin,
        masked: bool,
    },
    /// Lets only that PCI function, or else the HPET, raise the vector through the IOMMU.
    AllowMsi {
        vector: Vector,
        requester: Option<u16>,
    },
    /// Drops the vector's entry from the IOMMU's interrupt remapping table.
    ForbidInterrupt(Vector),
    /// From now on the PCI function's DMA goes through the device table of this PD.
    AttachDevice {
        requester: u16,
        pd: PdId,
    },
    /// Enter the ACPI sleep state of this type. [`Kernel::wake`](super::Kernel::wake) ends it.
    Sleep {
        sleep_type: u8,
    },
}

/// One of the interrupt vectors that the kernel leaves to user space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Vector {
    pub cpu: CpuId,
    pub number: u8,
}

impl Vector {
    /// Processor exceptions take the vectors below this one.
    const FIRST: u8 = 32;

    /// The vector behind an interrupt that reaches a local APIC.
    pub fn from_interrupt(apic_id: u16, hardware_vector: u8) -> Option<Self> {
        Some(Self { cpu: CpuId(apic_id), number: hardware_vector.checked_sub(Self::FIRST)? })
    }

    pub fn hardware_vector(self) -> u8 {
        self.number.wrapping_add(Self::FIRST)
    }
}

impl fmt::Display for Vector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "vector {} of {}", self.number, self.cpu)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pin {
    pub ioapic: u8,
    pub number: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PinMode {
    pub level_triggered: bool,
    pub active_low: bool,
}

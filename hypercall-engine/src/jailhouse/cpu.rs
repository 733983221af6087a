//! What the hypervisor knows of each CPU.

use std::collections::BTreeSet;
use std::fmt;

use super::CellId;

/// A logical CPU number, which is its APIC id as well.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CpuId(pub u8);

impl CpuId {
    /// The next APIC id is that of a broadcast.
    pub const HIGHEST: u8 = 254;
}

impl fmt::Display for CpuId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "CPU {}", self.0)
    }
}

pub type CpuSet = BTreeSet<CpuId>;

/// How a CPU leaves its wait. Either way it begins in real mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    Cell { reset_address: u64 },
    Sipi { vector: u8 },
}

impl Start {
    /// The base of CS, and IP.
    pub fn entry(self) -> (u64, u64) {
        match self {
            Self::Cell { reset_address } => (reset_address & 0xffff_0000, reset_address & 0xffff),
            Self::Sipi { vector } => (u64::from(vector) << 12, 0),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    WaitingForSipi,
    /// Its owner has yet to [reset it](super::Hypervisor::take_start).
    Starting(Start),
    Running,
    /// It has called Disable, and others have not.
    Disabling,
    /// Parked after a violation.
    Failed,
}

/// The kinds of exit, in the order of their information types.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    Total,
    Mmio,
    Management,
    Hypercall,
    Pio,
    Xapic,
    Cr,
    Cpuid,
    Xsetbv,
    Exception,
    MsrOther,
    MsrX2apicIcr,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statistics(pub [u64; 12]);

impl Statistics {
    /// By [`Counter`].
    pub const NAMES: [&str; 12] = [
        "vmexits_total",
        "vmexits_mmio",
        "vmexits_management",
        "vmexits_hypercall",
        "vmexits_pio",
        "vmexits_xapic",
        "vmexits_cr",
        "vmexits_cpuid",
        "vmexits_xsetbv",
        "vmexits_exception",
        "vmexits_msr_other",
        "vmexits_msr_x2apic_icr",
    ];

    /// Every exit counts towards the total as well.
    pub(super) fn count(&mut self, counter: Counter) {
        self.0[Counter::Total as usize] += 1;
        self.0[counter as usize] += u64::from(counter != Counter::Total);
    }
}

#[derive(Clone, Debug)]
pub struct Cpu {
    pub cell: CellId,
    pub activity: Activity,
    pub statistics: Statistics,
    pub(super) mtrrs_enabled: bool,
}

impl Cpu {
    pub(super) fn waiting_in(cell: CellId) -> Self {
        let statistics = Statistics::default();
        Self { cell, activity: Activity::WaitingForSipi, statistics, mtrrs_enabled: false }
    }

    /// A failed CPU stays so.
    pub(super) fn stop(&mut self) {
        if self.activity == Activity::Running {
            self.statistics.count(Counter::Management);
        }
        if self.activity != Activity::Failed {
            self.activity = Activity::WaitingForSipi;
        }
    }
}

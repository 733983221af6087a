//! The MSRs that do not simply reach the processor.

use std::ops::RangeInclusive;

use super::APIC_PAGE;
use crate::jailhouse::{Counter, CpuId, Hardware, Hypervisor, Violation};

const TSC: u32 = 0x10;
const APIC_BASE: u32 = 0x1b;
const TSC_ADJUST: u32 = 0x3b;
const PAT: u32 = 0x277;
const MTRR_DEFAULT_TYPE: u32 = 0x2ff;
const PERFORMANCE_CONTROL: u32 = 0x38f;
const TSC_DEADLINE: u32 = 0x6e0;
const EFER: u32 = 0xc000_0080;

const MTRR_ENABLE: u64 = 1 << 11;
const SVM_ENABLE: u64 = 1 << 12;

/// What must reach [`Hypervisor::access_msr`], and whether reads must too. So must each MSR outside
/// [`Hypervisor::processor_msrs`], and each access that the processor refuses.
pub const TRAPPED_MSRS: [(RangeInclusive<u32>, bool); 10] = [
    (TSC..=TSC, false),
    (APIC_BASE..=APIC_BASE, true),
    (TSC_ADJUST..=TSC_ADJUST, false),
    (0x200..=0x276, false),
    (PAT..=PAT, true),
    (MTRR_DEFAULT_TYPE..=MTRR_DEFAULT_TYPE, true),
    (PERFORMANCE_CONTROL..=PERFORMANCE_CONTROL, false),
    (TSC_DEADLINE..=TSC_DEADLINE, true),
    (0x800..=0xd8f, true),
    (EFER..=EFER, true),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MsrOutcome {
    /// What a read gets.
    Done(u64),
    /// The access goes to the processor after all. `forced` are bits that the cell always sees set
    /// and that the processor must not get.
    Processor {
        forced: u64,
    },
    GeneralProtection,
}

impl Hypervisor {
    /// What the processor's permission bitmaps cover.
    pub fn processor_msrs(&self) -> &'static [RangeInclusive<u32>] {
        const AMD: [RangeInclusive<u32>; 3] =
            [0..=0x1fff, 0xc000_0000..=0xc000_1fff, 0xc001_0000..=0xc001_1fff];
        if self.platform.is_amd { &AMD } else { &AMD[..2] }
    }

    /// Whether an access goes to the processor first.
    pub fn reaches_processor(&self, index: u32, is_write: bool) -> bool {
        let traps = |(msrs, reads_too): &(RangeInclusive<u32>, bool)| {
            msrs.contains(&index) && (is_write || *reads_too)
        };
        self.processor_msrs().iter().any(|msrs| msrs.contains(&index))
            && !TRAPPED_MSRS.iter().any(traps)
    }

    pub fn access_msr(
        &mut self,
        id: CpuId,
        index: u32,
        written: Option<u64>,
        hardware: &mut impl Hardware,
    ) -> Result<MsrOutcome, Violation> {
        use MsrOutcome::*;
        let (is_amd, is_enabled) = (self.platform.is_amd, self.is_enabled);
        let is_covered = self.processor_msrs().iter().any(|range| range.contains(&index));
        let apic_base = APIC_PAGE
            | 1 << 11
            | u64::from(self.platform.x2apic) << 10
            | u64::from(self.cpus.keys().next() == Some(&id)) << 8;
        let is_memory_type = |entry| matches!(entry, 0 | 1 | 4..=7);
        let forbidden = Err(Violation::Msr { index, is_write: written.is_some() });

        let cpu = self.cpu_mut(id);
        let (is_exit, outcome) = match (index, written) {
            (0x800..=0x83f, _) => {
                return self.access_x2apic(id, index as u8, written, hardware).map(Done);
            }
            (TSC_DEADLINE, _) => (false, Ok(Done(hardware.tsc_deadline(id, written)))),
            // All CPUs share the host's counter.
            (TSC | TSC_ADJUST, Some(_)) => (false, Ok(Done(0))),
            (APIC_BASE, None) => (false, Ok(Done(apic_base))),
            (EFER, _) if is_amd && is_enabled => {
                (written.is_some(), Ok(Processor { forced: SVM_ENABLE }))
            }
            (PAT, Some(value)) if !value.to_le_bytes().into_iter().all(is_memory_type) => {
                (true, forbidden)
            }
            (PAT | EFER, _) => (index == PAT, Ok(Processor { forced: 0 })),
            (MTRR_DEFAULT_TYPE, _) => {
                cpu.mtrrs_enabled = written.map_or(cpu.mtrrs_enabled, |new| new & MTRR_ENABLE != 0);
                (true, Ok(Done(u64::from(cpu.mtrrs_enabled) * MTRR_ENABLE)))
            }
            (PERFORMANCE_CONTROL, Some(_)) if !is_amd => (true, Ok(Done(0))),
            (APIC_BASE | 0x200..=0x276, Some(_)) => (true, forbidden),
            (0x840..=0xd8f, Some(_)) if !is_amd => (true, forbidden),
            _ if is_covered => (false, Ok(GeneralProtection)),
            _ => (true, forbidden),
        };
        if is_exit {
            cpu.statistics.count(Counter::MsrOther);
        }
        if is_enabled { outcome } else { outcome.or(Ok(GeneralProtection)) }
    }
}

//! The MSRs that do not simply reach the processor.

use std::ops::RangeInclusive;

use super::APIC_PAGE;
use crate::jailhouse::{Counter, CpuId, Hardware, Hypervisor, Violation};
use crate::x86::msr::{
    APIC_BASE, CACHE_MASK_LAST, EFER, MTRR_DEF_TYPE, MTRR_PHYSBASE0, PAT, PERF_GLOBAL_CTRL, TSC,
    TSC_ADJUST, TSC_DEADLINE, X2APIC_FIRST, X2APIC_SELF_IPI, apic_base,
};

const MTRR_ENABLE: u64 = 1 << 11;
const SVM_ENABLE: u64 = 1 << 12;

/// What must reach [`Hypervisor::access_msr`], and whether reads must too. So must each MSR outside
/// [`Hypervisor::processor_msrs`], and each access that the processor refuses.
pub const TRAPPED_MSRS: [(RangeInclusive<u32>, bool); 10] = [
    (TSC..=TSC, false),
    (APIC_BASE..=APIC_BASE, true),
    (TSC_ADJUST..=TSC_ADJUST, false),
    (MTRR_PHYSBASE0..=PAT - 1, false),
    (PAT..=PAT, true),
    (MTRR_DEF_TYPE..=MTRR_DEF_TYPE, true),
    (PERF_GLOBAL_CTRL..=PERF_GLOBAL_CTRL, false),
    (TSC_DEADLINE..=TSC_DEADLINE, true),
    (X2APIC_FIRST..=CACHE_MASK_LAST, true),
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
            | apic_base::ENABLE
            | (u64::from(self.platform.x2apic) * apic_base::X2APIC_ENABLE)
            | (u64::from(self.cpus.keys().next() == Some(&id)) * apic_base::BSP);
        let is_memory_type = |entry| matches!(entry, 0 | 1 | 4..=7);
        let forbidden = Err(Violation::Msr { index, is_write: written.is_some() });

        let cpu = self.cpu_mut(id);
        let (is_exit, outcome) = match (index, written) {
            (X2APIC_FIRST..=X2APIC_SELF_IPI, _) => {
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
            (MTRR_DEF_TYPE, _) => {
                cpu.mtrrs_enabled = written.map_or(cpu.mtrrs_enabled, |new| new & MTRR_ENABLE != 0);
                (true, Ok(Done(u64::from(cpu.mtrrs_enabled) * MTRR_ENABLE)))
            }
            (PERF_GLOBAL_CTRL, Some(_)) if !is_amd => (true, Ok(Done(0))),
            (APIC_BASE | MTRR_PHYSBASE0..PAT, Some(_)) => (true, forbidden),
            (X2APIC_FIRST..=CACHE_MASK_LAST, Some(_)) if !is_amd => (true, forbidden),
            _ if is_covered => (false, Ok(GeneralProtection)),
            _ => (true, forbidden),
        };
        if is_exit {
            cpu.statistics.count(Counter::MsrOther);
        }
        if is_enabled { outcome } else { outcome.or(Ok(GeneralProtection)) }
    }
}

//! `msr_access`, against a model. No guest ever reaches the host's MSRs.

use std::collections::BTreeMap;

use super::Caller;
use crate::hedron::abi::is_canonical;
use crate::hedron::{CpuId, Kernel, Output, Refusal, Remark};
use crate::x86::msr::{self, apic_base};

/// The MSRs of one CPU that have been written.
#[derive(Clone, Default)]
pub struct Msrs(BTreeMap<u32, u64>);

#[derive(Clone, Copy, PartialEq)]
pub enum MsrAccess {
    None,
    ReadOnly,
    Full,
}

fn usual_access(index: u32) -> MsrAccess {
    match index {
        msr::TSC
        | msr::TSC_ADJUST
        | msr::TSC_DEADLINE
        | msr::APIC_BASE
        | msr::X2APIC_FIRST..=msr::X2APIC_LAST
        | msr::SYSENTER_CS..=msr::SYSENTER_EIP
        | msr::VMX_BASIC..=msr::VMX_VMFUNC
        | msr::DS_AREA => MsrAccess::None,
        msr::EFER | msr::GS_BASE..=msr::TSC_AUX => MsrAccess::None,
        msr::FEATURE_CONTROL
        | msr::MTRR_PHYSBASE0..=msr::MTRR_FIX4K_F8000
        | msr::PAT
        | msr::MTRR_DEF_TYPE => MsrAccess::ReadOnly,
        _ => MsrAccess::Full,
    }
}

/// The value after boot of each MSR that the model has.
fn initial_value(index: u32) -> Option<u64> {
    const WRITE_BACK: u64 = 0x0606_0606_0606_0606;
    const WRITE_PROTECTED: u64 = 0x0505_0505_0505_0505;
    Some(match index {
        msr::PLATFORM_ID | msr::BIOS_SIGN_ID => 0,
        // The local APIC is on. The TSC has no adjustment and no deadline.
        msr::APIC_BASE => 0xfee0_0800,
        msr::TSC_ADJUST | msr::TSC_DEADLINE => 0,
        // Feature control: locked, VMX allowed.
        msr::FEATURE_CONTROL => 5,
        msr::SPEC_CTRL
        | msr::PMC0..=msr::PMC7
        | msr::PERFEVTSEL0..=msr::PERFEVTSEL7
        | msr::PERF_CTL
        | msr::ENERGY_PERF_BIAS
        | msr::DEBUGCTL
        | msr::FIXED_CTR_CTRL
        | msr::PERF_GLOBAL_CTRL => 0,
        // The MTRRs: eight variable ranges, of which one makes the PCI hole uncached.
        msr::MTRRCAP => 0x508,
        msr::MTRR_PHYSBASE0 => 0xc000_0000,
        msr::MTRR_PHYSMASK0 => 0xff_c000_0800,
        msr::MTRR_PHYSBASE1..=msr::MTRR_PHYSMASK7 | msr::MTRR_FIX16K_A0000 => 0,
        msr::MTRR_FIX64K_00000 | msr::MTRR_FIX16K_80000 => WRITE_BACK,
        msr::MTRR_FIX4K_C0000..=msr::MTRR_FIX4K_F8000 => WRITE_PROTECTED,
        msr::MTRR_DEF_TYPE => 0xc06,
        // Miscellaneous enables: fast strings and MONITOR.
        msr::MISC_ENABLE => 0x4_0001,
        // The `syscall` instruction's selectors, entry point and flag mask.
        msr::STAR => 0x001b_0008_0000_0000,
        msr::LSTAR => 0xffff_ffff_8000_0000,
        msr::FMASK => u64::MAX,
        msr::PAT => msr::PAT_AT_RESET,
        _ => return None,
    })
}

impl Kernel {
    fn msr_access(&self, index: u32) -> MsrAccess {
        let exception = self.rules.msr_exceptions.iter().find(|(msr, _)| *msr == index);
        exception.map_or_else(|| usual_access(index), |(_, access)| *access)
    }

    pub(super) fn read_msr(&mut self, caller: Caller, index: u32) -> Result<Output, Refusal> {
        if self.msr_access(index) == MsrAccess::None {
            return Err(Refusal::MsrNotReadable { index });
        }
        let value = match index {
            msr::FS_BASE => Some(self.ecs[caller.ec].registers.fs_base),
            msr::TSC => Some(self.host.now()),
            _ => self.msrs[caller.cpu.index()].0.get(&index).copied().or_else(|| {
                let is_boot_cpu = index == msr::APIC_BASE && caller.cpu == CpuId::BOOT;
                Some(initial_value(index)? | if is_boot_cpu { apic_base::BSP } else { 0 })
            }),
        };
        if value.is_none() {
            self.remark(caller.ec, Remark::MsrNotModelled { index });
        }
        Ok(Output::Value(value.unwrap_or(0)))
    }

    pub(super) fn write_msr(
        &mut self,
        caller: Caller,
        index: u32,
        value: u64,
    ) -> Result<(), Refusal> {
        if self.msr_access(index) != MsrAccess::Full {
            return Err(Refusal::MsrNotWritable { index });
        }
        match index {
            msr::FS_BASE if is_canonical(value) => self.ecs[caller.ec].registers.fs_base = value,
            msr::FS_BASE => {
                let fault = Refusal::MsrValueNotCanonical { index, value };
                if self.rules.reports_msr_faults {
                    return Err(fault);
                }
                self.remark(caller.ec, Remark::MsrFaultIgnored(fault));
            }
            msr::TSC => self.remark(caller.ec, Remark::TscNotWritten),
            _ if initial_value(index).is_some() => {
                self.msrs[caller.cpu.index()].0.insert(index, value);
            }
            _ => self.remark(caller.ec, Remark::MsrNotModelled { index }),
        }
        Ok(())
    }
}

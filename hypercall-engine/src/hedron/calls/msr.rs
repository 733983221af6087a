//! `msr_access`, against a model. No guest ever reaches the host's MSRs.

use std::collections::BTreeMap;

use super::Caller;
use crate::hedron::abi::is_canonical;
use crate::hedron::{CpuId, Kernel, Output, Refusal, Remark};

const TSC: u32 = 0x10;
const APIC_BASE: u32 = 0x1b;
const FS_BASE: u32 = 0xc000_0100;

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
        // The TSC, the local APIC, SYSENTER, VMX, the debug store, EFER, GS and TSC_AUX.
        0x10 | 0x3b | 0x6e0 | 0x1b | 0x800..=0x8ff | 0x174..=0x176 | 0x480..=0x491 | 0x600 => {
            MsrAccess::None
        }
        0xc000_0080 | 0xc000_0101..=0xc000_0103 => MsrAccess::None,
        // Feature control, the MTRRs and the PAT.
        0x3a | 0x200..=0x26f | 0x277 | 0x2ff => MsrAccess::ReadOnly,
        _ => MsrAccess::Full,
    }
}

/// The value after boot of each MSR that the model has.
fn initial_value(index: u32) -> Option<u64> {
    const WRITE_BACK: u64 = 0x0606_0606_0606_0606;
    const WRITE_PROTECTED: u64 = 0x0505_0505_0505_0505;
    Some(match index {
        // Platform id and microcode revision.
        0x17 | 0x8b => 0,
        // The local APIC is on. The TSC has no adjustment and no deadline.
        APIC_BASE => 0xfee0_0800,
        0x3b | 0x6e0 => 0,
        // Feature control: locked, VMX allowed.
        0x3a => 5,
        // Speculation control, performance counters and states, debug control.
        0x48 | 0xc1..=0xc8 | 0x186..=0x18d | 0x199 | 0x1b0 | 0x1d9 | 0x38d | 0x38f => 0,
        // The MTRRs: eight variable ranges, of which one makes the PCI hole uncached.
        0xfe => 0x508,
        0x200 => 0xc000_0000,
        0x201 => 0xff_c000_0800,
        0x202..=0x20f | 0x259 => 0,
        0x250 | 0x258 => WRITE_BACK,
        0x268..=0x26f => WRITE_PROTECTED,
        0x2ff => 0xc06,
        // Miscellaneous enables: fast strings and MONITOR.
        0x1a0 => 0x4_0001,
        // The `syscall` instruction's selectors, entry point and flag mask.
        0xc000_0081 => 0x001b_0008_0000_0000,
        0xc000_0082 => 0xffff_ffff_8000_0000,
        0xc000_0084 => u64::MAX,
        0x277 => 0x0007_0406_0007_0406,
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
            FS_BASE => Some(self.ecs[caller.ec].registers.fs_base),
            TSC => Some(self.host.now()),
            _ => self.msrs[caller.cpu.index()].0.get(&index).copied().or_else(|| {
                let is_boot_cpu = index == APIC_BASE && caller.cpu == CpuId::BOOT;
                Some(initial_value(index)? | u64::from(is_boot_cpu) << 8)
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
            FS_BASE if is_canonical(value) => self.ecs[caller.ec].registers.fs_base = value,
            FS_BASE => {
                let fault = Refusal::MsrValueNotCanonical { index, value };
                if self.rules.reports_msr_faults {
                    return Err(fault);
                }
                self.remark(caller.ec, Remark::MsrFaultIgnored(fault));
            }
            TSC => self.remark(caller.ec, Remark::TscNotWritten),
            _ if initial_value(index).is_some() => {
                self.msrs[caller.cpu.index()].0.insert(index, value);
            }
            _ => self.remark(caller.ec, Remark::MsrNotModelled { index }),
        }
        Ok(())
    }
}

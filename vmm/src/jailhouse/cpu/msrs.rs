//! The MSRs of the processor itself, where KVM is not there to hold them. The hypervisor has seen
//! each access first, and has taken those of the local APIC.

use hypercall_engine::x86::msr::*;
use hypercall_engine::x86::{CpuState, efer, is_canonical};

use crate::tsc::Tsc;

const SMI_COUNT: u32 = 0x34;
const MCG_CAP: u32 = 0x179;
const MCG_STATUS: u32 = 0x17a;
const CSTAR: u32 = 0xc000_0083;
const AMD_SYSCFG: u32 = 0xc001_0010;
const AMD_HWCR: u32 = 0xc001_0015;
const AMD_NB_CFG: u32 = 0xc001_001f;
const AMD_INTERRUPT_PENDING: u32 = 0xc001_0055;
const AMD_DE_CFG: u32 = 0xc001_1029;

/// Eight variable ranges, the fixed ones, and write combining.
const MTRR_CAPABILITIES: u64 = 0x508;
const FEATURE_CONTROL_LOCKED: u64 = 1;
/// Fast strings, and neither a branch trace store nor precise event sampling.
const MISC_ENABLE_AT_RESET: u64 = 1 | 1 << 11 | 1 << 12;
/// The TSC counts at the highest frequency.
const HWCR_AT_RESET: u64 = 1 << 24;
/// `lfence` waits for all earlier instructions.
const DE_CFG_AT_RESET: u64 = 1 << 1;

/// Those that hold what was written, and have no effect. The others are part of the [`CpuState`].
pub struct PlainMsrs {
    cstar: u64,
    debugctl: u64,
    mcg_status: u64,
    misc_enable: u64,
    hwcr: u64,
    nb_cfg: u64,
    de_cfg: u64,
}

impl Default for PlainMsrs {
    fn default() -> Self {
        Self {
            cstar: 0,
            debugctl: 0,
            mcg_status: 0,
            misc_enable: MISC_ENABLE_AT_RESET,
            hwcr: HWCR_AT_RESET,
            nb_cfg: 0,
            de_cfg: DE_CFG_AT_RESET,
        }
    }
}

impl PlainMsrs {
    /// Returns the register's value afterwards, or None for #GP. A write to EFER is only checked.
    pub fn access(
        &mut self,
        cpu: &mut CpuState,
        (is_amd, tsc): (bool, Tsc),
        index: u32,
        written: Option<u64>,
    ) -> Option<u64> {
        let (new, msrs) = (written.unwrap_or(0), &mut cpu.msrs);
        let read_only = |value| written.is_none().then_some(value);
        let (register, is_valid) = match index {
            SYSENTER_CS => (&mut msrs.sysenter_cs, true),
            SYSENTER_ESP => (&mut msrs.sysenter_esp, is_canonical(new)),
            SYSENTER_EIP => (&mut msrs.sysenter_eip, is_canonical(new)),
            PAT => (&mut msrs.pat, true),
            STAR => (&mut msrs.star, true),
            LSTAR => (&mut msrs.lstar, is_canonical(new)),
            CSTAR => (&mut self.cstar, is_canonical(new)),
            FMASK => (&mut msrs.fmask, new >> 32 == 0),
            TSC_AUX => (&mut msrs.tsc_aux, new >> 32 == 0),
            DEBUGCTL => (&mut self.debugctl, new >> 2 == 0),
            MCG_STATUS => (&mut self.mcg_status, new >> 3 == 0),
            MISC_ENABLE if !is_amd => (&mut self.misc_enable, true),
            AMD_HWCR if is_amd => (&mut self.hwcr, true),
            AMD_NB_CFG if is_amd => (&mut self.nb_cfg, true),
            AMD_DE_CFG if is_amd => (&mut self.de_cfg, true),

            EFER => return (new & !efer::DEFINED == 0).then_some(written.unwrap_or(cpu.efer)),
            TSC => return read_only(tsc.read()),
            // A write asks for the microcode's revision.
            BIOS_SIGN_ID => return Some(0),
            MTRRCAP => return read_only(MTRR_CAPABILITIES),
            FEATURE_CONTROL if !is_amd => return read_only(FEATURE_CONTROL_LOCKED),
            PLATFORM_ID | SMI_COUNT if !is_amd => return read_only(0),
            AMD_SYSCFG | AMD_INTERRUPT_PENDING if is_amd => return read_only(0),
            TSC_ADJUST
            | MCG_CAP
            | MTRR_PHYSBASE0..=MTRR_PHYSMASK7
            | MTRR_FIX64K_00000
            | MTRR_FIX16K_80000
            | MTRR_FIX16K_A0000
            | MTRR_FIX4K_C0000..=MTRR_FIX4K_F8000 => return read_only(0),
            _ => return None,
        };
        is_valid.then(|| {
            *register = written.unwrap_or(*register);
            *register
        })
    }
}

//! The MSRs that are part of the vCPU's state. The others ignore writes, and most read as 0.

use hedron_rt::{Mtd, Volatile, vcpu::VcpuState};

/// The groups of state that have them: SYSENTER, EFER and PAT, and SYSCALL.
pub const GROUPS: Mtd = Mtd(1 << 14 | 1 << 20 | 1 << 23);

const TSC: u32 = 0x10;
const SYSENTER_CS: u32 = 0x174;
const SYSENTER_ESP: u32 = 0x175;
const SYSENTER_EIP: u32 = 0x176;
const MISC_ENABLE: u32 = 0x1a0;
const PAT: u32 = 0x277;
const EFER: u32 = 0xc000_0080;
const STAR: u32 = 0xc000_0081;
const LSTAR: u32 = 0xc000_0082;
const FMASK: u32 = 0xc000_0084;

fn in_state(state: &VcpuState, index: u32) -> Option<&Volatile<u64>> {
    Some(match index {
        TSC => &state.tsc,
        SYSENTER_CS => &state.sysenter_cs,
        SYSENTER_ESP => &state.sysenter_esp,
        SYSENTER_EIP => &state.sysenter_eip,
        PAT => &state.pat,
        EFER => &state.efer,
        STAR => &state.star,
        LSTAR => &state.lstar,
        FMASK => &state.fmask,
        _ => return None,
    })
}

pub fn read(state: &VcpuState, index: u32) -> u64 {
    /// Without this bit, Linux avoids `rep movs`.
    const FAST_STRINGS: u64 = 1;
    match index {
        MISC_ENABLE => FAST_STRINGS,
        _ => in_state(state, index).map_or(0, Volatile::get),
    }
}

pub fn write(state: &VcpuState, index: u32, value: u64) {
    in_state(state, index).inspect(|msr| msr.set(value));
}

//! `msr_access`, `machine_ctrl`, and who counts as passthrough.

use crate::support::{devices::*, *};

const TSC: u32 = 0x10;
const APIC_BASE: u32 = 0x1b;
const PAT: u32 = 0x277;
const MTRR_DEF_TYPE: u32 = 0x2ff;
const VMX_BASIC: u32 = 0x480;
const X2APIC_ID: u32 = 0x802;
const EFER: u32 = 0xc000_0080;
const FS_BASE: u32 = 0xc000_0100;

/// What a read leaves in rsi, which was 0x55.
fn rsi_after_reading(index: u32) -> u64 {
    raw(number::PD_CTRL, 3, Sel(index.into()), [0x55]).rsi
}

fn write_back(index: u32) -> Result {
    write_msr(index, read_msr(index).unwrap())
}

pub fn machine() {
    execute!("wrfsbase rax", 0x123_4000, 0);
    say("read FS_BASE", read_msr(FS_BASE));
    say_hex("value", rsi_after_reading(FS_BASE));
    say("write FS_BASE", write_msr(FS_BASE, 0x567_8000));
    say_hex("rdfsbase", execute!("rdfsbase rax"));
    say("read TSC", read_msr(TSC));
    say_hex("value after a refusal", rsi_after_reading(TSC));
    say("write TSC", write_msr(TSC, 0));
    say("read APIC_BASE", read_msr(APIC_BASE));
    say("read EFER", read_msr(EFER));
    say("read an x2APIC register", read_msr(X2APIC_ID));
    say("read VMX_BASIC", read_msr(VMX_BASIC));
    say("read PAT", read_msr(PAT));
    say("write PAT", write_back(PAT));
    say("read MTRR_DEF_TYPE", read_msr(MTRR_DEF_TYPE));
    say("write MTRR_DEF_TYPE", write_back(MTRR_DEF_TYPE));
    say("suspend, type A too large", suspend(8, 0));

    Child::plain().run(|| {
        say("plain PD, read PAT", read_msr(PAT));
        say_hex("plain PD, rsi", rsi_after_reading(PAT));
        say("plain PD, read TSC", read_msr(TSC));
        say("plain PD, suspend", suspend(8, 0));
        say("plain PD, microcode", update_microcode(0, 0));
        say("plain PD, unknown machine_ctrl", raw(number::MACHINE_CTRL, 3, Sel(0), []));
        say("plain PD, irq_ctrl", unconfigure(vector(0)));
    });
    Child::passthrough().run(|| {
        say("passthrough PD, read PAT", read_msr(PAT));
        say("passthrough PD, suspend with a bad type", suspend(8, 0));
        say("passthrough PD, irq_ctrl", unconfigure(vector(0)));
        take_ports(0x80, 0).unwrap();
        say("passthrough PD cannot take ports", read_port(0x80));
    });
}

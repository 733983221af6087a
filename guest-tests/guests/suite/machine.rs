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

/// The values are those of a PC whose firmware has set the MTRRs up.
pub fn msr_values() {
    for (name, index) in [
        ("PAT", PAT),
        ("MTRRCAP", 0xfe),
        ("MTRR_DEF_TYPE", MTRR_DEF_TYPE),
        ("MTRR_PHYSBASE0", 0x200),
        ("MTRR_PHYSMASK0", 0x201),
        ("MTRR_PHYSMASK1", 0x203),
        ("MTRR_FIX64K_00000", 0x250),
        ("MTRR_FIX16K_80000", 0x258),
        ("MTRR_FIX16K_A0000", 0x259),
        ("MTRR_FIX4K_C0000", 0x268),
        ("MTRR_FIX4K_F8000", 0x26f),
        ("MISC_ENABLE", 0x1a0),
        ("STAR", 0xc000_0081),
        ("FMASK", 0xc000_0084),
    ] {
        say_hex(name, read_msr(index).unwrap());
    }
    say("LSTAR is in the upper half", read_msr(0xc000_0082).unwrap() >> 63 == 1);
}

/// Each range's first and last MSR.
pub fn msr_ranges() {
    let hidden =
        [0x3b, 0x174, 0x176, 0x480, 0x491, 0x600, 0x6e0, 0x800, 0x8ff, 0xc000_0101, 0xc000_0103];
    for index in hidden {
        mark(if read_msr(index) == Err(Error::BadParameter) { '-' } else { 'r' });
    }
    say_order("reads of hidden MSRs");
    for index in hidden.into_iter().chain([0x3a, 0x200, 0x26f]) {
        mark(if write_msr(index, 0) == Err(Error::BadParameter) { '-' } else { 'w' });
    }
    say_order("writes of hidden and read-only MSRs");
    let wide = raw(number::PD_CTRL, 3, Sel(1 << 32 | u64::from(PAT)), []);
    say("the index is cut to 32 bits", wide.status().map(|()| wide.rsi) == read_msr(PAT));
    say("write MISC_ENABLE", write_msr(0x1a0, 0));
    say_hex("read it back", read_msr(0x1a0).unwrap());
    say("a write keeps rsi", raw(number::PD_CTRL, 7, Sel(0x1a0), [1]).rsi == 1);
    say("suspend, type B too large", suspend(0, 8));
    say("microcode update", update_microcode(free_ram(0), 2048));
}

/// Without the passthrough right, even good arguments are refused.
pub fn irq_without_passthrough() {
    let (pin, hpet) = (ioapic_pin(20), view_physical(hip().hpet_base));
    let try_each = move |who| {
        println!("{who}");
        say("assign a pin", assign_pin(vector(0), pin, Trigger::RisingEdge));
        say("mask it", mask_pin(pin));
        say("assign an MSI", assign_msi(vector(0), hpet));
    };
    for (who, child) in [("plain PD", Child::plain()), ("passthrough PD", Child::passthrough())] {
        lend(child.pd, page(hpet, Rights::RW), hpet).unwrap();
        child.run(|| try_each(who));
    }
}

/// With no alarm set, the machine wakes at once.
pub fn suspend_to_ram() {
    const S3: u8 = 1;
    let semaphore = new_sm(3);
    say("suspend", suspend(S3, S3));
    say("a count from before", drain(semaphore));
}

//! MSRs and suspend.

use super::prelude::*;

const TSC: u32 = 0x10;
const MISC_ENABLE: u32 = 0x1a0;
const PAT: u32 = 0x277;
const FS_BASE: u32 = 0xc000_0100;

#[test]
fn a_plain_pd_cannot_touch_the_platform() {
    let mut machine = Machine::new();
    let pd = machine.pd();
    let (portal, _) = machine.server_in(pd.at, CPU0);
    machine.begin(call(portal));
    let unconfigure = configure_vector(Vector { cpu: CPU0, number: 0 }, EMPTY, EMPTY, 0);
    for call in [read_msr(PAT), write_msr(FS_BASE, 0), suspend(8), unconfigure] {
        assert_eq!(machine.refusal(call), "BAD_CAP: PD 2 is not a passthrough PD");
    }
}

#[test]
fn some_msrs_are_hidden_and_some_read_only() {
    let mut machine = Machine::new();
    assert_eq!(machine.refusal(read_msr(TSC)), "BAD_PAR: the kernel lets no one read MSR 0x10");
    assert_eq!(machine.must(read_msr(PAT)), Output::Value(0x0007_0406_0007_0406));
    assert_eq!(machine.make(write_msr(PAT, 0)), Err(Refusal::MsrNotWritable { index: PAT }));
}

#[test]
fn the_fs_base_is_the_callers_and_must_be_canonical() {
    let mut machine = Machine::new();
    machine.must(write_msr(FS_BASE, 0x7000));
    machine.make(write_msr(FS_BASE, 1 << 47)).unwrap_err();
    assert_eq!(machine.registers().fs_base, 0x7000);
}

#[test]
fn each_cpu_has_its_own_msrs() {
    let mut machine = Machine::new();
    machine.thread_on(CPU1, 1);
    machine.begin_on(CPU1, write_msr(MISC_ENABLE, 0));
    assert_eq!(machine.must(read_msr(MISC_ENABLE)), Output::Value(0x4_0001));
    machine.begin_on(CPU1, read_msr(MISC_ENABLE));
    assert_eq!(machine.completions().next().unwrap().result, Ok(Output::Value(0)));
}

#[test]
fn suspend_stops_all_cpus_and_returns_the_waking_vector() {
    let mut machine = Machine::new();
    assert_eq!(machine.make(suspend(8)), Err(Refusal::BadSleepType { sleep_type: 8 }));
    let (other, _) = machine.thread_on(CPU1, 1);
    machine.begin(suspend(1));
    assert_eq!(machine.effects.last(), Some(&Effect::Sleep { sleep_type: 1 }));
    assert_eq!([machine.next(CPU0), machine.next(CPU1)], [None, None]);
    machine.kernel.wake(0x9000);
    assert_eq!(machine.registers().rsi, 0x9000);
    assert_eq!(machine.next(CPU1).unwrap().ec, other.id);
}

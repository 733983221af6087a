//! Guests on KVM, in the places where hosts differ.

use core::sync::atomic::Ordering::Relaxed;

use crate::{show, vm::*};

fn run_long(vm: &Vm, code: Code, change: impl FnOnce(&Vm)) -> u64 {
    vm.run_with(code, |vm| {
        change(vm);
        vm.spin_first(code.bits);
    })
}

/// A vCPU's first long run may end before its VM is ready.
fn warm_up(vm: &Vm) {
    run_long(vm, code!(64, "hlt"), |_| {});
}

/// Those that KVM can keep from its filter: by a fast path, for its APIC, or by passing them through.
pub fn msrs(vmm_answers_cpuid: bool) {
    const TSC_DEADLINE: u32 = 1 << 24;
    const MSRS: [u64; 28] = [
        0x10,
        0x1b,
        0x3a,
        0x3b,
        0x48,
        0x49,
        0x10b,
        0x174,
        0x175,
        0x176,
        0x1a0,
        0x1d9,
        0x277,
        0x38f,
        0x3fc,
        0x660,
        0x6e0,
        0x808,
        0x80b,
        0x830,
        0x83f,
        0xda0,
        0xc000_0080,
        0xc000_0082,
        0xc000_0100,
        0xc000_0101,
        0xc000_0102,
        0xc000_0103,
    ];
    let vm = Vm::new();
    SHOWN_FEATURES.store(TSC_DEADLINE, Relaxed);
    if !vmm_answers_cpuid {
        vm.drop_portal(exit::CPUID);
    }
    warm_up(vm);
    for msr in MSRS {
        let [read, write] = [code!(64, "rdmsr"), code!(64, "wrmsr")]
            .map(|code| run_long(vm, code, |vm| vm.rcx.set(msr)));
        show!("msr", index = msr, read: read, write: write);
    }
}

/// VMX lets CR4 have a feature that CPUID lacks, and KVM does not.
pub fn hidden_feature() {
    const PCID: u32 = 1 << 17;
    HIDDEN_FEATURES.store(PCID, Relaxed);
    let with_pcid = |vm: &Vm| vm.cr4.update(|cr4| cr4 | u64::from(PCID));
    say("exit", run_long(Vm::new(), code!(64, "out 0x80, al"), with_pcid));
}

/// Memory next to the pages that some Intel hosts keep for themselves, and then in them.
pub fn firmware() {
    let vm = Vm::new();
    warm_up(vm);
    for (index, address) in (0..).zip([0xfffb_b000, 0xfffc_0000, 0xfffb_d000]) {
        at(spare(index)).set(index + 1);
        map_guest(SELF, address, page(spare(index), Rights::RWX)).unwrap();
        run_long(vm, code!(32, "mov ebx, [esi]; out 0x80, al"), |vm| vm.rsi.set(address));
        say("read", vm.rbx.get());
    }
}

/// The host's TSC may go back before a byte comes from COM1. No clock of the machine may follow it.
pub fn tsc() {
    const LINE_STATUS: u16 = 0x3fd;
    let vm = Vm::new();
    let in_guest = || {
        run_long(vm, code!(64, "rdtsc; out 0x80, al"), |_| {});
        vm.rdx.get() << 32 | vm.rax.get()
    };
    in_guest();
    let before = now();
    println!("waiting");
    while hedron_rt::port::read(LINE_STATUS) & 1 == 0 {
        sleep_ms(5);
    }
    let (after, guest) = (now(), in_guest());
    show!("goes on", thread: before < after, guest: after < guest && guest < now());
    let deadline = in_ms(20);
    sleep_until(deadline);
    show!("deadline", is_reached: now() >= deadline);
}

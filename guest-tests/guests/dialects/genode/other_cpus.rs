//! Calls across CPUs, and migration. It needs two CPUs.

use core::arch::{asm, x86_64::__cpuid};

use hedron_rt::event;

use super::{idle_sc, time};
use crate::prelude::*;

const CROSS_CPU: u64 = 0x10;

fn own_cpu() -> u64 {
    (__cpuid(1).ebx >> 24).into()
}

fn call_for_word(portal: Sel) -> u64 {
    reply_with_nothing(root_utcb());
    call(portal).status().unwrap();
    root_utcb().field(Utcb::MTD).get()
}

extern "C" fn tell_cpu(utcb: Utcb) {
    utcb.field(Utcb::MTD).set(own_cpu());
    utcb.field(Utcb::COUNTS).set(1);
}

pub fn other_cpus() {
    static HOME: Shared = Shared::new();
    extern "C" fn call_home(utcb: Utcb) {
        reply_with_nothing(utcb);
        call(HOME.selector()).status().unwrap();
        utcb.field(Utcb::MTD).update(|home| 10 * own_cpu() + home);
    }
    extern "C" fn die(_: Utcb) {
        // SAFETY: No portal on its CPU takes the exception.
        unsafe { asm!("ud2") };
    }
    let remote = Ec::on_cpu(1);
    let portal = remote.portal(tell_cpu);
    say("a handler on cpu 1 runs on", call_for_word(portal));
    HOME.hold(Ec::local().portal(tell_cpu));
    say("there and back", call_for_word(remote.portal(call_home)));
    let weak = new_selector();
    delegate(Crd::objects(portal, 0, Rights(0x1f & !CROSS_CPU)), Crd::object(weak));
    say("without the right", call(weak));
    say("a handler that dies", call(Ec::on_cpu(1).portal(die)).rdi & 0xff);
    say("the vcpu state of an ec there", sys(EC_CTRL, 6, remote.selector, &[]));
    say("time of no such calls", time(sys(SC_CTRL, 1, idle_sc(0), &[])) < 20_000_000);
    migration(remote);
}

fn migration(remote: Ec) {
    /// The EC, a portal and the SC.
    const THREAD: Sel = Sel(0x900);
    const COPY: Sel = Sel(0x1c);
    static SEEN: Shared = Shared::new();
    fn migrate(cpu: u64, copy: Crd) -> Output {
        sys(EC_CTRL, 4, THREAD, &[cpu, copy.0])
    }
    extern "C" fn on_breakpoint(utcb: Utcb) {
        say("migrate to an offline cpu", migrate(2, Crd::object(COPY)));
        say("with a portal on another cpu", migrate(0, Crd::object(COPY)));
        say("with a range of two", migrate(1, Crd::objects(COPY, 1, Rights::ALL)));
        say("migrate", migrate(1, Crd::objects(COPY, 0, Rights(1))));
        reply_with_nothing(utcb);
    }
    Ec::local().portal_at(Sel(event::BREAKPOINT), 0, on_breakpoint);
    remote.portal_at(THREAD + 1, 0, reply_with_nothing);
    say("migrate outside a handler", migrate(1, Crd::object(COPY)));
    let thread = Ec::at(THREAD, SELF, true, 0, Sel(0));
    thread.start_on(THREAD + 2, 2, 1_000_000, || {
        let (before, kept): (_, u64);
        before = own_cpu();
        // SAFETY: The handler changes nothing.
        unsafe {
            asm!("movq xmm0, {0}", "int3", "movq {0}, xmm0", inout(reg) 7u64 => kept, out("xmm0") _)
        };
        SEEN.set(100 * kept + 10 * before + own_cpu());
    });
    eventually(|| SEEN.get() != 0);
    say("its xmm0, and its cpu before and after", SEEN.get());
    say("its copy of the new ec", lookup(Crd::object(COPY)).rights());
}

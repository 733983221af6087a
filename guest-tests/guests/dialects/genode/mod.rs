//! What only Genode's kernel has.

mod other_cpus;
mod quota;

use core::arch::asm;

use hedron_rt::event;
pub use other_cpus::other_cpus;
pub use quota::quota;

use crate::prelude::*;

const SUSPEND: Sel = Sel(35);
const MSRS: Sel = Sel(36);
const KEEP_COPIES: u64 = 4;
const FPU: u64 = 1 << 31;
const XMM0: u64 = 0x258 + 160;

pub fn extensions() {
    privileges();
    delegation();
    keeping_copies();
    recall_with_state();
    fpu_in_the_utcb();
    destroyed_sc();
    times();
}

fn privileges() {
    say("suspend without the semaphore", sys(PD_CTRL, 2, MSRS, &[1, 1]));

    say("msrs without the semaphore", sys(EC_CTRL, 8, SUSPEND, &[]));
    let utcb = root_utcb();
    [(Utcb::COUNTS, 1), (Utcb::MTD, 0x10)]
        .into_iter()
        .for_each(|(at, value)| utcb.field(at).set(value));
    say("read the tsc", sys(EC_CTRL, 8, MSRS, &[]));
    say("accesses that succeeded", utcb.field(Utcb::COUNTS).get());
    say("ec_ctrl 9", sys(EC_CTRL, 9, Sel::ROOT_EC, &[]));
    for operation in [6, 7] {
        say("vcpu state of no ec", sys(EC_CTRL, operation, SELF, &[]));
    }
    say("set the vcpu state of a thread", sys(EC_CTRL, 7, Sel::ROOT_EC, &[]));
    say("a portal above user space", try_create(CREATE_PT, 0, &[EMPTY.0, 0, 0, user_end()]));
    say("a portal's rights", lookup(Crd::object(Ec::local().portal(reply_with_nothing))).rights());
}

fn delegation() {
    say("delegate to no pd", sys(PD_CTRL, 1, SELF, &[0, EMPTY.0]));
    say("delegate from no pd", sys(PD_CTRL, 1, EMPTY, &[0, SELF.0]));
    let (ec, copy) = (Ec::local(), new_address());
    ec.utcb.field(Utcb::THREAD_WORD).set(0x77);
    delegate(page(ec.utcb.0, Rights::RW), page(copy, Rights::ALL));
    say_hex("a utcb through its copy", Utcb(copy).field(Utcb::THREAD_WORD).get());
}

fn keeping_copies() {
    let [first, middle, last] = [new_sm(0), new_selector(), new_selector()].map(Crd::object);
    let say_held = |name| {
        [first, middle, last]
            .into_iter()
            .for_each(|it| mark(if lookup(it) == Crd::NULL { '-' } else { 's' }));
        say_order(name);
    };
    delegate(first, middle);
    delegate(middle, last);
    sys(REVOKE, KEEP_COPIES, Sel(0), &[middle.0]);
    say_held("after dropping the middle of three");
    sys(REVOKE, KEEP_COPIES, Sel(0), &[last.0]);
    say_held("after dropping the copies of the last");
    revoke(first, false);
    say_held("after revoking those of the first");
}

fn recall_with_state() {
    static GATE: Shared = Shared::new();
    extern "C" fn on_recall(utcb: Utcb) {
        mark('r');
        reply_with_nothing(utcb);
    }
    Ec::local().portal_at(Sel(event::RECALL), 0, on_recall);
    GATE.hold(new_sm(0));
    let waiter = spawn(2, || {
        sys(SM_CTRL, 1, GATE.selector(), &[0, 0, 0xa, 8]);
        mark('w');
    });
    say("recall of no ec", sys(EC_CTRL, 0, EMPTY, &[1]));
    say("recall with state", sys(EC_CTRL, 0, waiter.selector, &[1]));
    let fields = [Utcb::COUNTS, Utcb::MTD, Utcb::RAX, Utcb::R8, Utcb::QUALIFICATION];
    let fields = fields.map(|offset| root_utcb().field(offset).get());
    say("counts, mtd, rax, r8, in an exception", format_args!("{fields:x?}"));
    up(GATE.selector());
    say_order("then");
}

fn fpu_in_the_utcb() {
    extern "C" fn on_breakpoint(utcb: Utcb) {
        word(utcb.0 + XMM0).update(|value| value + 1);
        reply_with_nothing(utcb);
    }
    Ec::local().portal_at(Sel(event::BREAKPOINT), FPU, on_breakpoint);
    let value: u64;
    // SAFETY: The handler changes only xmm0.
    unsafe {
        asm!("movq xmm0, {0}", "int3", "movq {0}, xmm0", inout(reg) 0x41u64 => value, out("xmm0") _)
    };
    say_hex("xmm0 after its handler has added 1", value);
}

fn destroyed_sc() {
    static SC: Shared = Shared::new();
    SC.hold(Sel(new_selector().0 + 2));
    spawn(2, || {
        mark('a');
        revoke(Crd::object(SC.selector()), true);
        mark('b');
    });
    say_order("a thread revokes its sc");
}

fn time(output: Output) -> u64 {
    output.status().map_or(u64::MAX, |()| output.rdx)
}

fn times() {
    let spinner = spawn(2, || spin_ms(20));
    let (sc, idle) = (Sel(spinner.selector.0 + 1), idle_sc(0));
    let is_about_that = |time: u64| (20_000..20_000_000).contains(&time);
    say("time of no ec", sys(EC_CTRL, 5, SELF, &[]));
    say("time of no sc", sys(SC_CTRL, 3, SELF, &[]));
    say("the ec has spun", is_about_that(time(sys(EC_CTRL, 5, spinner.selector, &[]))));
    for form in 0..4 {
        mark_digit(is_about_that(time(sys(SC_CTRL, form, sc, &[spinner.selector.0]))).into());
    }
    say_order("so has its sc, in each form");
    say("time of calls from other cpus", time(sys(SC_CTRL, 1, idle, &[])));
}

fn idle_sc(cpu: u64) -> Sel {
    let sc = new_selector();
    take(Crd::object(Sel(cpu)), Crd::object(sc));
    sc
}

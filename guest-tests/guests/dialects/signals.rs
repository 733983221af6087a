//! Semaphores that are bound to another.

use crate::prelude::*;

pub fn new_signal(bound_to: Sel, label: u64) -> Result<Sel> {
    try_create(CREATE_SM, 0, &[SELF.0, label, bound_to.0])
}

pub fn say_down(name: &str, output: Output) {
    say(name, format_args!("status {}, label {:#x}, ups {}", output.rdi, output.rsi, output.rdx));
}

pub fn signals() {
    static TARGET: Shared = Shared::new();
    let unbound = new_signal(EMPTY, 0);
    say("create_sm with an empty selector in rax", unbound);
    say("revoke with an empty semaphore", sys(REVOKE, 0, EMPTY, &[]));
    if unbound.is_ok() {
        return;
    }
    let target = TARGET.hold(new_sm(0));
    let [a, b] = [0xa, 0xb].map(|label| new_signal(target, label).unwrap());
    say("signal of a signal", new_signal(a, 1));
    say("down on a signal", down(a));
    for sm in [b, a, b, target, b] {
        up(sm);
    }
    for name in ["first down", "second down", "third down"] {
        say_down(name, down(target));
    }
    spawn(2, || say_down("a waiter", down(TARGET.selector())));
    up(a);

    static DONE: Shared = Shared::new();
    static RECLAIMED: Shared = Shared::new();
    spawn(2, || {
        down(RECLAIMED.hold(new_sm(0)));
        DONE.set(1);
    });
    sys(REVOKE, 1, RECLAIMED.selector(), &[Crd::object(new_sm(0)).0]);
    // The real kernel reclaims only if it gets to idle or is entered.
    let nap = new_sm(0);
    let reclaimed = eventually(|| {
        sys(SM_CTRL, 1, nap, &[0, 1]);
        DONE.get() == 1
    });
    say("revoke ups its semaphore", reclaimed);
}

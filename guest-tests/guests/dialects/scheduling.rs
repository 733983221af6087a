//! Timeouts, time slices and the calls that give up the CPU.

use crate::prelude::*;

const PAST: [u64; 2] = [0, 1];

pub fn deadlines() {
    static SM: Shared = Shared::new();
    static RETURNED: Shared = Shared::new();
    say("up with a deadline", sys(SM_CTRL, 0, new_sm(0), &PAST));
    say("deadline and no semaphore", sys(SM_CTRL, 1, EMPTY, &PAST));
    SM.hold(new_sm(0));
    spawn(2, || {
        say("down with a deadline, then an up", sys(SM_CTRL, 1, SM.selector(), &PAST));
        RETURNED.set(1);
    });
    within_ms(50, || RETURNED.get() == 1);
    up(SM.selector());
}

/// Runs `body` above the threads that it makes, and those above the roottask.
fn from_above(name: &str, body: fn()) {
    spawn(3, body);
    say_order(name);
}

fn give_way<const OPERATION: u64>() {
    spawn(2, || {
        mark('a');
        sys(EC_CTRL, OPERATION, EMPTY, &[]);
        mark('A');
    });
    spawn(2, || mark('b'));
}

pub fn order() {
    from_above("order with ec_ctrl 1", give_way::<1>);
    from_above("order with ec_ctrl 3", give_way::<3>);
    from_above("order after a preemption", || {
        spawn(2, || {
            mark('a');
            spawn(3, || mark('h'));
            mark('A');
        });
        spawn(2, || mark('b'));
    });
    from_above("order with a short quantum", || {
        static OTHER_RAN: Shared = Shared::new();
        Ec::with(true, Sel(0)).start(2, 1000, || {
            let other_ran = || OTHER_RAN.get() == 1;
            if version() > 12000 {
                within_ms(50, other_ran)
            } else {
                eventually(other_ran)
            };
            mark('a');
        });
        spawn(2, || {
            mark('b');
            OTHER_RAN.set(1);
        });
    });
    if matches!(version(), 2000 | GENODE) {
        from_above("order with help", help);
    }
}

fn help() {
    let help = |ec: Ec, word| sys(EC_CTRL, 2, ec.selector, &[word]);
    say("help a blocked ec", help(Ec::local(), 0));
    let helped = spawn(2, || {
        mark('h');
        // Back to the helper, whose SC this still is.
        sys(EC_CTRL, 3, EMPTY, &[]);
        mark('H');
    });
    helped.utcb.field(Utcb::THREAD_WORD).set(7);
    say("help with the wrong word", help(helped, 8));
    mark('<');
    mark_status(help(helped, 7).status());
    mark('>');
}

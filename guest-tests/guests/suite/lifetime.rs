//! What becomes of an object when its first capability goes. Some effects take seconds.

use crate::support::*;

pub fn lifetime() {
    let portal = new_selector();
    Local::here()
        .portal_at(portal, Mtd::NONE, move |_| destroy(portal).map(|()| mark('s')).unwrap());
    say("portal revoked during the call", call(portal));
    say_order("its handler");
    say("next call", call(portal));

    let server = Local::here();
    let portal = server.portal(|_| mark('s'));
    say("revoke a local EC", destroy(server.ec));
    say("call through its portal", call(portal));
    say_order("its handler");
    say("its UTCB", load(server.utcb.address()));

    let (semaphore, woke_with) = (new_sm(0), shared(None));
    spawn(2, move || woke_with.set(Some(down(semaphore))));
    say("revoke a semaphore that has a waiter", destroy(semaphore));
    say("revoke a mapped KP", destroy(new_kp_at(WINDOW)));
    say("the waiter wakes in the end", eventually(|| woke_with.get().is_some()));
    say("with status", woke_with.get().unwrap());
    say("the KP is unmapped in the end", eventually(|| !is_readable(WINDOW)));
}

pub fn lifetime_of_threads() {
    let (gate, own_sc) = (new_sm(0), shared(EMPTY));
    let thread = Thread::new(SELF, 0, move || {
        destroy(own_sc.get()).unwrap();
        mark('a');
        down(gate).unwrap();
    });
    own_sc.set(thread.sc);
    thread.start(2, 1_000_000);
    say_order("a thread that destroys its own SC");

    let gate = new_sm(0);
    let thread = spawn(2, move || mark_status(down(gate)));
    say("revoke a blocked thread's EC", destroy(thread.ec));
    up(gate).unwrap();
    say_order("it runs on");

    let portal = crate::ipc::marking_server(move || down(gate));
    let client = spawn(2, move || call(portal).unwrap());
    destroy(client.sc).unwrap();
    up(gate).unwrap();
    say_order("a handler that was blocked when its caller's SC was destroyed");

    let (semaphore, woke_with) = (new_sm(0), shared(None));
    spawn(2, move || woke_with.set(Some(down_until(semaphore, in_ms(60_000)))));
    destroy(semaphore).unwrap();
    assert!(eventually(|| woke_with.get().is_some()));
    say("a waiter with a deadline, once its semaphore is gone", woke_with.get().unwrap());

    let child = Child::plain();
    let (alive, holds) = (shared(false), shared(Crd::NULL));
    let portal = child.local.portal(|_| {
        alive.set(true);
        holds.set(look_up(PARK));
    });
    destroy(child.pd).unwrap();
    say("call into a destroyed PD", call(portal));
    say("its code and memory are there", alive.get());
    say("what it still holds", holds.get());
}

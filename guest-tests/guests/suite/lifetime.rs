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

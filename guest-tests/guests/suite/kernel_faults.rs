//! Where real Hedron crashes or breaks isolation, and hedrun does not follow it.

use crate::{events::watch_events, support::*};

pub fn ports_outside_the_window() {
    let child = Child::plain();
    let result = pass(SELF, child.pd, console::PORTS, Crd::ports(0x80, 0));
    say("result", result.unwrap().crd);
    child.run(|| say("the port of the window", read_port(0x80)));
}

pub fn recall_of_a_new_local_ec() {
    let server = Local::here();
    let portal = server.portal(|_| mark('s'));
    watch_events();
    recall(server.ec).unwrap();
    say("call", call(portal));
    say_order("recall and handler");
}

pub fn past_the_limits() {
    say("a kernel page at the end of user space", map_kp(new_kp(), SELF, USER_END));
    let semaphore = new_sm(3);
    say("create at a selector that wraps", create_sm(semaphore + hip().selectors.into(), SELF, 0));
    say("count of the semaphore that it wraps to", drain(semaphore));
}

pub fn unaligned_ports() {
    events(0);
    say("result", take_ports(0x83, 2).unwrap().crd);
    say("the port after the block", read_port(0x84));
}

pub fn last_port() {
    events(0);
    take_ports(0xffff, 0).unwrap();
    say("a read of it", read_port(0xffff));
    say("a read across its end", attempt!("in ax, dx", 0, 0xffff));
}

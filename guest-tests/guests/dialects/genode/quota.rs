//! Quota, and the portal that hears when it has run out.

use hedron_rt::Qpd;

use crate::prelude::*;

const TRANSFER: u8 = 15;

/// The limit and what is used.
fn read(pd: Sel) -> (u64, u64) {
    let output = sys(TRANSFER, 2, pd, &[]);
    (output.rsi, output.rdx)
}

fn transfer_quota(from: Sel, to: Sel, pages: u64) -> Output {
    sys(TRANSFER, 0, from, &[to.0, pages])
}

fn new_pd(parent: Sel, reserved: u64, limit: u64) -> Result<Sel> {
    try_create(CREATE_PD, 0, &[parent.0, 0, limit << 32 | reserved])
}

pub fn quota() {
    let (limit, used) = read(SELF);
    say("the root has 30 to 36 MiB to spare", (30 << 8..36 << 8).contains(&(limit - used)));

    say("read of no pd", sys(TRANSFER, 2, EMPTY, &[]));
    say("transfer to no pd", transfer_quota(SELF, EMPTY, 1));
    say("a reserve above the limit", new_pd(SELF, 2, 1));
    say("more than the parent has", new_pd(SELF, 0, limit));
    let pd = new_pd(SELF, 50, 100).unwrap();
    say("the root has given", limit - read(SELF).0);
    say("the new limit", read(pd).0);
    say("giving back 40", transfer_quota(pd, SELF, 40));
    say("and 20 of the reserve", transfer_quota(pd, SELF, 20));
    say("the root gives all", transfer_quota(SELF, pd, read(SELF).0 - read(SELF).1 - 200));

    let poor = new_pd(SELF, 0, 0).unwrap();
    let (local, global) = (Ec::local().selector, spawn(2, || {}).selector);
    say("without quota, a pd", new_pd(poor, 0, 0));
    say("an ec", try_create(CREATE_EC, 0, &[poor.0, new_address()]));
    say("an sc", try_create(CREATE_SC, 0, &[poor.0, global.0, Qpd::new(1, 1000).0]));
    say("a portal", try_create(CREATE_PT, 0, &[poor.0, local.0]));
    say("a semaphore", try_create(CREATE_SM, 0, &[poor.0]));
    let memory = page(new_pages(), Rights::RW);
    say("a page", give(SELF, poor, Item::delegate(memory), memory));
    out_of_memory();
}

static CHILD: Shared = Shared::new();
static ASKED: Shared = Shared::new();

extern "C" fn on_out_of_memory(_: Utcb, source: u64, reason: u64) {
    let from = if source == u64::MAX { "without" } else { "with" };
    if ASKED.get() == 0 {
        say("out of memory", format_args!("reason {reason}, from an ec {from} such a portal"));
    }
    ASKED.set(1);
    transfer_quota(SELF, CHILD.selector(), 2).status().unwrap();
}

/// Of a page that needs tables of its own.
fn far_page() -> Crd {
    static COUNT: Shared = Shared::new();
    COUNT.set(COUNT.get() + 1);
    page(COUNT.get() << 39, Rights::ALL)
}

fn out_of_memory() {
    static SOURCE: Shared = Shared::new();
    static PORTAL: Shared = Shared::new();
    extern "C" fn reply_with_page(utcb: Utcb) {
        utcb.send(Item::delegate(page(SOURCE.get(), Rights::RW)));
    }
    extern "C" fn ask_for_page(utcb: Utcb) {
        reply_with_nothing(utcb);
        SOURCE.set(call(PORTAL.selector()).rdi & 0xff);
    }
    extern "C" fn look_up(utcb: Utcb) {
        SOURCE.set(sys(PD_CTRL, 0, Sel(0), &[]).rdi);
        reply_with_nothing(utcb);
    }

    let child = CHILD.hold(new_pd(SELF, 0, 200).unwrap());
    PORTAL.hold(Ec::local().portal(reply_with_page));
    for range in [Crd::memory(0x40_0000, 10, Rights::RWX), Crd::object(PORTAL.selector())] {
        give(SELF, child, Item::delegate(range), range).status().unwrap();
    }
    let without_portal = Ec::in_pd(child, false, Sel(0));
    let pager = Ec::local();
    pager.portal_with_arguments(Sel(new_selector().0 + 2), on_out_of_memory);
    let served = Ec::in_pd(child, false, Sel(0));
    new_selector();

    let portals = [reply_with_nothing, ask_for_page, look_up].map(|handler| served.portal(handler));
    let [unserved_look_up, unserved_receive] =
        [look_up, reply_with_nothing].map(|it| without_portal.portal(it));
    let setter = served.portal(set_window);
    let other_setter = without_portal.portal(set_window);
    let source = new_pages();
    let attempt = |name, portal, setter, spare, sends: bool| {
        root_utcb().field(Utcb::MTD).set(far_page().0);
        root_utcb().field(Utcb::COUNTS).set(1);
        call(setter).status().unwrap();
        let (limit, used) = read(child);
        transfer_quota(SELF, child, 10).status().unwrap();
        transfer_quota(child, SELF, limit + 10 - used - spare).status().unwrap();
        ASKED.set(0);
        SOURCE.set(source);
        match sends {
            true => root_utcb().send(Item::delegate(page(source, Rights::RW))),
            false => reply_with_nothing(root_utcb()),
        }
        let status = call(portal).rdi & 0xff;
        let inner = if SOURCE.get() == source { 0 } else { SOURCE.get() };
        say(name, format_args!("status {status}, within {inner}, asked {}", ASKED.get()));
    };
    attempt("a page in a call", portals[0], setter, 1, true);
    attempt("a page in a reply", portals[1], setter, 1, false);
    attempt("a lookup", portals[2], setter, 1, false);
    attempt("a lookup without the portal", unserved_look_up, other_setter, 1, false);
    attempt("a page in a call without it", unserved_receive, other_setter, 1, true);
}

extern "C" fn set_window(utcb: Utcb) {
    utcb.field(Utcb::WINDOWS[1]).set(utcb.field(Utcb::MTD).get());
    reply_with_nothing(utcb);
}

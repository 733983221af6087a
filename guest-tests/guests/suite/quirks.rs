//! Where the real kernel contradicts its written interface, or does what that never mentions.

use crate::{
    create::PLAIN_EC,
    support::{devices::*, *},
};

pub fn quirks() {
    let portal = Local::here().portal(|_| {});
    say("call without the call right", call(copy_with(portal, Rights::PT_CTRL)));
    let pages = new_pages(&[0xa0, 0xa1]);
    say("delegate to the last, unusable page", lend(SELF, page(pages, Rights::R), USER_END));
    say("read it", load(USER_END));
    lend(SELF, Crd::memory(pages + PAGE_SIZE, 1, Rights::R), slot(1)).unwrap();
    say("unaligned bases are rounded down", load(WINDOW));
    alias(pages, Rights::W, WINDOW);
    say("a write-only page can be read", load(WINDOW));
    alias(pages, Rights::RW, WINDOW);
    revoke(page(WINDOW, Rights::W), Revoke::Descendants).unwrap();
    say("revoking w without the self flag removes our page", load(WINDOW));
    say("lookup of mapped memory", lookup(page(pages, Rights::NONE)));

    let sm = new_sm(0);
    say("selectors wrap at sel_num", up(sm + hip().selectors.into()));
    say("count", drain(sm));
    let deadline = in_ms(20).max(1 << 32);
    say("down with the whole deadline in ARG3", raw(number::SM_CTRL, 1, sm, [0, deadline]));
    say("it waited for all 64 bits", now() >= deadline);
    alias(pages, Rights::R, WINDOW);
    say("create_ec on a used selector", create_ec(sm, EcConfig { utcb: WINDOW, ..PLAIN_EC }));
    sleep_ms(1);
    say("the page at its UTCB address is gone all the same", load(WINDOW));
    let (spare, translation) = (new_selector(), Item::new(Crd::object(sm), Transfer::TRANSLATE));
    say("delegate flags with type 0", delegate(SELF, SELF, translation, Crd::object(spare)));
    say("nothing was delegated", rights_of(spare));
    take(Crd::object(Sel(0)), Crd::object(spare)).unwrap();
    say("hypervisor selector 0 is an SC (idle time of CPU 0)", consumed_time(spare));
    say(
        "configure_vector with two wrong types",
        configure_vector(vector(0), SELF, Sel::ROOT_EC, 0),
    );
    let down_only = configure_vector(vector(0), copy_with(sm, Rights::SM_DOWN), new_kp(), 0);
    say("configure_vector with an SM that lacks the up right", down_only);
    spawn(2, || {
        mark('a');
        raw(number::REPLY, 0, Sel(0), []);
        mark('b');
    });
    say_order("reply in a global EC never returns");

    let (child, root_pd, port) = (Child::plain(), Sel(0x200), Crd::ports(0x80, 0));
    give(child.pd, SELF, Rights::ALL, root_pd).unwrap();
    child.run(|| {
        delegate(root_pd, SELF, Item::delegate(port).with(Transfer::HYPERVISOR), port).unwrap();
        say("the hypervisor flag follows the source PD, not the caller", read_port(0x80));
    });
}

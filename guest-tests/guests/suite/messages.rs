//! The limits of a message, and replies that name a semaphore.

use crate::{create::PLAIN_EC, ipc::*, support::*};

pub fn message_limits() {
    let (utcb, server, counts) = (root_utcb(), Local::here(), shared(0));
    let echo = server.portal(|utcb| counts.set(utcb.counts.get()));
    utcb.thread_local.set(0x71);
    utcb.words[507].set(0x507);
    utcb.counts.set(0xabcd_0000_ffff);
    say("65535 words", call(echo));
    say_hex("count word that arrives", counts.get());
    say_hex("count word that comes back", utcb.counts.get());
    say_hex("last word that arrives", server.utcb.words[507].get());
    say_hex("the handler's thread-local word", server.utcb.thread_local.get());

    let (semaphore, window) = (new_sm(0), new_selectors(8));
    server.utcb.delegate_window.set(Crd::objects(window, 8, Rights::ALL));
    for index in 0..Utcb::MAX_ITEMS {
        let hotspot = Transfer::hotspot(index as u64);
        utcb.set_item(index, Item::delegate(Crd::object(semaphore)).with(hotspot));
    }
    utcb.set_counts(0, 0xffff);
    say("65535 typed items", call(receiver(server).0));
    say(
        "capabilities that arrive",
        (0..256).filter(|at| look_up(window + *at) != Crd::NULL).count(),
    );

    let window = new_selectors(1);
    server.utcb.delegate_window.set(Crd::objects(window, 1, Rights::ALL));
    let (portal, got) = receiver(server);
    utcb.set_item(0, Item::delegate(Crd::object(semaphore)).with(Transfer::hotspot(1)));
    utcb.set_counts(508, 1);
    call(portal).unwrap();
    say(
        "where words and an item overlap, the result wins",
        got().items[0].crd.base() == window.0 + 1,
    );

    #[unsafe(naked)]
    extern "C" fn just_reply() -> ! {
        core::arch::naked_asm!("mov edi, 1", "syscall")
    }
    let (blind, portal) = (new_selector(), new_selector());
    create_ec(blind, PLAIN_EC).unwrap();
    create_pt(portal, SELF, blind, Mtd::NONE, just_reply as *const () as u64).unwrap();
    utcb.set_message(&[1, 2, 3], &[]);
    say("a handler without UTCB or stack", call(portal));
    say("words that it sends back", utcb.word_count());
}

/// A portal whose first reply names `selector`. It marks its first word, and replies with a 9.
fn retrying(selector: Sel) -> Sel {
    let first = shared(true);
    Local::here().portal_replying_with(new_selector(), Mtd::NONE, move |utcb| {
        mark_digit(utcb.words[0].get());
        utcb.set_message(&[9], &[]);
        let reply = if first.get() { selector } else { Sel(0) };
        first.set(false);
        reply
    })
}

fn call_with_1(portal: Sel) {
    root_utcb().set_message(&[1], &[]);
    call(portal).unwrap();
    mark_digit(root_utcb().words[0].get());
}

pub fn reply_with_semaphore() {
    let semaphore = new_sm(2);
    call_with_1(retrying(semaphore));
    say_order("words seen by the handler, then by the caller");
    say("count left", drain(semaphore));
    up(semaphore).unwrap();
    call_with_1(retrying(copy_with(semaphore, Rights::SM_UP)));
    say_order("without the down right");
    say("count left", drain(semaphore));
    call_with_1(retrying(Sel::ROOT_EC));
    say_order("a selector that holds no semaphore");

    let portal = retrying(semaphore);
    spawn_caller(2, 'A', portal);
    say_order("a count of 0");
    call_with_1(portal);
    say_order("the handler is free meanwhile");
    up(semaphore).unwrap();
    say_order("after an up");

    typed_items();
    after_an_event();
}

fn typed_items() {
    let (semaphore, window, first) = (new_sm(1), new_selector(), shared(true));
    let memory = Item::delegate(page(new_pages(&[0xa0]), Rights::R));
    let items = [
        Item::delegate(Crd::object(semaphore)),
        memory.with(Transfer::hotspot(WINDOW / PAGE_SIZE)),
    ];
    let portal = Local::here().portal_replying_with(new_selector(), Mtd::NONE, move |utcb| {
        let (reply, items) = if first.get() { (semaphore, &items[..]) } else { (Sel(0), &[][..]) };
        first.set(false);
        utcb.set_message(&[], items);
        reply
    });
    root_utcb().delegate_window.set(Crd::object(window));
    send(portal, &[]);
    say("an object sent with such a reply", look_up(window));
    say("memory sent with it, outside the caller's window", load(WINDOW));
}

fn after_an_event() {
    let (semaphore, base) = (new_sm(0), new_selectors(5));
    Local::here().portal_replying_with(base + event::BREAKPOINT, Mtd::THREAD, move |utcb| {
        mark('e');
        utcb.state().rax.set(5);
        semaphore
    });
    spawn_caller(2, 'A', Local::new(SELF, 0, base).portal(|_| mark_digit(execute!("int3"))));
    say_order("the reply to an event");
    up(semaphore).unwrap();
    say_order("after an up");
}

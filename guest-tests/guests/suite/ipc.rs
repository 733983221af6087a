//! Calls and replies: words, typed items, and handlers that are busy or dead.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::support::*;

/// The start of the latest message that a [`receiver`] got.
#[derive(Clone, Copy)]
pub struct Received {
    pub word_count: u16,
    pub item_count: u16,
    pub words: [u64; 3],
    pub items: [Item; 2],
}

/// A portal that keeps what it gets and replies with nothing.
pub fn receiver(server: Local) -> (Sel, impl Fn() -> Received) {
    let latest = shared(None);
    let portal = server.portal(|utcb| {
        latest.set(Some(Received {
            word_count: utcb.word_count(),
            item_count: utcb.item_count(),
            words: [0, 1, 2].map(|index| utcb.words[index].get()),
            items: [0, 1].map(|index| utcb.item(index)),
        }));
        utcb.set_counts(0, 0);
    });
    (portal, || latest.get().unwrap())
}

pub fn send(portal: Sel, items: &[Item]) {
    root_utcb().set_message(&[], items);
    call(portal).unwrap();
}

pub fn ipc() {
    entry_convention();
    let child = Child::plain();
    words(child);
    typed_items(child);
}

fn entry_convention() {
    static SEEN: [AtomicU64; 4] = [const { AtomicU64::new(0) }; 4];
    #[unsafe(naked)]
    extern "C" fn entry() -> ! {
        core::arch::naked_asm!(
            "mov [rip + {0}], rdi; mov [rip + {0} + 8], rsp; mov [rip + {0} + 16], rbx",
            "pushfq; pop qword ptr [rip + {0} + 24]",
            "inc rbx; sub rsp, 16; mov edi, 1; syscall",
            sym SEEN,
        )
    }
    let [rdi, rsp, rbx, rflags] = SEEN.each_ref().map(|seen| || seen.load(Relaxed));
    let (server, portal) = (Local::here(), new_selector());
    create_pt(portal, SELF, server.ec, Mtd::NONE, entry as *const () as u64).unwrap();
    say("first call", call(portal));
    say_hex("default portal id", rdi());
    say("first entry uses the stack from create_ec", rsp() == server.stack);
    say_hex("first entry rbx", rbx());
    say_hex("entry rflags", rflags());
    say("pt_ctrl", set_portal_id(portal, 0xfedc_ba98_7654_3210));
    say("non-blocking call to an idle EC", try_call(portal));
    say_hex("portal id after pt_ctrl", rdi());
    say("second entry, bytes that rsp moved down", server.stack - rsp());
    say_hex("second entry rbx", rbx());
    say("pt_ctrl without the ct right", set_portal_id(copy_with(portal, Rights::PT_CALL), 0));
}

fn words(child: Child) {
    let (utcb, server) = (root_utcb(), Local::new(child.pd, 0, events(0)));
    let (portal, got) = receiver(server);
    (100..).zip(&utcb.words).for_each(|(value, word)| word.set(value));
    utcb.set_counts(2, 0);
    call(portal).unwrap();
    say("words received", got().word_count);
    say("word 1", got().words[1]);
    say("word 2, not sent", got().words[2]);
    say("words in an empty reply", utcb.word_count());
    say("our word 0 after an empty reply", utcb.words[0].get());
    utcb.set_counts(508, 0);
    let add_one = |utcb: &Utcb| utcb.words.iter().for_each(|word| word.update(|value| value + 1));
    call(server.portal(add_one)).unwrap();
    say("words in a full reply", utcb.word_count());
    say("last word", utcb.words[507].get());
}

fn typed_items(child: Child) {
    let server = Local::new(child.pd, 0, events(0));
    let (portal, got) = receiver(server);
    let open = |window| child.run(|| server.utcb.delegate_window.set(window));
    let item = |range, hotspot| Item::delegate(range).with(Transfer::hotspot(hotspot));
    let (semaphores, up_down) = (new_selectors(2), Rights::SM_UP | Rights::SM_DOWN);
    (0..4).for_each(|index| create_sm(semaphores + index, SELF, index + 1).unwrap());
    let third = Crd::objects(semaphores + 2, 0, up_down);

    send(portal, &[item(Crd::object(semaphores), 0)]);
    say("items received with no window", got().item_count);
    say("item with no window", got().items[0].crd);

    open(Crd::objects(Sel(0x200), 4, Rights::ALL));
    send(portal, &[item(third, 0x7775)]);
    say("object, placed by the hotspot", got().items[0].crd);
    say_hex("its flags word", got().items[0].flags.0);
    child.run(|| say("count of the semaphore that arrived", drain(Sel(0x205))));

    open(Crd::objects(Sel(0x300), 0, Rights::SM_DOWN));
    send(portal, &[item(Crd::objects(semaphores, 2, up_down), 3)]);
    say("object, chosen by the hotspot, narrowed by the window", got().items[0].crd);
    child.run(|| {
        say("count of the chosen semaphore", drain(Sel(0x300)));
        say("up on it", up(Sel(0x300)));
    });

    let pages = new_pages(&[0xa0, 0xa1]);
    send(portal, &[item(page(pages, Rights::R), 0)]);
    say("memory into an object window", got().items[0].crd);
    open(Crd::memory(WINDOW, 8, Rights::ALL));
    let (second_page, both) =
        (page(pages + PAGE_SIZE, Rights::R), Crd::memory(pages, 1, Rights::RW));
    send(portal, &[item(second_page, 4), item(both, 9)]);
    say("two items received", got().item_count);
    say("first", got().items[0].crd);
    say("second", got().items[1].crd);
    child.run(|| {
        say("first, read", load(slot(4)));
        say("first, write", store(slot(4), 0));
        say("second, read", load(slot(8)));
    });

    let home = Local::here();
    let (back, got) = receiver(home);
    give(child.pd, back, Rights::ALL, back).unwrap();
    home.utcb.translate_window.set(Crd::objects(Sel(0), 20, Rights::ALL));
    child.run(|| {
        create_sm(Sel(0x400), SELF, 0).unwrap();
        let ranges = [Crd::objects(Sel(0x205), 0, Rights::NONE), Crd::object(Sel(0x400))];
        child
            .local
            .utcb
            .set_message(&[], &ranges.map(|range| Item::new(range, Transfer::TRANSLATE)));
        call(back).unwrap();
    });
    say("translation finds the original", got().items[0].crd == third);
    say_hex("translation flags word", got().items[0].flags.0);
    say("translation of an object we never had", got().items[1].crd);

    let gift = Item::delegate(Crd::objects(Sel(0x400), 0, Rights::SM_UP));
    root_utcb().delegate_window.set(Crd::object(Sel(0x500)));
    send(server.portal(move |utcb| utcb.set_message(&[], &[gift])), &[]);
    say("items in the reply", root_utcb().item_count());
    say("item in the reply", root_utcb().item(0).crd);
    say("up on it", up(Sel(0x500)));
}

/// A thread that marks its letter, calls, and marks the letter in lower case.
pub fn spawn_caller(priority: u8, letter: char, portal: Sel) -> Thread {
    spawn(priority, move || {
        mark(letter);
        call(portal).unwrap();
        mark(letter.to_ascii_lowercase());
    })
}

/// A portal that marks `s`, does its work and marks `r`.
pub fn marking_server(work: impl Fn() -> Result + 'static) -> Sel {
    Local::here().portal(move |_| {
        mark('s');
        work().unwrap();
        mark('r');
    })
}

pub fn ipc_busy() {
    let gate = new_sm(0);
    let portal = marking_server(move || down(gate));
    spawn_caller(5, 'A', portal);
    say_order("server blocks while serving A");
    say("non-blocking call to it", try_call(portal));
    spawn_caller(3, 'B', portal);
    spawn_caller(4, 'C', portal);
    say_order("B (3) and C (4) call too");
    for name in ["first release", "second release", "third release"] {
        up(gate).unwrap();
        say_order(name);
    }
    donation();
    deaths();
}

fn donation() {
    let (wake_medium, wake_high) = (new_sm(0), new_sm(0));
    let spawn_medium = || spawn(5, move || down(wake_medium).map(|()| mark('M')).unwrap());
    let portal = marking_server(move || up(wake_medium));
    spawn_medium();
    spawn_caller(9, 'A', portal);
    say_order("server on a donated priority 9 wakes priority 5");
    spawn_medium();
    spawn_caller(2, 'A', portal);
    say_order("server on a donated priority 2 wakes priority 5");

    let portal = marking_server(move || up(wake_high));
    spawn_medium();
    spawn(9, move || {
        down(wake_high).unwrap();
        mark('H');
        up(wake_medium).and(call(portal)).unwrap();
        mark('h');
    });
    spawn_caller(2, 'L', portal);
    say_order("H helps the server finish L's call before M runs");
}

/// A portal whose handler is killed.
pub fn crashing_portal() -> Sel {
    Local::unprotected().portal(|_| _ = attempt!("ud2"))
}

fn deaths() {
    let doomed = crashing_portal();
    say("server faults with no portal", call(doomed));
    say("calling the dead server", call(doomed));
    let (doomed, seen) = (crashing_portal(), shared(Ok(())));
    say("server whose callee dies", call(Local::here().portal(move |_| seen.set(call(doomed)))));
    say("what that server saw", seen.get());

    let own = new_selector();
    call(Local::here().portal_at(own, Mtd::NONE, move |_| seen.set(try_call(own)))).unwrap();
    say("non-blocking call to oneself", seen.get());
    let own = new_selector();
    Local::here().portal_at(own, Mtd::NONE, move |_| seen.set(call(own)));
    say("caller of a server that blocks on itself", call(own));
}

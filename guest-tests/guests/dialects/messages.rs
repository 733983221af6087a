//! The layout of messages, and calls that cannot be served.

use core::arch::asm;

use hedron_rt::event;

use crate::prelude::*;

pub fn events() {
    extern "C" fn on_invalid_opcode(utcb: Utcb) {
        say("event words", utcb.field(Utcb::COUNTS).get());
        say_hex("event mtd", utcb.field(Utcb::MTD).get());
        say_hex("event rax", utcb.field(Utcb::RAX).get());
        say_hex("event r8", utcb.field(Utcb::R8).get());
        utcb.field(Utcb::R8).set(0x88);
        utcb.field(Utcb::RIP).update(|rip| rip + 2);
    }
    Ec::local().portal_at(Sel(event::INVALID_OPCODE), THREAD_STATE, on_invalid_opcode);
    let r8: u64;
    // SAFETY: The handler skips the instruction, and changes only r8.
    unsafe { asm!("ud2", in("rax") 0xa, inout("r8") 8u64 => r8) };
    say_hex("r8 after the reply", r8);
}

pub fn portals() {
    static OWN: Shared = Shared::new();
    extern "C" fn call_itself(_: Utcb) {
        say("a handler calls itself", call(OWN.selector()).rdi);
    }
    extern "C" fn touch_the_kernel(_: Utcb) {
        say("above user space is readable", is_readable(user_end()));
    }
    root_utcb().field(Utcb::COUNTS).set(0);
    // Genode's kernel would help without end.
    if version() != GENODE {
        say("the call to that handler", call(OWN.hold(Ec::local().portal(call_itself))));
    }
    say("a handler faults above user space", call(Ec::local().portal(touch_the_kernel)));

    let sm = new_sm(0);
    for kind in 0..4 {
        let item =
            transfer(Item::new(Crd::object(sm), Transfer(kind)), Crd::object(new_selector()));
        say(
            "item kind, moved, flags",
            format_args!("{kind} {} {}", item.crd != Crd::NULL, item.flags.0),
        );
    }
    let itself = transfer(Item::new(Crd::object(sm), Transfer::TRANSLATE), Crd::object(sm));
    say("translates to itself", itself.crd != Crd::NULL);
    if version() == NRE {
        nested_frames();
    }
}

/// The sender and the handler each have an outer frame, of another size.
fn nested_frames() {
    extern "C" fn handle(utcb: Utcb) {
        let frame = Utcb(utcb.0 + 8 * 20);
        say_hex("nested counts", frame.field(Utcb::COUNTS).get());
        say_hex("nested word", frame.field(Utcb::MTD).get());
        say("nested item", Crd(utcb.field(Utcb::FIRST_ITEM - 8 * 6).get()));
        say_hex("outer word", utcb.field(Utcb::MTD).get());
        frame.field(Utcb::MTD).set(0x99);
        frame.field(Utcb::COUNTS).set(1);
    }
    let handler = Ec::local();
    word(handler.utcb.0).set(20 << 16 | 6);
    Utcb(handler.utcb.0 + 8 * 20).field(Utcb::WINDOWS[1]).set(Crd::object(Sel(0x800)).0);

    let (portal, frame) = (handler.portal(handle), Utcb(root_utcb().0 + 8 * 9));
    at(root_utcb().0 + Utcb::FIRST_ITEM - 8 * 2).set(Item::delegate(Crd::object(new_sm(0))));
    root_utcb().field(Utcb::MTD).set(0x11);
    frame.field(Utcb::MTD).set(0x77);
    frame.field(Utcb::COUNTS).set(1 << 16 | 1);
    word(root_utcb().0).set(9 << 16 | 2);
    say("nested call", call(portal));
    word(root_utcb().0).set(0);
    say_hex("nested reply", frame.field(Utcb::MTD).get());
    say_hex("the caller's outer word", root_utcb().field(Utcb::MTD).get());
}

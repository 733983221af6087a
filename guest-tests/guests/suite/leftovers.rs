//! What one hypercall or event leaves behind in the kernel, and a later one shows.

use crate::support::*;

const HIGH: u64 = 1 << 44;

fn reply_with_a_page(utcb: &Utcb) {
    let item = Item::delegate(page(IMAGE, Rights::R)).with(Transfer(WINDOW));
    utcb.set_message(&[], &[item]);
}

pub fn leftovers() {
    events(0);
    let portal = Local::here().portal(|_| {});
    root_utcb().set_counts(0, 0);
    say_hex(
        "rdi after a call, without its selector",
        raw(number::CALL, 1, portal, []).rdi ^ portal.0 << 12,
    );
    windows_of_events();
    state_in_a_recall();
    fpu_after_two_events();
    help_after_a_livelock();

    let deadline = in_ms(500);
    for name in ['a', 'b', 'c'] {
        spawn(2, move || {
            let _ = down_until(PARK, deadline);
            mark(name);
        });
    }
    sleep_until(deadline + ticks(50));
    say_order("threads with one deadline");
}

fn windows_of_events() {
    let address = shared(0);
    on_event(move |utcb, number| {
        if matches!(number, event::INVALID_OPCODE | event::RECALL) {
            address.set(utcb.state().fault_address.get());
            reply_with_a_page(utcb);
        }
        number == event::RECALL
    });
    recall(Sel::ROOT_EC).unwrap();
    say("a page comes with the reply to a recall", is_readable(WINDOW));
    spawn(2, || _ = load(HIGH));
    attempt!("ud2");
    say_hex("address of #UD after another thread's page fault", address.get());
    crate::show!("its page", at_hotspot: is_readable(WINDOW), near_fault: is_readable(HIGH + WINDOW));
}

fn state_in_a_recall() {
    let seen = shared([0; 2]);
    on_event(move |utcb, number| {
        seen.set([utcb.state().error_code.get(), utcb.state().rflags.get() & 0xfff]);
        number == event::RECALL
    });
    attempt!("xor ecx, ecx; stc; mov [rdx], rax", 0, slot(9));
    recall(Sel::ROOT_EC).unwrap();
    crate::show!("a recall after a write fault", error = seen.get()[0], rflags = seen.get()[1]);
}

/// The compiler uses no MMX register.
fn fpu_after_two_events() {
    let (step, left) = (shared(0), shared(0));
    let get = || execute!("movq rax, mm0");
    on_event(move |utcb, _| {
        match step.get() {
            value @ ..3 => _ = execute!("movq mm0, rax", 0xa + value, 0),
            _ => left.set(get()),
        }
        match step.get() {
            1 => recall(Sel::ROOT_EC).unwrap(),
            2 => utcb.state().mtd.update(|mtd| mtd | Mtd::FPU),
            _ => {}
        }
        step.update(|step| step + 1);
        true
    });
    execute!("int3; int3; int3");
    crate::show!("after two events in a row", sender = get(), handler = left.get());
    remove_event_hook();
}

fn help_after_a_livelock() {
    for flushes_tlb in [false, true] {
        let (gate, looping) = (new_sm(0), new_selector());
        Local::here().portal_at(looping, Mtd::NONE, move |_| _ = call(looping));
        let slow = Local::here().portal(move |_| down(gate).unwrap());
        spawn(2, move || call(slow).unwrap());
        spawn(2, move || {
            mark_status(call(looping));
            (0..2).filter(|_| flushes_tlb).for_each(|_| alias(IMAGE, Rights::R, slot(10)));
            mark_status(call(slow));
        });
        (0..2).for_each(|_| up(gate).unwrap());
        say_order(if flushes_tlb {
            "a call after a livelock and a TLB flush"
        } else {
            "a call after a livelock"
        });
    }
}

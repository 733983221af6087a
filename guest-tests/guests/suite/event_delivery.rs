//! Which handler gets an event, what it sees of a recall, and who dies when delivery fails.

use crate::{events::*, ipc::*, support::*};

/// A portal whose handler traps, with a breakpoint portal that `install` makes.
fn trapper(install: impl FnOnce(Sel) -> Sel) -> Sel {
    let base = new_selectors(6) + 5;
    install(base + event::BREAKPOINT);
    Local::new(SELF, 0, base).portal(|_| mark_digit(execute!("int3", 1, 0)))
}

pub fn event_delivery() {
    let handled_by =
        |ec: Local, mtd, handler: fn(&Utcb)| trapper(|at| ec.portal_at(at, mtd, handler));
    say("unaligned event base", call(handled_by(Local::here(), Mtd::NONE, |_| {})));
    say_order("rax afterwards");
    let widen = |utcb: &Utcb| {
        utcb.state().rax.set(7);
        utcb.state().mtd.set(Mtd::RAX_RCX_RDX_RBX);
    };
    let (base, rax) = (new_selectors(5), shared(0));
    Local::here().portal_at(base + event::BREAKPOINT, Mtd::NONE, widen);
    let sender =
        Local::new(SELF, 0, base).portal(move |_| rax.set(execute!("push rbx; int3; pop rbx")));
    call(sender).unwrap();
    say("rax after a reply with more groups than were sent", rax.get());

    let doomed = Local::unprotected();
    let crash = |_: &Utcb| _ = attempt!("ud2");
    say("caller of an EC whose event handler dies", call(handled_by(doomed, Mtd::NONE, crash)));
    say("the same, if the handler is dead already", call(handled_by(doomed, Mtd::NONE, |_| {})));
    say(
        "a semaphore in place of the portal",
        call(trapper(|at| create_sm(at, SELF, 0).map(|()| at).unwrap())),
    );
    let portal = Local::here().portal(|_| {});
    let without_right = |at| give(SELF, portal, Rights::PT_CTRL, at).map(|_| at).unwrap();
    say("an event portal without the call right", call(trapper(without_right)));
    say_order("rax afterwards");

    let (busy, gate) = (Local::here(), new_sm(0));
    spawn_caller(2, 'A', busy.portal(move |_| down(gate).unwrap()));
    spawn_caller(3, 'B', handled_by(busy, Mtd::NONE, |_| mark('e')));
    say_order("an event for a busy handler");
    up(gate).unwrap();
    say_order("once it is free");

    let got = watch_events();
    load(WINDOW + 0x18);
    attempt!("ud2");
    say_hex("qualification 1 of an exception after a page fault", got.get().fault_address);
    attempt!("lea r15, [rip + 2f]; stc; std; int3; 2: cld");
    say_hex("CF, IF and DF in the message", got.get().rflags & 0x601);
}

pub fn recalls() {
    events(0);
    let got = watch_events();
    let own_recall = Sel::ROOT_EC.0 << 12 | u64::from(number::EC_CTRL);
    // The exception leaves CF set in the frame that the kernel keeps for this EC.
    attempt!("xor ecx, ecx; stc; int3");
    let resumed = attempt!(
        "mov edi, eax; xor ecx, ecx; syscall; pushfq; pop rax; mov rdx, r11",
        own_recall,
        0
    );
    let message = got.get();
    say_order("own recall");
    say("rcx is rip", message.rcx == message.rip);
    say("r11 is rsp", message.r11 == message.rsp);
    say_hex("CF and IF in the message", message.rflags & 0x201);
    say_hex("error code", message.error_code);
    say("the EC resumes with that r11", resumed.rdx == message.rsp);
    say_hex("and with these CF and IF", resumed.rax & 0x201);

    let thread = Thread::new(SELF, 0, || mark('t'));
    recall(thread.ec).unwrap();
    thread.start(2, 10_000);
    say_order("a recall before startup");

    let gate = new_sm(0);
    let caller = spawn_caller(2, 'A', marking_server(move || down(gate)));
    recall(caller.ec).unwrap();
    up(gate).unwrap();
    say_order("a recall during a call");

    let (spinning, stop) = (shared(false), shared(false));
    let spinner = Thread::new(SELF, 0, || {
        while !stop.get() {
            spinning.set(true);
        }
    });
    spinner.start(1, 1000);
    assert!(eventually(|| spinning.get()));
    recall(spinner.ec).unwrap();
    assert!(eventually(|| got.get().number != event::STARTUP));
    say("a preempted thread gets event", got.get().number);
    say("its r11 is not rsp", got.get().r11 != got.get().rsp);
    stop.set(true);
}

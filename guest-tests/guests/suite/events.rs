//! Exceptions, startup and recall: vectors, qualifications and state transfer.

use crate::support::*;

pub const TRAP_FLAG: u64 = 0x100;

/// A copy of an event message.
#[derive(Clone, Copy, Default)]
pub struct Message {
    pub number: u64,
    pub words: u16,
    pub items: u16,
    pub mtd: u64,
    pub rax: u64,
    pub rbx: u64,
    pub rcx: u64,
    pub rsi: u64,
    pub r9: u64,
    pub r11: u64,
    pub rsp: u64,
    pub rip: u64,
    pub rflags: u64,
    pub error_code: u64,
    pub fault_address: u64,
}

impl Message {
    pub fn of(utcb: &Utcb, number: u64) -> Self {
        let state = utcb.state();
        Self {
            number,
            words: utcb.word_count(),
            items: utcb.item_count(),
            mtd: state.mtd.get().0,
            rax: state.rax.get(),
            rbx: state.rbx.get(),
            rcx: state.rcx.get(),
            rsi: state.rsi.get(),
            r9: state.r9.get(),
            r11: state.r11.get(),
            rsp: state.rsp.get(),
            rip: state.rip.get(),
            rflags: state.rflags.get(),
            error_code: state.error_code.get(),
            fault_address: state.fault_address.get(),
        }
    }
}

/// Keeps the latest event's message. All but recalls are then handled as usual.
pub fn watch_events() -> &'static Volatile<Message> {
    let latest = shared(Message::default());
    on_event(|utcb, number| {
        latest.set(Message::of(utcb, number));
        if number == event::RECALL {
            mark('r');
        }
        number == event::RECALL
    });
    latest
}

pub fn code_at<const N: usize>(address: u64) -> [u8; N] {
    typed_at(address).get()
}

pub fn exceptions() {
    events(0);
    faults();
    state_transfer();
    flags();
    startup();
    recall_of_blocked_threads();
}

fn faults() {
    say("divide by zero", attempt!("xor ecx, ecx; div ecx", 1, 0));
    let ud2 = attempt!("ud2");
    say("ud2", ud2);
    say("ud2 rip is the instruction", code_at(ud2.fault.unwrap().rip) == [0x0f, 0x0b]);
    let int3 = attempt!("int3");
    say("int3", int3);
    say("int3 rip is past the instruction", code_at(int3.fault.unwrap().rip - 1) == [0xcc]);
    say("hlt", attempt!("hlt"));
    say("cli", attempt!("cli"));
    say("rdmsr", attempt!("mov ecx, 0x10; rdmsr"));
    say("out to a denied port", attempt!("out 0x80, al"));
    say("non-canonical read", load(1 << 63));
    let Loaded(read) = load(WINDOW + 0x123);
    say("unmapped read", read);
    say_hex("fault address", read.fault.unwrap().address);
    say("unmapped write", store(WINDOW, 0));
    let jump = jump_to(WINDOW + 0x40);
    say("unmapped jump", jump);
    say_hex("fault rip", jump.fault.unwrap().rip);
    say("jump into data", jump_to(new_pages(&[JUMP_BACK])));
}

/// Traps with known values, and yields the low bytes of rax, rsi and r9 afterwards.
fn breakpoint() -> u64 {
    execute!(
        "push rbx; mov ebx, 0xb1; mov esi, 0x51; mov r9d, 0x91; int3; pop rbx
         shl rax, 8; or rax, rsi; shl rax, 8; or rax, r9",
        0xa1,
        0
    )
}

fn state_transfer() {
    let (got, reply_mtd) = (shared(Message::default()), shared(Mtd::THREAD));
    on_event(|utcb, number| {
        got.set(Message::of(utcb, number));
        let state = utcb.state();
        state.rax.set(0xa2);
        state.rsi.set(0x52);
        state.r9.set(0x92);
        state.mtd.set(reply_mtd.get());
        true
    });
    say_hex("rax rsi r9, reply with every group", breakpoint());
    let Message { words, items, mtd, rax, rbx, rsi, r9, .. } = got.get();
    say("untyped count in an event message", words);
    say("typed count in an event message", items);
    say_hex("mtd in an event message", mtd);
    say_hex("rax rbx rsi r9 in the message", rax << 24 | rbx << 16 | rsi << 8 | r9);
    reply_mtd.set(Mtd::NONE);
    say_hex("rax rsi r9, reply with no group", breakpoint());
    reply_mtd.set(Mtd::RBP_RSI_RDI);
    say_hex("rax rsi r9, reply with BSD", breakpoint());

    let base = new_selectors(5);
    let note = |utcb| got.set(Message::of(utcb, 0));
    Local::here().portal_at(base + event::BREAKPOINT, Mtd::RAX_RCX_RDX_RBX, note);
    call(Local::new(SELF, 0, base).portal(|_| _ = breakpoint())).unwrap();
    say_hex("portal with MTD ACDB, rax", got.get().rax);
    say_hex("portal with MTD ACDB, rsi and rip", got.get().rsi | got.get().rip);
}

fn flags() {
    const CARRY_AND_PRIVILEGED: u64 = 0x1b_3001;
    let steps = shared(0u64);
    on_event(|utcb, number| {
        steps.update(|steps| steps + u64::from(number == event::DEBUG));
        let trap = if steps.get() < 3 { TRAP_FLAG } else { 0 };
        utcb.state().rflags.update(|flags| flags & !TRAP_FLAG | trap);
        true
    });
    execute!("int3; nop; nop; nop; nop; nop");
    say("single steps", steps.get());
    on_event(|utcb, _| {
        utcb.state().rflags.set(CARRY_AND_PRIVILEGED);
        true
    });
    say_hex("rflags after a reply that sets privileged flags", execute!("int3; pushfq; pop rax"));
}

fn startup() {
    let got = watch_events();
    let thread = Thread::new(SELF, 0, || mark('t'));
    say_order("global EC before it has an SC");
    thread.start(2, 10_000);
    say_order("global EC once it has one");
    let Message { number, rip, rsp, rflags, rax, rbx, rsi, r9, .. } = got.get();
    say("startup vector", number);
    say_hex("startup rip", rip);
    say("startup rsp is the one from create_ec", rsp == thread.stack);
    say_hex("startup rflags", rflags);
    say_hex("startup rax|rbx|rsi|r9", rax | rbx | rsi | r9);
}

fn recall_of_blocked_threads() {
    let (got, gate) = (watch_events(), new_sm(0));
    let thread = spawn(2, move || mark_status(down(gate)));
    say("recall a blocked thread", recall(thread.ec));
    recall(thread.ec).unwrap();
    say_order("while it stays blocked");
    up(gate).unwrap();
    say_order("once woken, after two recalls");
    say("recall vector", got.get().number);
    say("recall rip is past the syscall", code_at(got.get().rip - 2) == [0x0f, 0x05]);
    say("recall oneself", recall(Sel::ROOT_EC));
    say_order("own recall");
    let without_right = copy_with(thread.ec, Rights::EC_CREATE_SC | Rights::EC_CREATE_PT);
    say("recall without the ct right", recall(without_right));
}

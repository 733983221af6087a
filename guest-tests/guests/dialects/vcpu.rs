//! vCPUs that are ECs, with each layout of their state, and vCPUs that a thread runs.

use hedron_rt::Qpd;

use crate::prelude::*;

const ENTRY: u64 = 0x1000;
const PORT_ACCESS: u64 = 30;
const HLT: u64 = 12;
const STARTUP: u64 = 254;

const RIP: u64 = 1 << 3;
const RFLAGS: u64 = 1 << 4;
const CONTROLS: u64 = 1 << 16;
const EVENTS: u64 = 1 << 17;
const TSC: u64 = 1 << 19;
const TIMEOUT: u64 = 1 << 24;
/// The registers up to the control registers, the qualification and the controls.
const BASIC_STATE: u64 = 0x1fff | 1 << 15 | CONTROLS;

const TSC_STEP: u64 = 1 << 48;
const EXIT_REASON: u64 = 0x298;
const XMM0: u64 = 160;

/// In real mode: `movd eax, xmm0; out 0x80, al; inc ax; movd xmm0, eax; hlt; jmp $`.
const CODE: [u8; 14] =
    [0x66, 0x0f, 0x7e, 0xc0, 0xe6, 0x80, 0x40, 0x66, 0x0f, 0x6e, 0xc0, 0xf4, 0xeb, 0xfe];

static VCPU: Shared = Shared::new();

/// The offsets of the segments and of the TSC's offset.
fn layout() -> (u64, u64) {
    match version() {
        NRE => (0x148, 0x1f0),
        GENODE => (0x198, 0x240),
        _ => (0x190, 0x238),
    }
}

fn set_real_mode(state: Utcb) {
    const OSFXSR: u64 = 1 << 9;
    // ES, CS, SS, DS, FS, GS, LDTR, TR, GDTR and IDTR.
    for (index, rights) in (0..).zip([0x93, 0x9b, 0x93, 0x93, 0x93, 0x93, 0x1000, 0x8b, 0, 0]) {
        at(state.0 + layout().0 + 16 * index).set([0xffff << 32 | rights << 16, 0u64]);
    }
    // RIP, RFLAGS, the controls, XCR0, CR0 and CR4.
    for (offset, value) in
        [(0x30, ENTRY), (0x38, 2), (0xe8, 0), (0xf0, 3), (0xf8, 0x10), (0x110, OSFXSR)]
    {
        state.field(offset).set(value);
    }
}

fn say_exit(name: &str, state: Utcb) {
    let [rip, length, rax] = [Utcb::RIP, 0x28, Utcb::RAX].map(|offset| state.field(offset).get());
    say(name, format_args!("rip {rip:#x}, length {length}, rax {rax:#x}"));
    state.field(Utcb::RIP).set(rip + length);
}

pub fn vcpus() {
    let code = new_pages();
    at(code).set(CODE);
    let item = Item::delegate(page(code, Rights::RWX)).with(if version() == GENODE {
        Transfer(1 << 9)
    } else {
        Transfer::GUEST
    });
    transfer(item, page(ENTRY, Rights::ALL));
    if version() < 10000 {
        as_an_ec();
    }
    if version() > 8000 {
        as_an_object();
    }
}

fn as_an_ec() {
    const EVENT_BASE: Sel = Sel(0x1000);
    static HALTED: Shared = Shared::new();
    extern "C" fn on_startup(state: Utcb) {
        say("startup words", state.field(Utcb::COUNTS).get());
        set_real_mode(state);
        state.field(layout().1).set(TSC_STEP);
    }
    extern "C" fn on_port(state: Utcb) {
        say_exit("port", state);
        say_hex("qualification", state.field(Utcb::QUALIFICATION).get());
        say_hex("cs limit", state.field(layout().0 + 16).get() >> 32);
        state.field(Utcb::MTD).set(RIP | TSC);
    }
    extern "C" fn on_hlt(state: Utcb) {
        say_exit("hlt", state);
        // NOVA also takes off the time in which the vCPU was ready but did not run.
        let steps = (state.field(layout().1).get() + TSC_STEP / 2) / TSC_STEP;
        say("tsc offset after writing one step twice", steps);
        if version() == GENODE {
            state_outside_an_event(state);
        }
        up(HALTED.selector());
        down(new_sm(0));
    }
    let (handler, mtd) = (Ec::local(), BASIC_STATE | TSC);
    handler.portal_at(EVENT_BASE + STARTUP, mtd, on_startup);
    handler.portal_at(EVENT_BASE + PORT_ACCESS, mtd, on_port);
    handler.portal_at(EVENT_BASE + HLT, mtd, on_hlt);

    HALTED.hold(new_sm(0));
    let flags = if is_nova() { 0 } else { 3 };
    let vlapic = if has_proposed_kernel_pages() { new_kp().0.0 << 12 } else { 0 };
    let vcpu =
        VCPU.hold(try_create(CREATE_EC, flags | 1, &[SELF.0, vlapic, 0, EVENT_BASE.0]).unwrap());
    create(CREATE_SC, &[SELF.0, vcpu.0, Qpd::new(2, 10_000).0]);
    down(HALTED.selector());
}

fn state_outside_an_event(state: Utcb) {
    // The groups of the system call MSRs, the TPR, TSC_AUX and XCR0.
    const FURTHER: u64 = 0xf << 23;
    // XCR0, CSTAR, the TPR and TSC_AUX.
    const FIELDS: [(u64, u64); 4] = [(0x108, 2), (0x158, 0x1234), (0x170, 0x20), (0x248, 5)];
    let get = |name| {
        say(name, sys(EC_CTRL, 6, VCPU.selector(), &[RIP | FURTHER]));
        let fields = FIELDS.map(|(offset, _)| word(state.0 + offset).get());
        let (rip, reason) = (state.field(Utcb::RIP).get(), word(state.0 + 0x250).get());
        say("rip, reason and fields", format_args!("{rip:#x} {reason} {fields:x?}"));
    };
    get("get the state");
    FIELDS.into_iter().for_each(|(offset, value)| word(state.0 + offset).set(value));
    state.field(Utcb::RIP).set(ENTRY);
    say("set the state", sys(EC_CTRL, 7, VCPU.selector(), &[]));
    get("get it again");
}

fn as_an_object() {
    let [(state_kp, state), (vlapic_kp, _), (xsave_kp, xsave)] = [(); 3].map(|()| new_kp());
    let parent = |pd: Sel| if version() > 9000 { pd.0 << 12 } else { pd.0 };
    let make =
        |new, pd, xsave: Sel| sys(CREATE_VCPU, 0, new, &[pd, state_kp.0, vlapic_kp.0, xsave.0]);
    let vcpu = VCPU.hold(new_selector());
    say("create_vcpu, no pd", make(vcpu, parent(EMPTY), xsave_kp));
    say("create_vcpu, no xsave page", make(vcpu, parent(SELF), EMPTY));
    say("create_vcpu, arg2 plus one", make(vcpu, parent(SELF) + 1, xsave_kp));
    let other = create(CREATE_PD, &[SELF.0]);
    say("create_vcpu in another pd", make(vcpu, parent(other), xsave_kp));
    say("the caller's selector", lookup(Crd::object(vcpu)));
    say("and again", make(vcpu, parent(other), xsave_kp));
    say("create_vcpu", make(vcpu, parent(SELF), xsave_kp));
    say("its rights", lookup(Crd::object(vcpu)).rights());
    say("recall it", sys(EC_CTRL, 0, vcpu, &[]));
    say("vcpu_ctrl 2", sys(VCPU_CTRL, 2, vcpu, &[]));
    say("run a semaphore", sys(VCPU_CTRL, 0, new_sm(0), &[]));

    let state = Utcb(state);
    let run = |name, mtd| {
        sys(VCPU_CTRL, 0, vcpu, &[mtd]).status().unwrap();
        say_hex(name, at::<u32>(state.0 + EXIT_REASON).get());
    };
    set_real_mode(state);
    // The root PD is a passthrough PD, where 13.2 lets `hlt` exit only on request.
    state.field(0xe8).set(1 << 7);
    word(xsave + 512).set(3);
    word(xsave + XMM0).set(0x41);
    run("first exit", BASIC_STATE);
    say_exit("port", state);
    run("second exit", RIP);
    say_exit("hlt", state);
    say_hex("xmm0 on the page", word(xsave + XMM0).get());

    say("poke", sys(VCPU_CTRL, 1, vcpu, &[]));
    run("exit after a poke", 0);

    // Once poked, the guest still takes an event: its table of vectors is not mapped.
    state.field(0x48).set(0x8000_0030);
    state.field(0x38).set(0x202);
    sys(VCPU_CTRL, 1, vcpu, &[]);
    run("exit after a poke and an injection", EVENTS | RFLAGS);

    if version() < 12000 {
        // A thread of the same priority gets the CPU when the guest has used up the time slice.
        static RUNNING: Shared = Shared::new();
        static SECOND_RUN: Shared = Shared::new();
        Ec::with(true, Sel(0)).start(1, 1000, || {
            eventually(|| RUNNING.get() == 1);
            spin_ms(30);
            SECOND_RUN.set(sys(VCPU_CTRL, 0, VCPU.selector(), &[]).rdi);
            sys(VCPU_CTRL, 1, VCPU.selector(), &[]);
        });
        state.field(0x48).set(0);
        state.field(Utcb::RIP).set(ENTRY + 12);
        RUNNING.set(1);
        run("exit from an endless loop", RIP | EVENTS);
        say("a second thread's run", SECOND_RUN.get());
    }

    // RIP at the `hlt`, interrupts off, no event, no controls, and a timeout.
    let fields = [(Utcb::RIP, ENTRY + 11), (0x38, 2), (0x48, 0), (0xe8, 0), (0x290, 10_000_000)];
    for (offset, value) in fields {
        state.field(offset).set(value);
    }
    run("exit from a hlt that is not asked for", RIP | RFLAGS | EVENTS | CONTROLS | TIMEOUT);

    at::<u32>(xsave + 24).set(!0);
    run("exit with a bad xsave page", 0);
    at::<u32>(xsave + 24).set(0x1f80);
    state.field(0x38).set(0);
    run("exit with bad flags", RFLAGS);
}

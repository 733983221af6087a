//! A vCPU's first event, the entries that are refused, and what each group of a message moves.

use crate::{show, vm::*};

pub fn vcpu_startup() {
    say("hip.vmx", hip().features >> 1 & 1);
    say("hip.sel_vmi", hip().vcpu_events);

    let vm = Vm::new();
    say("first.event", vm.reason());
    show!("first.utcb", items: vm.handler.utcb.counts, mtd = vm.mtd.get().0);
    show!("first.rip", rip = vm.rip, len: vm.length, rsp = vm.rsp, rflags = vm.rflags);
    say_hex("first.gpr_or", (0..16).fold(0, |all, number| all | vm.register(number).get()));
    show!("first.cr", cr0 = vm.cr0, cr2 = vm.cr2, cr3 = vm.cr3, cr4 = vm.cr4, xcr0 = vm.xcr0);
    show!("first.msr", efer = vm.efer, pat = vm.pat, dr7 = vm.dr7, spec_ctrl = vm.spec_ctrl);
    show_segment("first.cs", vm.cs.get());
    show_segment("first.ds", vm.ds.get());
    show_segment("first.tr", vm.tr.get());
    show_segment("first.idtr", vm.idtr.get());
    show!("first.events", event = vm.event, vectoring = vm.vectoring, blocking = vm.blocking, activity: vm.activity);
    show!("first.tsc", offset = vm.tsc_offset, aux = vm.tsc_aux, running: vm.tsc.get() != 0);
    say("unchanged_state.event", vm.go(Mtd::NONE));

    three_modes(vm);

    let vm = Vm::with(Options { pd: new_pd(), ..USUAL });
    say("child.first_event", vm.reason());
    show!("child.run", reason: vm.run(code!(32, "mov ebx, 7")), rbx: vm.rbx);

    let new = new_selector();
    let flags = EcFlags::GLOBAL | EcFlags::VCPU;
    let valid = EcConfig { flags, pd: SELF, cpu: 0, utcb: 0, stack: 0, event_base: Sel(0) };
    say("create.bad_cpu", status(create_ec(new, EcConfig { cpu: 127, ..valid })));
    say("create.bad_pd", status(create_ec(new, EcConfig { pd: vm.exited, ..valid })));
    say("create.bad_page", status(create_ec(new, EcConfig { utcb: USER_END, ..valid })));
    say("create.portal_on_vcpu", status(create_pt(new, SELF, vm.ec, Mtd::NONE, 0)));
    say("create.not_global", status(create_ec(new, EcConfig { flags: EcFlags::VCPU, ..valid })));
    say(
        "create.sc_for_not_global",
        status(create_sc(new_selector(), SELF, new, Qpd::new(1, 1000))),
    );
}

fn three_modes(vm: &Vm) {
    vm.run(code!(16, "mov ax, 0x1234"));
    vm.show_instruction("real.hlt");
    show!(
        "real.state",
        rax = vm.rax,
        cr0 = vm.cr0,
        cr4 = vm.cr4,
        efer = vm.efer,
        rflags = vm.rflags
    );
    show_segment("real.ds", vm.ds.get());
    vm.run(code!(32, "mov eax, 0x12345678"));
    vm.show_instruction("prot.hlt");
    show!("prot.state", rax = vm.rax, cr0 = vm.cr0, cr4 = vm.cr4, efer = vm.efer);
    show_segment("prot.cs", vm.cs.get());
    vm.run(code!(64, "movabs r15, 0x123456789abcdef0"));
    vm.show_instruction("long.hlt");
    show!("long.state", r15 = vm.r15, cr0 = vm.cr0, cr3 = vm.cr3, cr4 = vm.cr4, efer = vm.efer);
    show_segment("long.cs", vm.cs.get());
    vm.go(Mtd::NONE);
    vm.show_instruction("hlt.not_skipped");
    say("hlt.activity", vm.activity.get());

    // From real mode to long mode, with no exit on the way.
    place(0x1100, code!(64, "mov r9, -2"));
    let climb = code!(
        16,
        "mov eax, 0x20; mov cr4, eax; mov eax, 0x9000; mov cr3, eax",
        "mov eax, 0x80000031; mov cr0, eax; .byte 0xea; .word 0x1100, 0x18"
    );
    vm.run_with(climb, |vm| vm.efer.set(0x100));
    vm.show_instruction("climb.hlt");
    show!("climb.state", r9 = vm.r9, cr0 = vm.cr0, efer = vm.efer);
    show_segment("climb.cs", vm.cs.get());
}

pub fn vcpu_fail() {
    let vm = Vm::new();
    say("triple_fault", vm.run_with(code!(32, "ud2"), |vm| vm.idtr.set(Segment::table(IDT, 0))));
    vm.run(code!(32, "nop"));
    vm.show_instruction("triple_fault.vcpu_still_usable");

    let broken_in = |name, code, change: fn(&Vm)| {
        show!(name, reason: vm.run_with(code, change), rip = vm.rip, rbx: vm.rbx);
    };
    let broken = |name, change| broken_in(name, code!(32, "inc ebx"), change);
    broken("state.rflags_bit1_clear", |vm| vm.rflags.set(0));
    vm.rflags.set(2);
    show!("state.repaired", reason: vm.go(Mtd::RFLAGS), rbx: vm.rbx);
    broken("state.tr_unusable", |vm| vm.tr.update(|tr| Segment { attributes: 0x1000, ..tr }));
    broken_in("state.paging_without_pe", code!(16, "inc ebx"), |vm| vm.cr0.set(0x8000_0030));
    broken_in("state.long_mode_without_pae", code!(64, "inc ebx"), |vm| vm.cr4.set(0));
    broken("state.bad_pat", |vm| vm.pat.set(2));
    broken("state.xcr0_zero", |vm| vm.xcr0.set(0));
    broken("state.xcr0_avx_without_sse", |vm| vm.xcr0.set(5));
    broken("controls.reserved_event_type", |vm| vm.event.set(0x8000_0120));
    broken("controls.vintr_without_tpr_shadow", |vm| {
        vm.secondary.set(secondary::VIRTUAL_INTERRUPTS)
    });
    broken("nothing_broken", |_| {});

    vm.drop_portal(exit::PORT);
    vm.prepare(code!(32, "out 0x80, al"));
    vm.release(Mtd::VCPU);
    say("no_portal.any_event", u8::from(wait_briefly(vm.exited).is_ok()));
    say("no_portal.recall_status", status(recall(vm.ec)));
    say("no_portal.event_after_recall", u8::from(wait_briefly(vm.exited).is_ok()));
}

type Words = [u64; 79];

fn copy_of(vm: &Vm) -> Words {
    core::array::from_fn(|index| vm.words()[index].get())
}

/// The byte ranges of the UTCB that differ, compared four bytes at a time.
fn show_changes(direction: &str, bit: u32, before: &Words, after: &Words) {
    let differs = |half: usize| {
        (2..158).contains(&half)
            && (before[half / 2] ^ after[half / 2]) >> (half % 2 * 32) & 0xffff_ffff != 0
    };
    print!("{direction}.bit{bit}:");
    for half in (2..158).filter(|half| differs(*half)) {
        if !differs(half - 1) {
            print!(" {}-", 32 + 4 * half);
        }
        if !differs(half + 1) {
            print!("{}", 32 + 4 * half + 3);
        }
    }
    println!("{}", if (2..158).any(differs) { "" } else { " nothing" });
}

/// Changes the low half of every field, in a way that is valid on its own.
fn change_everything(vm: &Vm) {
    (0..16).for_each(|number| vm.register(number).update(|value| value + 0x10));
    for field in [&vm.es, &vm.ss, &vm.ds, &vm.fs, &vm.gs, &vm.ldtr, &vm.tr, &vm.gdtr, &vm.idtr] {
        field.update(|segment| Segment { base: segment.base + 0x10, ..segment });
    }
    vm.cs.update(|cs| Segment { selector: 0x28, ..cs });
    let flips = [
        (&vm.rip, 1),
        (&vm.rflags, 1),
        (&vm.cr0, 0x1_0000),
        (&vm.cr2, 0x123),
        (&vm.cr3, 8),
        (&vm.cr4, 0x200),
        (&vm.xcr0, 2),
        (&vm.efer, 1),
        (&vm.pat, 2),
        (&vm.dr7, 0x1_0000),
        (&vm.tsc_offset, 5),
    ];
    flips.iter().for_each(|(field, bits)| field.update(|value| value ^ bits));
    let msrs = [&vm.star, &vm.lstar, &vm.fmask, &vm.kernel_gs_base];
    for msr in msrs.into_iter().chain([&vm.sysenter_cs, &vm.sysenter_esp, &vm.sysenter_eip]) {
        msr.set(0x10);
    }
    vm.blocking.set(8);
    vm.tsc_aux.set(6);
}

pub fn vcpu_mtd() {
    const TSC: usize = (560 - 32) / 8;
    const PDPTES: core::ops::Range<usize> = (280 - 32) / 8..(312 - 32) / 8;
    let vm = Vm::with(Options { has_vlapic: true, ..USUAL });
    vm.run_with(code!(64, "hlt"), |vm| {
        vm.ldtr.set(Segment { attributes: 0x82, ..Segment::UNUSABLE })
    });
    let plain = copy_of(vm);
    let start_plainly = || {
        vm.words().iter().zip(plain).for_each(|(word, value)| word.set(value));
        vm.start();
    };

    // A reply changes all fields, and names one group.
    let left_out = Mtd::CONTROLS | Mtd::EVENTS | Mtd::PDPTES | Mtd::QUALIFICATION;
    for bit in (0..24).filter(|bit| left_out.0 >> bit & 1 == 0) {
        start_plainly();
        let mut before = copy_of(vm);
        change_everything(vm);
        vm.go(Mtd(1 << bit));
        let after = copy_of(vm);
        PDPTES.chain([TSC]).for_each(|index| before[index] = after[index]);
        show_changes("reply", bit, &before, &after);
    }
    start_plainly();

    // A portal names one group, and the UTCB is full of 0xa5.
    for bit in 0..31 {
        vm.replace_portal(exit::HLT, Mtd(1 << bit));
        vm.words().iter().for_each(|word| word.set(0xa5a5_a5a5_a5a5_a5a5));
        let before = copy_of(vm);
        vm.go(Mtd::NONE);
        show_changes("exit", bit, &before, &copy_of(vm));
    }
    show!("exit.header", items: vm.handler.utcb.counts, mtd = vm.mtd.get().0);
}

pub fn vcpu_fpu() {
    let vm = Vm::new();
    let enable_sse = |vm: &Vm| vm.cr4.update(|cr4| cr4 | 0x200);
    vm.run_with(code!(64, "fnstcw [0x5000]; stmxcsr [0x5004]; movq rbx, xmm5"), enable_sse);
    show!("initial", fcw = read::<u16>(DATA), mxcsr = read::<u32>(DATA + 4), xmm5 = vm.rbx);

    // At a `hlt`, the handler swaps a value with xmm15, which the compiler would use last.
    let (value, reply) = (shared(0), shared(Mtd::NONE));
    vm.on_exit(move |vm| {
        if vm.reason() == exit::HLT {
            value.set(execute!("movq rax, xmm15; movq xmm15, rdx", 0, value.get()));
            vm.rip.update(|rip| rip + 1);
            vm.mtd.set(Mtd::RIP | reply.get());
        }
        vm.reason() == exit::HLT
    });
    let rounds = [
        ("separate", Mtd::NONE, Mtd::NONE),
        ("separate.again", Mtd::NONE, Mtd::NONE),
        ("exit_and_reply", Mtd::FPU, Mtd::FPU),
        ("handler_state_restored", Mtd::NONE, Mtd::NONE),
        ("exit_only", Mtd::FPU, Mtd::NONE),
        ("handler_state_lost", Mtd::NONE, Mtd::NONE),
        ("reply_only", Mtd::NONE, Mtd::FPU),
    ];
    for (round, (name, on_exit, on_reply)) in (1..).zip(rounds) {
        vm.replace_portal(exit::HLT, Mtd::RIP | on_exit);
        reply.set(on_reply);
        value.set(0xb0 + round);
        vm.run_with(code!(64, "movq xmm15, rax; hlt; movq rbx, xmm15; out 0x80, al"), |vm| {
            enable_sse(vm);
            vm.rax.set(0xa0 + round);
        });
        show!(name, handler_saw = *value, guest_then = vm.rbx);
    }
    say_hex("main_thread_untouched", execute!("movq rax, xmm15"));
}

/// What looks accidental, but a VMM can see.
pub fn vcpu_quirks() {
    let vm = Vm::new();
    let dr7 =
        code!(32, "mov ebx, dr7; mov eax, 0x30400; mov dr7, eax; mov ecx, dr7; hlt; mov edx, dr7");
    vm.run_with(dr7, |vm| vm.dr7.set(0x1_0400));
    show!("dr7", guest_first_read = vm.rbx, guest_read_back = vm.rcx, utcb = vm.dr7);
    vm.skip(Mtd::NONE);
    say_hex("dr7.after_exit", vm.rdx.get());

    vm.run_with(code!(32, "hlt; sti; nop; nop"), |vm| vm.event.set(inject::WANT_INTERRUPT_WINDOW));
    say_hex("window.reported", vm.event.get() & inject::WANT_INTERRUPT_WINDOW);
    vm.skip(Mtd::CONTROLS);
    vm.show_rip("window.after_ctrl_reply");
    for (name, left_out) in
        [("window.by_ctrl_with_inj", 0), ("window.by_ctrl_alone", Mtd::EVENTS.0)]
    {
        vm.prepare(code!(32, "sti; nop; nop"));
        vm.primary.set(primary::INTERRUPT_WINDOW);
        vm.go(Mtd(Mtd::VCPU.0 & !left_out));
        vm.show_rip(name);
    }

    vm.run(code!(32, "mov eax, 0x10031; mov cr0, eax; hlt; mov ebx, cr0"));
    vm.cr0_watch.set(0x1_0000);
    vm.skip(Mtd::CONTROLS);
    show!("stale_shadow", guest_reads = vm.rbx, utcb = vm.cr0);

    let other = Vm::new();
    other.prepare(code!(32, "mov eax, 0x10031; mov cr0, eax"));
    other.go(Mtd(Mtd::VCPU.0 & !Mtd::CONTROLS.0));
    other.show_rip("inherited_watch");
    other.run(code!(32, "mov eax, 0x4321; mov dr0, eax"));
    vm.run(code!(32, "mov ebx, dr0"));
    say_hex("dr0.seen_by_other_vcpu", vm.rbx.get());
}

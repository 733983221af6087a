//! Injection, windows, the exception bitmap, recall and time.

use crate::{
    show,
    vm::{inject::*, *},
};

/// With interrupts enabled.
fn inject(vm: &Vm, code: Code, event: u32) -> u64 {
    vm.run_with(code, |vm| {
        vm.rflags.set(0x202);
        vm.event.set(event);
    })
}

pub fn vcpu_inject() {
    let vm = Vm::new();
    inject(vm, code!(16, "nop"), INTERRUPT | 8);
    vm.show_vector("real.irq");
    let [ip, cs, flags] = read::<[u16; 3]>(STACK - 6);
    show!("real.irq.frame", ip = ip, cs = cs, flags = flags, rflags_now = vm.rflags);
    say("real.irq.event_valid", vm.event.get() >> 31);
    vm.skip(Mtd::NONE);
    vm.show_instruction("real.irq.returned");

    inject(vm, code!(64, "nop"), INTERRUPT | 0xec);
    vm.show_vector("long.irq");
    vm.run_with(code!(64, "nop"), |vm| {
        vm.event.set(EXCEPTION | WITH_ERROR_CODE | 14);
        vm.event_error.set(6);
        vm.cr2.set(0xdea_d000);
        place(STUBS + 4 * 14, code!(64, "mov rax, cr2"));
    });
    let [error, from] = read::<[u64; 2]>(STACK - 48);
    show!("long.page_fault", rip = vm.rip, guest_cr2 = vm.rax, error = error, saved_rip = from);
    vm.run_with(code!(32, "nop; nop; nop"), |vm| {
        vm.event.set(SOFTWARE_INTERRUPT | 0x80);
        vm.length.set(2);
    });
    vm.show_vector("prot.soft_int");
    say_hex("prot.soft_int.return_address", read::<u32>(STACK - 12));
    say(
        "prot.irq_with_if_clear",
        vm.run_with(code!(32, "nop"), |vm| vm.event.set(INTERRUPT | 0x20)),
    );
    say_hex("prot.irq_with_if_clear.event", vm.event.get());

    vm.run_with(code!(32, "nop"), |vm| vm.event.set(NMI));
    vm.show_vector("nmi");
    say_hex("nmi.blocking", vm.blocking.get());
    vm.event.set(WANT_NMI_WINDOW);
    show!("nmi.window", reason: vm.skip(Mtd::EVENTS), rip = vm.rip, blocking = vm.blocking);

    vm.run_with(code!(32, "inc ebx; sti; inc ebx; inc ebx"), |vm| {
        vm.event.set(WANT_INTERRUPT_WINDOW)
    });
    show!("window", reason: vm.reason(), rip = vm.rip, rbx: vm.rbx, blocking = vm.blocking, event = vm.event);
    vm.go(Mtd::NONE);
    vm.show_rip("window.stays_armed");
    vm.event.set(INTERRUPT | 0x30);
    vm.go(Mtd::EVENTS);
    vm.show_vector("window.inject");
    show!("window.disarmed", reason: vm.skip(Mtd::NONE), rip = vm.rip, rbx: vm.rbx);

    show!("sti_hlt", reason: vm.run(code!(32, "sti; hlt; inc ebx")), rip = vm.rip, blocking = vm.blocking);
    vm.event.set(INTERRUPT | 0x21);
    say("sti_hlt.irq_in_shadow", vm.skip(Mtd::EVENTS));
    vm.blocking.set(0);
    vm.go(Mtd::INTERRUPTIBILITY);
    vm.show_vector("sti_hlt.shadow_cleared");
    say_hex("sti_hlt.return_address", read::<u32>(STACK - 12));

    vm.run_with(code!(32, "inc ebx"), |vm| {
        vm.rflags.set(0x202);
        vm.activity.set(1);
        vm.event.set(INTERRUPT | 0x22);
    });
    vm.show_vector("halted.irq");
    say("halted.activity", vm.activity.get());
}

pub fn vcpu_except() {
    let vm = Vm::new();
    let catch = |vector: u8, code, change: fn(&Vm)| {
        vm.run_with(code, |vm| {
            vm.exceptions.set(1 << vector);
            change(vm);
        });
    };
    vm.run(code!(32, "ud2"));
    vm.show_vector("ud.not_caught");
    catch(6, code!(32, "nop; ud2"), |_| {});
    vm.show_exception("ud");
    vm.go(Mtd::EVENTS);
    vm.show_vector("ud.reflected_by_echo");
    catch(6, code!(32, "xor ecx, ecx; div ecx"), |_| {});
    vm.show_vector("de.other_bit_set");
    catch(0, code!(16, "xor cx, cx; div cx"), |_| {});
    vm.show_exception("de");
    catch(13, code!(32, "mov eax, 0x78; mov ds, eax"), |_| {});
    vm.show_exception("gp");
    catch(3, code!(64, "nop; int3"), |_| {});
    vm.show_exception("bp");
    say("bp.len", vm.length.get());
    catch(3, code!(64, ".byte 0xcd, 3"), |_| {});
    vm.show_vector("bp.int_n_is_no_exception");
    catch(14, code!(64, "mov ebx, 0x80000123; mov [rbx], eax"), |vm| vm.cr2.set(0x77));
    vm.show_exception("pf");
    show!("pf.address", qual = vm.qualification, cr2 = vm.cr2);
    catch(1, code!(32, "nop; nop"), |vm| vm.rflags.set(0x102));
    vm.show_exception("db.single_step");
    say_hex("db.single_step.qual", vm.qualification.get());

    vm.run_with(code!(32, "mov eax, [0x5001]"), |vm| {
        vm.enter_ring_3();
        vm.cr0.set(0x4_0031);
        vm.rflags.set(0x4_0002);
    });
    vm.show_exception("ac.forced");

    // The gate is not present. The kernel queues the interrupt again.
    const GATE_TYPE: u64 = IDT + 8 * 0x40 + 5;
    catch(11, code!(32, "nop"), |vm| {
        write(GATE_TYPE, 0x0e_u8);
        vm.rflags.set(0x202);
        vm.event.set(INTERRUPT | 0x40);
    });
    vm.show_exception("nested");
    say_hex("nested.vectoring", vm.vectoring.get() & !0x1000);
    write(GATE_TYPE, 0x8e_u8);
    vm.go(Mtd::NONE);
    vm.show_vector("nested.requeued");
}

pub fn vcpu_recall() {
    let vm = Vm::with(Options { is_recalled_first: true, priority: 1, ..USUAL });
    let show = |name, reason: u64| show!(name, reason: reason, rip = vm.rip, rbx: vm.rbx);
    say("before_start.first_event", vm.reason());
    vm.prepare(code!(32, "inc ebx"));
    show("before_start.second_event", vm.start());
    show("before_start.third_event", vm.go(Mtd::NONE));

    vm.run(code!(32, "hlt; inc ebx"));
    println!("in_handler.status: {} {}", status(recall(vm.ec)), status(recall(vm.ec)));
    show("in_handler", vm.skip(Mtd::NONE));
    show("in_handler.two_are_one", vm.go(Mtd::NONE));

    recall(vm.ec).unwrap();
    vm.run_with(code!(32, "nop"), |vm| {
        vm.event.set(EXCEPTION | WITH_ERROR_CODE | WANT_INTERRUPT_WINDOW | 13);
        vm.event_error.set(0x28);
    });
    show!("queued_event", reason: vm.reason(), event = vm.event, error = vm.event_error);
    vm.go(Mtd::NONE);
    vm.show_vector("queued_event.delivered");

    vm.prepare(code!(32, "mov byte ptr [0x5000], 1; 2: jmp 2b"));
    vm.rflags.set(0x202);
    vm.release(Mtd::VCPU);
    assert!(eventually(|| at(RAM + DATA).get() != 0));
    recall(vm.ec).unwrap();
    vm.wait();
    vm.show_rip("spinning");
    vm.event.set(INTERRUPT | 0x50);
    vm.go(Mtd::EVENTS);
    vm.show_vector("spinning.inject");

    recall(vm.ec).unwrap();
    vm.run_with(code!(32, "inc ebx"), |vm| {
        vm.activity.set(1);
        vm.rflags.set(0x202);
    });
    show!("halted", reason: vm.reason(), rip = vm.rip, rbx: vm.rbx, activity: vm.activity);
    say("not_an_ec", status(recall(vm.exited)));
}

/// Prints comparisons, never times.
pub fn vcpu_time() {
    let vm = Vm::with(Options { mtd: Mtd::VCPU | Mtd::TIMEOUT, ..USUAL });
    let run_for = |timeout, code| {
        vm.prepare(code);
        vm.timeout.set(timeout);
        vm.go(Mtd::VCPU | Mtd::TIMEOUT)
    };
    show!("timeout.zero", reason: run_for(0, code!(32, "inc ebx")), rip = vm.rip, rbx: vm.rbx);
    say("timeout.zero.rearmed_to_maximum", u8::from(vm.timeout.get() >= 0xffff_ffff));
    show!("timeout.one_shot", reason: vm.go(Mtd::NONE), rbx: vm.rbx);
    let start = now();
    run_for(3000, code!(32, "2: jmp 2b"));
    vm.show_rip("timeout.spinning");
    say("timeout.not_early", u8::from(vm.tsc.get() - start >= 3000));

    run_for(ticks(200), code!(32, "hlt; 2: jmp 2b"));
    let left = vm.timeout.get();
    show!("timeout.remaining", reason: vm.reason(), positive: left > 0, not_larger: left <= ticks(200) + 0x1_0000);
    sleep_ms(300);
    show!("timeout.stands_still_outside_guest", reason: vm.go(Mtd::NONE));
    // The time left is stored only if the previous reply had the bit.
    vm.timeout.set(1);
    vm.go(Mtd::NONE);
    say("timeout.field_after_reply_without_bit", vm.timeout.get());
    vm.timeout.set(u64::MAX);
    vm.go(Mtd::TIMEOUT);
    say("timeout.huge_is_clamped", u8::from(vm.timeout.get() < 1 << 63));

    let start = now();
    let sees = |controls, offset: u64| {
        vm.run_with(code!(32, "rdtsc"), |vm| {
            vm.tsc_offset.set(1 << 60);
            vm.primary.set(controls);
        });
        (start..=vm.tsc.get()).contains(&(vm.rdx.get() << 32 | vm.rax.get()).wrapping_sub(offset))
    };
    show!("offset.control_off", guest_sees_host_tsc: sees(0, 0), offset = vm.tsc_offset);
    show!("offset.control_on", guest_sees_sum: sees(primary::TSC_OFFSET, 1 << 60));
    say("offset.utcb_has_host_tsc", u8::from((start..=now()).contains(&vm.tsc.get())));
    vm.tsc_offset.set(7);
    vm.go(Mtd::TSC);
    say_hex("offset.replaces_not_adds", vm.tsc_offset.get());

    vm.run_with(code!(64, "rdtscp"), |vm| {
        vm.tsc_aux.set(0xabc);
        vm.secondary.set(secondary::ENABLE_RDTSCP);
    });
    show!("rdtscp", reason: vm.reason(), rip = vm.rip, rcx = vm.rcx);
    vm.run(code!(64, "rdtscp"));
    vm.show_vector("rdtscp.control_off");
    vm.run_with(code!(32, "rdtsc"), |vm| vm.primary.set(primary::RDTSC));
    vm.show_instruction("rdtsc.exiting");
}

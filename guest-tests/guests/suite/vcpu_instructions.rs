//! The instructions that make a guest exit.

use crate::{show, vm::*};

const ACDB: Mtd = Mtd::RAX_RCX_RDX_RBX;

fn exits(vm: &Vm, name: &str, code: Code) {
    exits_with(vm, name, code, |_| {});
}

fn exits_with(vm: &Vm, name: &str, code: Code, change: fn(&Vm)) {
    vm.run_with(code, change);
    vm.show_qualification(name);
}

pub fn vcpu_cpuid() {
    let vm = Vm::new();
    exits(vm, "real.cpuid", code!(16, "xor eax, eax; cpuid"));
    let sums = code!(
        64,
        "mov eax, 0x40000000; mov ecx, 3; mov ebx, 0xb; mov edx, 0xd",
        "cpuid; lea r8, [rax + rbx]; lea r9, [rcx + rdx]"
    );
    exits(vm, "long.cpuid", sums);
    show!("long.cpuid.regs", rax = vm.rax, rbx = vm.rbx, rcx = vm.rcx, rdx = vm.rdx);
    (0..).zip([0x100, 0x3000, 4, 0x20]).for_each(|(number, value)| vm.register(number).set(value));
    show!("long.cpuid.then", reason: vm.skip(ACDB), r8 = vm.r8, r9 = vm.r9);

    vm.run(code!(32, "mov eax, 1; cpuid; mov esi, eax; mov eax, 1; cpuid; mov edi, eax"));
    for answer in [5, 6] {
        vm.rax.set(answer);
        vm.skip(ACDB);
    }
    show!("prot.cpuid_twice", reason: vm.reason(), first: vm.rsi, second: vm.rdi);

    exits(vm, "prot.vmcall", code!(32, "mov eax, 0x77; vmcall; mov ebx, eax"));
    say_hex("prot.vmcall.rax", vm.rax.get());
    vm.rax.set(0x99);
    show!("prot.vmcall.then", reason: vm.skip(ACDB), rbx = vm.rbx);
    exits(vm, "long.vmcall", code!(64, "mov eax, 1; vmcall"));
    exits_with(vm, "ring3.vmcall", code!(32, "vmcall"), Vm::enter_ring_3);
}

pub fn vcpu_insn() {
    let vm = Vm::new();
    exits(vm, "invd", code!(32, "invd"));
    let xsetbv = code!(32, "xor ecx, ecx; xor edx, edx; mov eax, 3; xsetbv; xgetbv");
    exits_with(vm, "xsetbv", xsetbv, |vm| vm.cr4.set(0x4_0000));
    show!("xsetbv.state", rax = vm.rax, xcr0 = vm.xcr0);
    vm.xcr0.set(3);
    vm.rax.set(0);
    show!("xsetbv.then_xgetbv", reason: vm.skip(Mtd::CONTROL_REGISTERS | ACDB), rax = vm.rax);
    vm.run(code!(32, "xsetbv"));
    vm.show_vector("xsetbv.without_osxsave");
    vm.run(code!(64, "vmxoff"));
    vm.show_instruction("vmxoff");

    vm.run(code!(32, "pause; wbinvd; invlpg [0x5000]; mov eax, dr0; sgdt [0x5000]"));
    vm.show_instruction("optional.all_off");
    exits_with(vm, "optional.pause", code!(32, "pause"), |vm| vm.primary.set(primary::PAUSE));
    exits_with(vm, "optional.wbinvd", code!(32, "wbinvd"), |vm| {
        vm.secondary.set(secondary::WBINVD)
    });
    exits_with(vm, "optional.invlpg", code!(32, "invlpg [0x5123]"), |vm| {
        vm.primary.set(primary::INVLPG)
    });
    exits_with(vm, "optional.mov_dr", code!(32, "mov dr3, ecx"), |vm| {
        vm.primary.set(primary::MOV_DR)
    });
}

pub fn vcpu_cr() {
    let vm = Vm::new();
    vm.run(code!(
        32,
        "mov eax, 0x1003b; mov cr0, eax; mov eax, 0x210; mov cr4, eax",
        "mov eax, 0xc000; mov cr3, eax; mov cr2, eax"
    ));
    show!("free_bits", reason: vm.reason(), cr0 = vm.cr0, cr2 = vm.cr2, cr3 = vm.cr3, cr4 = vm.cr4);

    exits(vm, "cr0.set_cd", code!(32, "mov ebx, 0x40000031; mov cr0, ebx; mov ecx, cr0"));
    say_hex("cr0.set_cd.before", vm.cr0.get());
    vm.cr0.set(vm.rbx.get());
    show!("cr0.set_cd.then", reason: vm.skip(Mtd::CONTROL_REGISTERS), guest_reads = vm.rcx, utcb = vm.cr0);
    exits(vm, "cr0.clear_ne", code!(32, "mov eax, 0x11; mov cr0, eax"));
    vm.run_with(code!(16, "mov eax, cr0; mov ebx, eax; or al, 1; mov cr0, eax"), |vm| {
        vm.cr0.set(0x6000_0010)
    });
    show!("cr0.reset_value_set_pe", reason: vm.reason(), guest_read = vm.rbx, utcb = vm.cr0);
    exits(vm, "cr4.set_vmxe", code!(64, "mov rax, cr4; mov r10, rax; bts r10, 13; mov cr4, r10"));
    say_hex("cr4.guest_read", vm.rax.get());

    let set_wp = code!(32, "mov eax, 0x33; mov cr0, eax; mov edx, 0x10033; mov cr0, edx");
    exits_with(vm, "watch.cr0_wp", set_wp, |vm| vm.cr0_watch.set(0x1_0000));
    say_hex("watch.cr0_wp.cr0", vm.cr0.get());
    exits_with(vm, "watch.cr4_pge", code!(32, "mov esi, 0x80; mov cr4, esi"), |vm| {
        vm.cr4_watch.set(0x80)
    });
    exits_with(vm, "watch.clts", code!(32, "clts"), |vm| {
        vm.cr0.set(0x39);
        vm.cr0_watch.set(8);
    });

    exits_with(vm, "cr3.load", code!(64, "mov rdi, cr3; mov cr3, rdi"), |vm| {
        vm.primary.set(primary::CR3_LOAD)
    });
    exits_with(vm, "cr3.store", code!(64, "mov r12, cr3"), |vm| vm.primary.set(primary::CR3_STORE));
    exits(vm, "cr8.write", code!(64, "mov eax, 5; mov cr8, rax"));
    exits(vm, "cr8.read", code!(64, "mov rbx, cr8"));
}

pub fn vcpu_io() {
    let vm = Vm::new();
    exits(vm, "real.out8_imm", code!(16, "mov al, 0x41; out 0x80, al"));
    say_hex("real.out8_imm.rax", vm.rax.get());
    vm.skip(Mtd::NONE);
    vm.show_instruction("real.out8_imm.then");
    exits(vm, "real.in16_dx", code!(16, "mov dx, 0x1f0; in ax, dx"));
    exits(vm, "real.out32_dx", code!(16, "mov dx, 0xcf8; out dx, eax"));
    exits(vm, "prot.in32_imm", code!(32, "in eax, 0x40"));
    exits(vm, "prot.out16_dx", code!(32, "mov edx, 0x1234; out dx, ax"));
    exits(vm, "prot.port_owned_by_host", code!(32, "mov edx, 0x3f8; out dx, al"));

    // The kernel moves no data.
    exits(vm, "long.in8_imm", code!(64, "mov rax, -1; in al, 0x60; mov rbx, rax"));
    say_hex("long.in8_imm.rax_before", vm.rax.get());
    vm.rax.set(0x1122_3344_5566_7788);
    show!("long.in8_imm.then", reason: vm.skip(ACDB), rbx = vm.rbx);
    vm.run(code!(64, "mov eax, 0x55; in al, 0x61"));
    show!("long.in_skipped_without_data", reason: vm.skip(Mtd::NONE), rax = vm.rax);
    vm.run(code!(64, "inc ebx; out 0x70, al"));
    vm.go(Mtd::NONE);
    vm.show_qualification("long.out_not_skipped");
    say("long.out_not_skipped.rbx", vm.rbx.get());

    exits(vm, "real.outsb", code!(16, "mov dx, 0x170; mov si, 0x5000; outsb"));
    show!("real.outsb.regs", rsi = vm.rsi);
    exits(vm, "prot.rep_insw", code!(32, "mov edx, 0x170; mov edi, 0x5000; mov ecx, 4; rep insw"));
    show!("prot.rep_insw.regs", rcx: vm.rcx, rdi = vm.rdi);
    exits(
        vm,
        "long.rep_outsd",
        code!(64, "mov edx, 0x170; mov esi, 0x5000; mov ecx, 3; rep outsd"),
    );
    show!("long.rep_outsd.regs", rcx: vm.rcx, rsi = vm.rsi);
    show!("long.rep_outsd.then", reason: vm.skip(Mtd::NONE), rcx: vm.rcx, rsi = vm.rsi);

    // The guest's own check comes first.
    vm.run_with(code!(32, "out 0x80, al"), Vm::enter_ring_3);
    vm.show_vector("ring3.iopl0");
    exits_with(vm, "ring3.iopl3", code!(32, "out 0x80, al"), |vm| {
        vm.enter_ring_3();
        vm.rflags.set(0x3002);
    });
}

/// The device is the UART's scratch register.
pub fn vcpu_ports() {
    const SCRATCH: Crd = Crd::ports(0x3ff, 0);
    let pd = new_pd();
    let vm = Vm::with(Options { pd, ..USUAL });
    let give = |flags| status(delegate(SELF, pd, Item::delegate(SCRATCH).with(flags), SCRATCH));
    let touch = |name, controls| {
        port::write(0x3ff, 0x11);
        let swap = code!(32, "mov edx, 0x3ff; in al, dx; mov bl, al; mov al, 0x5a; out dx, al");
        vm.run_with(swap, |vm| vm.primary.set(controls));
        show!(name, reason: vm.reason(), rip = vm.rip, guest_read = vm.rbx, host_reads = port::read(0x3ff));
    };
    touch("not_delegated", primary::IO_BITMAP);
    say("delegate", give(GUEST_ONLY));
    touch("delegated.bitmap_off", 0);
    touch("delegated.bitmap_on", primary::IO_BITMAP);
    exits_with(vm, "half_delegated_word", code!(32, "mov edx, 0x3ff; in ax, dx"), |vm| {
        vm.primary.set(primary::IO_BITMAP)
    });
    say("revoke", status(revoke_in(pd, SCRATCH, Revoke::SelfAndDescendants)));
    touch("revoked", primary::IO_BITMAP);
    give(Transfer::DELEGATE);
    touch("host_only", primary::IO_BITMAP);
    say("guest_added_later.status", give(GUEST_ONLY));
    touch("guest_added_later", primary::IO_BITMAP);
}

fn read_guest_msr(vm: &Vm, name: &str, index: u64, controls: u32) {
    vm.run_with(code!(64, "rdmsr"), |vm| {
        vm.rcx.set(index);
        vm.primary.set(controls);
        vm.fs.update(|fs| Segment { base: 0x1111, ..fs });
        vm.gs.update(|gs| Segment { base: 0x2222, ..gs });
        vm.kernel_gs_base.set(0x3333);
        vm.tsc_aux.set(0x44);
    });
    show!(name, reason: vm.reason(), rip = vm.rip, rax = vm.rax);
}

pub fn vcpu_msr() {
    let vm = Vm::new();
    exits(vm, "rdmsr", code!(32, "mov ecx, 0x1b; rdmsr; mov esi, eax; mov edi, edx"));
    vm.rax.set(0xfee0_0900);
    vm.rdx.set(1);
    show!("rdmsr.then", reason: vm.skip(ACDB), rsi = vm.rsi, rdi = vm.rdi);
    exits(vm, "wrmsr", code!(64, "mov ecx, 0xc0000082; mov eax, 0x1000; mov edx, 2; wrmsr"));
    show!("wrmsr.state", rcx = vm.rcx, rax = vm.rax, rdx = vm.rdx, lstar = vm.lstar);
    show!("wrmsr.skipped", reason: vm.skip(Mtd::NONE), lstar = vm.lstar);
    vm.run(code!(32, "mov ecx, 0x12345678; rdmsr"));
    vm.event.set(inject::EXCEPTION | inject::WITH_ERROR_CODE | 13);
    vm.event_error.set(0);
    vm.go(Mtd::EVENTS);
    vm.show_vector("rdmsr.refused");
    show!("rdmsr.refused.frame", error = read::<u32>(STACK - 16), eip = read::<u32>(STACK - 12));

    read_guest_msr(vm, "no_bitmap.fs_base", 0xc000_0100, 0);
    read_guest_msr(vm, "no_bitmap.tsc_aux", 0xc000_0103, 0);
    let with_bitmap = [
        ("bitmap.fs_base", 0xc000_0100),
        ("bitmap.gs_base", 0xc000_0101),
        ("bitmap.kernel_gs_base", 0xc000_0102),
        ("bitmap.tsc_aux", 0xc000_0103),
        ("bitmap.efer", 0xc000_0080),
        ("bitmap.tsc", 0x10),
    ];
    for (name, index) in with_bitmap {
        read_guest_msr(vm, name, index, primary::MSR_BITMAP);
    }
    vm.run_with(
        code!(64, "mov ecx, 0xc0000102; mov eax, 0x5678; mov edx, 0x1234; wrmsr; swapgs"),
        |vm| {
            vm.primary.set(primary::MSR_BITMAP);
            vm.gs.update(|gs| Segment { base: 0x9999, ..gs });
        },
    );
    show!("bitmap.write_and_swapgs", reason: vm.reason(), gs = vm.gs.get().base, kernel_gs = vm.kernel_gs_base);

    let pd = new_selector();
    create_passthrough_pd(pd, SELF, Crd::NULL).unwrap();
    read_guest_msr(
        Vm::with(Options { pd, ..USUAL }),
        "passthrough_pd.apic_base",
        0x1b,
        primary::MSR_BITMAP,
    );
}

//! Exits that come after a long stretch of plain code, which native mode leaves to KVM. Both modes
//! must print the same.

use crate::{show, vm::*};

const HIGH: u64 = 0x20_0000_0000;

fn after_spin(vm: &Vm, code: Code, change: impl FnOnce(&Vm)) -> u64 {
    vm.prepare(code);
    vm.cr4.update(|cr4| cr4 | 0x200);
    change(vm);
    vm.spin_first(code.bits);
    vm.start()
}

pub fn all() {
    let vm = Vm::with(Options {
        priority: 1,
        has_vlapic: true,
        flags: EcFlags::GLOBAL | EcFlags::APIC_ACCESS_PAGE,
        mtd: Mtd::VCPU | Mtd::VIRTUAL_APIC,
        ..USUAL
    });
    for (ring, enter) in [(0, (|_| {}) as fn(&Vm)), (3, Vm::enter_ring_3)] {
        say("ring", ring as u8);
        ports(vm, enter);
        memory(vm, enter, HIGH + (ring << 30));
        interruptions(vm, enter);
    }
    leaving_ring_3(vm);
    interrupts(vm);
}

fn ports(vm: &Vm, enter: fn(&Vm)) {
    let cases = [
        ("out twice", code!(64, "out dx, al; out dx, al")),
        ("outs before out", code!(64, "outsb; out dx, al")),
        ("outs before rep outs", code!(64, "outsw; rep outsw")),
        ("rep outs backwards", code!(64, "std; rep outsd")),
        ("outs through gs", code!(64, ".byte 0x65; outsb")),
        ("the port that KVM skips", code!(64, "out 0x7e, al")),
        ("ins", code!(64, "insd")),
    ];
    for (name, code) in cases {
        write(DATA, [0x1122_3344_5566_7788_u64, 0x99]);
        after_spin(vm, code, |vm| {
            enter(vm);
            vm.rflags.set(0x3002);
            vm.gs.update(|gs| Segment { base: 8, ..gs });
            [(&vm.rcx, 1), (&vm.rdx, 0x170), (&vm.rsi, DATA), (&vm.rdi, DATA)]
                .iter()
                .for_each(|(r, v)| r.set(*v));
        });
        vm.show_qualification(name);
        show!(name, rcx = vm.rcx, rsi = vm.rsi, rdi = vm.rdi, memory = read::<u64>(DATA));
    }
}

fn memory(vm: &Vm, enter: fn(&Vm), high: u64) {
    const RX: Rights = Rights(Rights::R.0 | Rights::X.0);
    at(spare(0)).set(5);
    at(spare(1)).set(6);
    map_guest(SELF, 0x2_0000, page(spare(0), RX)).unwrap();
    let violates = |name, code| {
        after_spin(vm, code, enter);
        vm.show_ept(name);
        show!(name, rsp = vm.rsp, rbx = vm.rbx, flags = vm.rflags.get() & 0x8d5);
    };
    violates("add to a read-only page", code!(64, "xor ebx, ebx; add dword ptr [0x20000], 1"));
    violates("call onto a hole", code!(64, "mov esp, 0x40000; call 2f; 2:"));
    violates("vector store to a hole", code!(64, "movups [0x30008], xmm0"));
    write(PML4 + 0x1008, spare_table(high) | 7);
    violates("store to a far hole", code!(64, "mov ebx, 0x40000010; mov [rbx], ebx"));
    violates("push to it", code!(64, "mov esp, 0x40000010; push rbx"));

    let load = code!(64, "mov rbx, [0x20000]; mov [0x30000], al");
    after_spin(vm, load, enter);
    show!("before a new mapping", rbx = vm.rbx);
    map_guest(SELF, 0x2_0000, page(spare(1), Rights::RWX)).unwrap();
    after_spin(vm, load, enter);
    show!("after it", rbx = vm.rbx);

    // The second large page comes to lie over the first.
    let through_alias = code!(64, "mov rbx, [0x220000]; mov [0x30000], al");
    map_guest(SELF, 0x22_0000, page(spare(0), Rights::RWX)).unwrap();
    after_spin(vm, through_alias, enter);
    show!("before a new page table entry", rbx = vm.rbx);
    after_spin(vm, through_alias, |vm| {
        enter(vm);
        write(PML4 + 0x2008, 0xe7_u64);
    });
    show!("after it", rbx = vm.rbx);
}

/// A page directory whose first large page is at `address`.
fn spare_table(address: u64) -> u64 {
    const TABLE: u64 = 0xd000;
    write(TABLE, address | 0xe7);
    TABLE
}

fn interruptions(vm: &Vm, enter: fn(&Vm)) {
    let endless =
        code!(64, "movq xmm3, rax; mov byte ptr [0x5000], 1; 2: paddq xmm2, xmm3; jmp 2b");
    after_spin(vm, code!(64, "mov [0x30000], al"), enter);
    place(CODE, endless);
    write(DATA, 0_u64);
    vm.rax.set(0x77);
    vm.spin_first(64);
    vm.release(Mtd::VCPU);
    assert!(eventually(|| at(RAM + DATA).get() != 0));
    recall(vm.ec).unwrap();
    say("recall", vm.wait());
    vm.timeout.set(ticks(5));
    say("timeout", vm.go(Mtd::TIMEOUT));
    after_spin(vm, code!(64, "movq rbx, xmm3; mov [0x30000], al"), enter);
    show!("the vector registers last", rbx = vm.rbx);

    after_spin(vm, code!(64, "rdtsc; mov [0x30000], al"), |vm| {
        enter(vm);
        vm.primary.set(primary::TSC_OFFSET);
        vm.tsc_offset.set(1 << 60);
    });
    show!("the TSC has its offset", top = vm.rdx.get() >> 28);
}

fn leaving_ring_3(vm: &Vm) {
    let cases = [
        ("syscall", code!(64, "stc; syscall")),
        ("int3", code!(64, "nop; int3")),
        ("int n", code!(64, "nop; int 0x21")),
        ("forbidden int n", code!(64, "nop; int 0x22")),
        ("page fault", code!(64, "mov ebx, 0x80000008; mov [rbx], eax")),
        ("divide error", code!(64, "div ecx")),
        ("forbidden port", code!(64, "out 0x80, al")),
        ("single step", code!(64, "pushfq; or dword ptr [rsp], 0x100; popfq; nop; nop")),
    ];
    for (name, code) in cases {
        write(STACK - 0x830, [0_u64; 6]);
        after_spin(vm, code, |vm| {
            vm.enter_ring_3();
            vm.efer.set(0x501);
            vm.star.set(0x18 << 32);
            vm.lstar.set(STUBS + 4 * 0x80);
            [3, 0x21].into_iter().for_each(|vector| write(IDT + 16 * vector + 5, 0xee_u8));
        });
        vm.show_vector(name);
        let [error, from] = read::<[u64; 2]>(STACK - 0x830);
        // QEMU gets the index in the error code of a gate wrong.
        show!(name, error = error & 7, from = from, rcx = vm.rcx, r11 = vm.r11, cr2 = vm.cr2);
    }
}

fn interrupts(vm: &Vm) {
    after_spin(vm, code!(32, "inc ebx; sti; inc ebx; 2: jmp 2b"), |vm| {
        vm.event.set(inject::WANT_INTERRUPT_WINDOW)
    });
    show!("window", reason: vm.reason(), rip = vm.rip, rbx: vm.rbx);
    after_spin(vm, code!(32, "sti; hlt"), |vm| vm.event.set(inject::WANT_INTERRUPT_WINDOW));
    show!("hlt before the window", reason: vm.reason(), rip = vm.rip, blocking = vm.blocking);

    map_apic_access_page(page(0xfee0_0000, Rights::RW)).unwrap();
    let with_apic = |code: Code, tpr, status| {
        vm.prepare(code);
        vm.vlapic(0x80).set(tpr);
        vm.vlapic(0x230).set(u32::from(status) / 0x61 * 2);
        vm.interrupt_status.set(status);
        vm.primary.set(primary::TPR_SHADOW);
        vm.secondary.set(secondary::APIC_ACCESSES | secondary::VIRTUAL_INTERRUPTS);
        vm.spin_first(code.bits);
        vm.go(Mtd::VCPU | Mtd::VIRTUAL_APIC);
    };
    with_apic(code!(32, "sti; 2: jmp 2b"), 0, 0x61);
    vm.show_vector("virtual interrupt");
    with_apic(code!(64, "sti; mov rbx, cr8; mov eax, 2; mov cr8, rax; 2: jmp 2b"), 0x70, 0x61);
    vm.show_vector("a lower CR8");
    show!("a lower CR8", read = vm.rbx, tpr = *vm.vlapic(0x80));
    with_apic(code!(32, "sti; mov dword ptr [0xfee00300], 0x40071; 2: jmp 2b"), 0, 0);
    vm.show_vector("self-IPI");
}

/// In native mode KVM answers, with what the VMM has said before.
pub fn who_answers_cpuid() {
    let vm = Vm::new();
    // The guest needs its VM first.
    after_spin(vm, code!(64, "mov [0x30000], al"), Vm::enter_ring_3);
    for (name, enter) in [("ring 0", (|_| {}) as fn(&Vm)), ("ring 3", Vm::enter_ring_3)] {
        let exited =
            after_spin(vm, code!(64, "mov eax, 0x40000000; cpuid; mov [0x30000], al"), enter)
                == exit::CPUID;
        if exited {
            vm.answer_cpuid();
            vm.go(Mtd::RIP | Mtd::RAX_RCX_RDX_RBX);
        }
        show!(name, exited: exited, has_the_vmms_answer: vm.rbx.get() == u64::from(SIGNATURE));
    }
}

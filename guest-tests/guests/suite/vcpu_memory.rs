//! Guest memory, and the virtual APIC.

use crate::{show, vm::*};

const RX: Rights = Rights(Rights::R.0 | Rights::X.0);

fn map(address: u64, index: u64, rights: Rights) -> u8 {
    status(map_guest(SELF, address, page(spare(index), rights)))
}

fn violates(vm: &Vm, name: &str, code: Code) {
    vm.run(code);
    vm.show_ept(name);
}

pub fn vcpu_ept() {
    let vm = Vm::new();
    let word = |address| typed_at::<u32>(address);
    word(spare(0)).set(0x1111_1111);
    word(spare(1)).set(0x2222_2222);
    let load = code!(32, "mov eax, [0x100000]");

    violates(vm, "unmapped.read", load);
    say("unmapped.read.map", map(0x10_0000, 0, Rights::RW));
    show!("unmapped.read.retried", reason: vm.go(Mtd::NONE), rax = vm.rax);
    violates(
        vm,
        "unmapped.write",
        code!(64, "mov ebx, 0x200000; mov dword ptr [rbx + 0x124], 0xabcd"),
    );
    let item =
        Item::delegate(page(spare(1), Rights::RW)).with(GUEST_ONLY | Transfer::hotspot(0x200));
    vm.handler.utcb.set_message(&[], &[item]);
    show!("unmapped.write.retried", reason: vm.go(Mtd::NONE), memory = *word(spare(1) + 0x124));
    violates(vm, "unmapped.fetch", code!(32, "mov eax, 0x300010; jmp eax"));
    word(spare(2) + 0x10).set(0xf4);
    map(0x30_0000, 2, RX);
    vm.go(Mtd::NONE);
    vm.show_instruction("unmapped.fetch.retried");

    let mmio =
        code!(32, "mov ebx, 0xfec00010; mov ecx, [ebx]; inc ecx; mov [ebx + 4], ecx; mov edx, 1");
    violates(vm, "mmio.read", mmio);
    vm.rcx.set(0x41);
    vm.rip.update(|rip| rip + 2);
    vm.go(Mtd::RAX_RCX_RDX_RBX | Mtd::RIP);
    vm.show_ept("mmio.write");
    say_hex("mmio.write.value", vm.rcx.get());
    vm.rip.update(|rip| rip + 3);
    show!("mmio.then", reason: vm.go(Mtd::RIP), rip = vm.rip, rdx: vm.rdx);
    violates(vm, "unmapped.push", code!(32, "mov esp, 0x400000; push 1"));
    say_hex("unmapped.push.rsp", vm.rsp.get());

    map(0x10_1000, 0, Rights::R);
    violates(vm, "readonly.write", code!(32, "mov eax, [0x101000]; mov [0x101000], ebx"));
    show!("readonly.state", rax = vm.rax, memory = *word(spare(0)));
    map(0x10_1000, 0, Rights::RW);
    show!("readonly.upgraded", reason: vm.go(Mtd::NONE), memory = *word(spare(0)));

    map(0x10_0000, 1, Rights::R);
    show!("replaced", reason: vm.run(load), rax = vm.rax);
    say("revoke", status(unmap(0x10_0000, 0)));
    violates(vm, "revoked.read", load);
    map(0x10_1000, 0, Rights::NONE);
    violates(vm, "rights_zero.read", code!(32, "mov eax, [0x101000]"));

    let send = |address, flags| {
        let item = Item::delegate(page(spare(1), Rights::RWX)).with(flags);
        delegate(SELF, SELF, item, page(address, Rights::RWX)).unwrap();
    };
    send(0x11_0000, Transfer::NO_HOST | Transfer::DEVICE);
    violates(vm, "flag_bit9", code!(32, "mov eax, [0x110000]"));
    send(0x11_1000, Transfer::GUEST);
    vm.run(code!(32, "mov eax, [0x111000]"));
    show!("flag_bit10", reason: vm.reason(), rax = vm.rax, host_reads = *word(0x11_1000));

    send(0x6000_0000, Transfer::DELEGATE);
    map_guest(SELF, 0x11_2000, page(0x6000_0000, Rights::R)).unwrap();
    unmap(0x6000_0000, 0).unwrap();
    show!("source_revoked", reason: vm.run(code!(32, "mov eax, [0x112000]")), rax = vm.rax);
}

pub fn vcpu_ept_fine() {
    let vm = Vm::new();
    at(spare(0)).set(0xf4);
    map(0x2_0000, 0, Rights::RW);
    violates(vm, "no_execute", code!(32, "mov eax, 0x20000; jmp eax"));
    map(0x2_1000, 0, Rights::W);
    show!("write_implies_read", reason: vm.run(code!(32, "movzx eax, byte ptr [0x21000]")), rax = vm.rax);

    write(PML4 + 0x1008, 0x7_0027_u64);
    violates(vm, "page_directory_unmapped", code!(64, "mov ebx, 0x40600000; mov eax, [rbx]"));
    violates(vm, "straddling_read", code!(32, "mov eax, [0xfffe]"));
    violates(
        vm,
        "rep_stos",
        code!(32, "mov edi, 0xfff8; mov ecx, 5; mov eax, 0x5a5a5a5a; rep stosd"),
    );
    show!("rep_stos.progress", rcx: vm.rcx, rdi = vm.rdi, last = read::<u32>(0xfffc));

    // An interrupt whose frame cannot be pushed.
    vm.run_with(code!(32, "nop"), |vm| {
        vm.rsp.set(0x3_1000);
        vm.rflags.set(0x202);
        vm.event.set(inject::INTERRUPT | 0x31);
    });
    let (page, vectoring) = (vm.address.get() / PAGE_SIZE, vm.vectoring.get() & !0x1000);
    show!("delivery", reason: vm.reason(), rip = vm.rip, page = page, event = vm.event.get() >> 31, vectoring = vectoring);
    map(0x3_0000, 1, Rights::RW);
    vm.event.set(vectoring);
    vm.go(Mtd::EVENTS);
    vm.show_vector("delivery.reinjected");
}

pub const TPR: u64 = 0x80;
pub const WITH_APIC: Options = Options {
    has_vlapic: true,
    flags: EcFlags(EcFlags::GLOBAL.0 | EcFlags::APIC_ACCESS_PAGE.0),
    mtd: Mtd(Mtd::VCPU.0 | Mtd::VIRTUAL_APIC.0),
    ..USUAL
};

/// Starts a prepared guest with the TPR shadow and these controls.
pub fn enter(vm: &Vm, controls: u32) -> u64 {
    vm.primary.set(primary::TPR_SHADOW);
    vm.secondary.set(controls);
    vm.go(WITH_APIC.mtd | Mtd::TLB)
}

pub fn vcpu_apic() {
    use secondary::*;
    let vm = Vm::with(WITH_APIC);
    say_hex(
        "page.initial_or",
        (0..PAGE_SIZE).step_by(4).fold(0, |all, at| all | vm.vlapic(at).get()),
    );

    vm.prepare(code!(64, "mov rbx, cr8; mov eax, 9; mov cr8, rax"));
    vm.vlapic(TPR).set(0x30);
    show!("tpr_shadow", reason: enter(vm, 0), guest_read: vm.rbx, vtpr = *vm.vlapic(TPR));
    vm.prepare(code!(64, "mov eax, 4; mov cr8, rax; mov eax, 3; mov cr8, rax; inc ebx"));
    vm.tpr_threshold.set(4);
    show!("tpr_threshold", reason: enter(vm, 0), rip = vm.rip, vtpr = *vm.vlapic(TPR), threshold: vm.tpr_threshold);

    let map_page =
        |order, rights| status(map_apic_access_page(Crd::memory(0xfee0_0000, order, rights)));
    say("access_page.read_only", map_page(0, Rights::R));
    say("access_page.order1", map_page(1, Rights::RW));
    say("access_page.map", map_page(0, Rights::RW));

    vm.prepare(code!(32, "mov eax, [0xfee00030]"));
    show!("access.read", reason: enter(vm, APIC_ACCESSES), rip = vm.rip, qual = vm.qualification);
    vm.prepare(code!(32, "mov [0xfee00380], eax"));
    show!("access.write", reason: enter(vm, APIC_ACCESSES), rip = vm.rip, qual = vm.qualification);
    vm.prepare(code!(32, "mov dword ptr [0xfee00080], 0x70; mov eax, [0xfee00080]"));
    show!("access.tpr", reason: enter(vm, APIC_ACCESSES), rax = vm.rax, vtpr = *vm.vlapic(TPR));
    vm.prepare(code!(32, "mov eax, [0xfee00030]; mov dword ptr [0xfee000f0], 0x1ff"));
    vm.vlapic(0x30).set(0x5_0014);
    enter(vm, APIC_ACCESSES | APIC_REGISTERS);
    show!("registers", reason: vm.reason(), rip = vm.rip, qual = vm.qualification, rax = vm.rax, svr = *vm.vlapic(0xf0));

    // Vector 0x61 is bit 1 of the fourth words of the IRR and the ISR.
    let (irr, isr) = (vm.vlapic(0x230), vm.vlapic(0x130));
    let request = |tpr| {
        vm.vlapic(TPR).set(tpr);
        irr.set(2);
        vm.interrupt_status.set(0x61);
        enter(vm, APIC_ACCESSES | APIC_REGISTERS | VIRTUAL_INTERRUPTS)
    };
    vm.prepare(code!(32, "nop; sti; nop; nop"));
    place(STUBS + 4 * 0x61, code!(32, "hlt; mov [0xfee000b0], eax"));
    request(0);
    vm.show_vector("vintr.delivered");
    let (ppr, from) = (vm.vlapic(0xa0), read::<u32>(STACK - 12));
    show!(
        "vintr.state",
        status = vm.interrupt_status,
        irr = *irr,
        isr = *isr,
        ppr = *ppr,
        return = from
    );
    vm.eoi_exits.set([0, 1 << (0x61 - 64), 0, 0]);
    vm.skip(Mtd(1 << 27));
    show!("vintr.eoi_exit", reason: vm.reason(), rip = vm.rip, qual = vm.qualification, status = vm.interrupt_status, isr = *isr);
    vm.prepare(code!(32, "sti; nop; nop"));
    show!("vintr.masked_by_tpr", reason: request(0x60), rip = vm.rip, status = vm.interrupt_status, irr = *irr);
}

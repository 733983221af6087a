//! Rarer exits, the order of exits and faults, and more of the entry checks and the virtual APIC.

use crate::{
    show,
    vcpu_memory::{TPR, WITH_APIC, enter},
    vm::{inject::*, *},
};

/// A name, the guest's code, and what to change in its fresh state.
pub type Trial = (&'static str, Code, fn(&Vm));

pub fn fresh(_: &Vm) {}

/// Prints the exit, with the fields that its reason defines.
pub fn show_exit(vm: &Vm, name: &str) {
    match vm.reason() {
        exit::EXCEPTION => {
            vm.show_exception(name);
            if matches!(vm.event.get() & 0xff, 1 | 14) || vm.vectoring.get() & VALID != 0 {
                show!(name, qual = vm.qualification, vectoring = vm.vectoring.get() & !0x1000);
            }
        }
        exit::EPT_VIOLATION => vm.show_ept(name),
        exit::HLT => vm.show_vector(name),
        9 | 44 | 45 | 56 => show!(name, reason: vm.reason(), rip = vm.rip, qual = vm.qualification),
        2 | 7 | 8 | 33 | 43 | 52 | 253 => vm.show_rip(name),
        _ => vm.show_qualification(name),
    }
}

fn try_each(vm: &Vm, trials: &[Trial]) {
    for (name, code, change) in trials {
        vm.run_with(*code, change);
        show_exit(vm, name);
    }
}

fn all_controls(vm: &Vm) {
    // INVLPG, MWAIT, RDPMC, RDTSC, MOV DR, MONITOR and PAUSE.
    vm.primary.set(0x6080_1e00);
    // Descriptor tables, RDTSCP, WBINVD, RDRAND and INVPCID.
    vm.secondary.set(0x184c);
}

fn all_controls_in_ring_3(vm: &Vm) {
    all_controls(vm);
    vm.enter_ring_3();
}

pub fn vcpu_rare_exits() {
    let trials: [Trial; _] = [
        ("sgdt", code!(32, "sgdt [ebx + 0x24]"), all_controls),
        ("lidt from rip", code!(64, "lidt [rip + 0x40]"), all_controls),
        ("sldt", code!(64, "sldt eax"), all_controls),
        ("ltr", code!(64, "ltr word ptr [rax - 8]"), all_controls),
        ("sldt in real mode", code!(16, ".byte 0x0f, 0, 0xc0"), all_controls),
        ("rdpmc", code!(32, "rdpmc"), all_controls),
        ("rdtscp", code!(32, "rdtscp"), all_controls),
        ("monitor", code!(32, "monitor"), all_controls),
        ("mwait", code!(32, "mwait"), all_controls),
        ("rdrand", code!(64, "rdrand rax"), all_controls),
        ("invpcid", code!(64, "invpcid rax, [rbx + 16]"), all_controls),
        ("invpcid not enabled", code!(64, "invpcid rax, [rbx]"), fresh),
        ("read dr7", code!(64, "mov r9, dr7"), all_controls),
        ("prefixed hlt", code!(64, ".byte 0x66, 0x48"), fresh),
        ("prefixed cpuid", code!(32, ".byte 0x2e, 0x66; cpuid"), fresh),
        ("locked cpuid", code!(32, ".byte 0xf0; cpuid"), fresh),
        ("sixteen bytes", code!(32, ".fill 14, 1, 0x66; cpuid"), fresh),
        ("vmread", code!(64, "vmread [rax + 4], rbx"), fresh),
        ("vmxon", code!(32, "vmxon [eax]"), fresh),
        ("invept", code!(64, "invept rax, [rbx]"), fresh),
        ("vmlaunch in ring 3", code!(32, "vmlaunch"), Vm::enter_ring_3),
        ("vmptrld in real mode", code!(16, "vmptrld [bx]"), fresh),
        ("vmcall in real mode", code!(16, "vmcall"), fresh),
        ("vmmcall", code!(64, "vmmcall"), fresh),
        ("getsec", code!(32, "getsec"), fresh),
        ("rsm", code!(32, "rsm"), fresh),
        ("hlt in ring 3", code!(32, "nop"), Vm::enter_ring_3),
        ("rdmsr in ring 3", code!(32, "rdmsr"), Vm::enter_ring_3),
        ("invd in ring 3", code!(32, "invd"), Vm::enter_ring_3),
        ("pause in ring 3", code!(32, "pause"), all_controls_in_ring_3),
        ("lgdt in ring 3", code!(32, "lgdt [eax]"), all_controls_in_ring_3),
        ("mov dr in ring 3", code!(32, "mov dr0, eax"), all_controls_in_ring_3),
        ("mwait in ring 3", code!(32, "mwait"), all_controls_in_ring_3),
        ("lmsw", code!(32, "mov eax, 0xb; lmsw ax"), |vm| vm.cr0_watch.set(8)),
        ("lmsw cannot clear PE", code!(32, "lmsw ax"), |vm| vm.cr0_watch.set(1)),
        ("an unsupported bit of CR4", code!(32, "mov eax, 0x8000; mov cr4, eax"), fresh),
        ("paging without PE", code!(32, "mov eax, 0x80000030; mov cr0, eax"), fresh),
        ("rep insb with no rounds", code!(32, "rep insb"), fresh),
        ("a port by the TSS", code!(32, "out 8, al; out 9, al"), |vm| {
            vm.enter_ring_3();
            vm.tr.update(|tr| Segment { limit: 0x6f, ..tr });
            write(TSS + 104, 0x200_u64);
        }),
        ("the last port", code!(32, "mov edx, 0xffff; in eax, dx"), |vm| {
            vm.primary.set(primary::IO_BITMAP)
        }),
        ("a bad FS base", code!(64, "mov ecx, 0xc0000100; mov edx, 0x80000000; wrmsr"), |vm| {
            vm.primary.set(primary::MSR_BITMAP);
        }),
        ("add to a hole", code!(32, "lock add [0x20000], eax"), fresh),
        ("x87 store to a hole", code!(32, "fld1; fstp qword ptr [0xfffc]"), fresh),
        ("movs to a hole", code!(32, "mov edi, 0x20000; movsb"), fresh),
        (
            "fetch across into a hole",
            code!(32, "mov byte ptr [0xffff], 0xb8; mov eax, 0xffff; jmp eax"),
            fresh,
        ),
        ("descriptor in a hole", code!(32, "mov eax, 0x10; mov ds, eax"), |vm| {
            vm.gdtr.set(Segment::table(0x2_0000, 0xff))
        }),
        ("gate in a hole", code!(32, "int 5"), |vm| vm.idtr.set(Segment::table(0x2_0000, 0xff))),
        ("PDPTEs in a hole", code!(32, "mov eax, 0x80000031; mov cr0, eax"), |vm| {
            vm.cr3.set(0x2_0020);
            vm.cr4.set(0x20);
        }),
        (
            "window after mov ss",
            code!(32, "mov eax, ss; push 0x202; sti; mov ss, eax; nop; nop"),
            |vm| {
                vm.event.set(WANT_INTERRUPT_WINDOW);
            },
        ),
        ("window after popf", code!(32, "push 0x202; popfd; nop"), |vm| {
            vm.event.set(WANT_INTERRUPT_WINDOW)
        }),
        ("NMI window at once", code!(32, "nop"), |vm| vm.event.set(WANT_NMI_WINDOW)),
        ("window of a halted guest", code!(32, "nop"), |vm| {
            vm.activity.set(1);
            vm.rflags.set(0x202);
            vm.event.set(WANT_INTERRUPT_WINDOW);
        }),
    ];
    try_each(Vm::new(), &trials);
}

fn attributes(segment: &Volatile<Segment>, attributes: u16) {
    segment.update(|segment| Segment { attributes, ..segment });
}

pub fn vcpu_entry_checks() {
    let (real, protected, long) = (code!(16, "nop"), code!(32, "nop"), code!(64, "nop"));
    let trials: [Trial; _] = [
        ("DS not accessed", protected, |vm| attributes(&vm.ds, 0xc92)),
        ("DS not granular", protected, |vm| attributes(&vm.ds, 0x493)),
        ("DS unusable", protected, |vm| attributes(&vm.ds, 0x1000)),
        ("DS execute-only", protected, |vm| attributes(&vm.ds, 0xc99)),
        ("DS with RPL 3", protected, |vm| vm.ds.set(Segment::flat(0x13, 0xc93))),
        ("SS unusable", long, |vm| attributes(&vm.ss, 0x1000)),
        ("SS read-only", protected, |vm| attributes(&vm.ss, 0xc91)),
        ("CS as data in real mode", real, |vm| attributes(&vm.cs, 0x93)),
        ("CS with L and D", long, |vm| attributes(&vm.cs, 0xe9b)),
        ("CS not present", protected, |vm| attributes(&vm.cs, 0xc1b)),
        ("TR not busy", protected, |vm| attributes(&vm.tr, 0x89)),
        ("a 16-bit TSS", protected, |vm| attributes(&vm.tr, 0x83)),
        ("a 16-bit TSS in long mode", long, |vm| attributes(&vm.tr, 0x83)),
        ("LDTR of zeroes", protected, |vm| attributes(&vm.ldtr, 0)),
        ("GS base", long, |vm| vm.gs.update(|gs| Segment { base: 1 << 47, ..gs })),
        ("IDTR limit", protected, |vm| vm.idtr.set(Segment::table(IDT, 0x1_0000))),
        ("RFLAGS bit 3", protected, |vm| vm.rflags.set(0xa)),
        ("RFLAGS.VM", protected, |vm| vm.rflags.set(0x2_0002)),
        ("RIP above 4 GiB", protected, |vm| vm.rip.set(1 << 32)),
        ("LME without LMA", long, |vm| vm.efer.set(0x100)),
        ("LMA without LME", long, |vm| vm.efer.set(0x400)),
        ("EFER bit 1", protected, |vm| vm.efer.set(2)),
        ("PCIDE", protected, |vm| vm.cr4.set(0x2_0000)),
        ("an unsupported bit of CR4", protected, |vm| vm.cr4.set(0x8000)),
        ("CR0 without NE", protected, |vm| vm.cr0.set(1)),
        ("CR3 bit 60", long, |vm| vm.cr3.set(1 << 60)),
        ("SYSENTER_EIP", long, |vm| vm.sysenter_eip.set(1 << 55)),
        ("activity 4", protected, |vm| vm.activity.set(4)),
        ("STI shadow with IF clear", protected, |vm| vm.blocking.set(1)),
        ("MOV SS shadow", protected, |vm| vm.blocking.set(2)),
        ("SMI blocking", protected, |vm| vm.blocking.set(4)),
        ("NMI with vector 3", protected, |vm| vm.event.set(NMI + 1)),
        ("exception 32", protected, |vm| vm.event.set(EXCEPTION | 32)),
        ("#GP without a code", protected, |vm| vm.event.set(EXCEPTION | 13)),
        ("#UD with a code", protected, |vm| vm.event.set(EXCEPTION | WITH_ERROR_CODE | 6)),
        ("#GP in real mode", real, |vm| vm.event.set(EXCEPTION | 13)),
        ("event bit 14", protected, |vm| vm.event.set(EXCEPTION | 1 << 14 | 6)),
        ("an event that is not valid", protected, |vm| vm.event.set(0x7fff_cfff)),
        ("int n of 16 bytes", protected, |vm| {
            vm.length.set(16);
            vm.event.set(SOFTWARE_INTERRUPT | 0x30);
        }),
        ("an injected exception is not caught", protected, |vm| {
            vm.exceptions.set(u32::MAX);
            vm.event.set(EXCEPTION | 6);
        }),
        ("APIC registers without the TPR shadow", protected, |vm| {
            vm.secondary.set(secondary::APIC_REGISTERS)
        }),
    ];
    try_each(Vm::new(), &trials);
}

pub fn vcpu_apic_registers() {
    use secondary::*;
    const ALL: u32 = APIC_ACCESSES | APIC_REGISTERS | VIRTUAL_INTERRUPTS;
    let vm = Vm::with(WITH_APIC);
    map_apic_access_page(page(0xfee0_0000, Rights::RW)).unwrap();
    let trials = [
        ("plain memory", code!(32, "mov dword ptr [0xfee00080], 7; mov eax, [0xfee00080]"), 0),
        ("fetch", code!(32, "mov eax, 0xfee00010; jmp eax"), APIC_ACCESSES),
        (
            "a byte of the TPR",
            code!(32, "mov byte ptr [0xfee00080], 0x51; mov al, [0xfee00080]"),
            APIC_ACCESSES,
        ),
        ("EOI without virtual interrupts", code!(32, "mov [0xfee000b0], eax"), APIC_ACCESSES),
        ("the timer's count", code!(32, "mov eax, [0xfee00390]"), ALL),
        ("between registers", code!(32, "mov eax, [0xfee00024]"), ALL),
        ("write to the version", code!(32, "mov [0xfee00030], eax"), ALL),
        (
            "ICR high",
            code!(32, "mov dword ptr [0xfee00310], 0x12345678; mov eax, [0xfee00310]"),
            ALL,
        ),
        ("IPI to others", code!(32, "mov dword ptr [0xfee00300], 0xc0040"), ALL),
        ("self-IPI", code!(32, "mov dword ptr [0xfee00300], 0x40040; sti; nop; nop"), ALL),
        ("self-IPI below the TPR", code!(32, "sti; mov dword ptr [0xfee00300], 0x40021; nop"), ALL),
        (
            "a lower TPR",
            code!(32, "sti; mov dword ptr [0xfee00300], 0x40021; mov [0xfee00080], eax; nop"),
            ALL,
        ),
        ("EOI with none in service", code!(32, "mov [0xfee000b0], eax"), ALL),
        ("CR8 of 16", code!(64, "mov eax, 16; mov cr8, rax"), 0),
    ];
    for (name, code, controls) in trials {
        vm.prepare(code);
        (0..0x400).step_by(4).for_each(|offset| vm.vlapic(offset).set(0));
        vm.vlapic(TPR).set(0x20);
        enter(vm, controls);
        show_exit(vm, name);
        show!(
            name,
            rax = vm.rax,
            status = vm.interrupt_status,
            tpr = *vm.vlapic(TPR),
            ppr = *vm.vlapic(0xa0)
        );
    }
    for (name, threshold, controls) in
        [("threshold", 3, 0), ("with accesses", 3, APIC_ACCESSES), ("16", 16, APIC_ACCESSES)]
    {
        vm.prepare(code!(32, "nop"));
        vm.tpr_threshold.set(threshold);
        enter(vm, controls);
        show_exit(vm, name);
    }
}

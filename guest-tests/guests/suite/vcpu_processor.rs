//! What a guest's processor does by itself: segments, gates, paging and debugging. Every exception
//! exits, so each line shows the first one.

use crate::{
    show,
    vcpu_corners::{Trial, fresh, show_exit},
    vm::*,
};

/// A selector beyond the usual descriptors.
const EXTRA: u64 = GDT + 0x40;

fn try_each(trials: &[Trial]) {
    let vm = Vm::new();
    for (name, code, change) in trials {
        write(STACK - 0x840, [0_u64; 0x108]);
        vm.run_with(*code, |vm| {
            vm.exceptions.set(u32::MAX);
            vm.gdtr.set(Segment::table(GDT, 0x4f));
            change(vm);
        });
        show_exit(vm, name);
        let (cs, ss, top) =
            (vm.cs.get().selector, vm.ss.get().selector, vm.rsp.get() % (RAM_SIZE - 16));
        // Arithmetic flags are often undefined, and RF differs between processors.
        let flags = vm.rflags.get() & !0x1_08d5;
        let [first, second] = read::<[u64; 2]>(top);
        show!(
            name,
            rax = vm.rax,
            cs = cs,
            ss = ss,
            rsp = vm.rsp,
            flags = flags,
            top = first,
            next = second
        );
    }
}

fn extra(descriptor: u64) {
    write(EXTRA, [descriptor, 0]);
}

/// Lets ring 3 through a gate to the `hlt` at [`STUBS`].
fn call_gate(vm: &Vm, code: u64, arguments: u64) {
    extra(0xec00_0000_0000 | arguments << 32 | code << 16 | STUBS);
    vm.enter_ring_3();
}

fn virtual_8086(vm: &Vm, flags: u64) {
    vm.cs.set(Segment { attributes: 0xf3, ..Segment::table(0, 0xffff) });
    vm.set_data_segments(vm.cs.get());
    vm.rflags.set(0x2_0002 | flags);
}

fn with_extensions(vm: &Vm) {
    virtual_8086(vm, 0);
    vm.cr4.set(1);
    vm.tr.update(|tr| Segment { limit: 0x87, ..tr });
    write(TSS + 102, 0x88_u16);
    write(4 * 0x21, 0x1100_u32);
    place(0x1100, code!(16, "cpuid"));
}

fn fast_calls(vm: &Vm) {
    vm.efer.update(|efer| efer | 1);
    vm.star.set(0x0023_0018 << 32);
    vm.lstar.set(STUBS);
    vm.fmask.set(0x400);
    vm.sysenter_cs.set(8);
    vm.sysenter_eip.set(STUBS);
    vm.sysenter_esp.set(0x7000);
}

/// 16-bit code, for a trial that sets up 32-bit protected mode around it.
fn in_protected_mode(code: Code) -> Code {
    Code { bits: 32, ..code }
}

pub fn vcpu_segments() {
    let load_ds = code!(32, "mov eax, 0x40; mov ds, eax; mov [0xffe], eax");
    try_each(&[
        ("not present", load_ds, |_| extra(0x00cf_1300_0000_ffff)),
        ("read-only", load_ds, |_| extra(0x00cf_9100_0000_ffff)),
        ("limit", load_ds, |_| extra(0x0040_9300_5000_0fff)),
        ("expand-down", load_ds, |_| extra(0x0040_9700_5000_0ffd)),
        ("accessed bit", code!(32, "mov eax, 0x40; mov es, eax; mov eax, [0x3044]"), |_| {
            extra(0x00cf_9200_0000_ffff)
        }),
        ("null", code!(32, "mov ds, eax; mov eax, [0]"), fresh),
        ("null SS", code!(32, "mov ss, eax"), fresh),
        ("null SS in long mode", code!(64, "mov ss, eax; push 1"), fresh),
        ("SS not present", code!(32, "mov eax, 0x40; mov ss, eax"), |_| {
            extra(0x00cf_1300_0000_ffff)
        }),
        ("real-mode limit", code!(16, "mov ax, [0xffff]"), |vm| vm.exceptions.set(0)),
        ("real-mode stack", code!(16, "mov bp, 0xffff; mov ax, [bp]"), |vm| vm.exceptions.set(0)),
        ("not canonical", code!(64, "bts rbp, 50; mov eax, [rbp]"), fresh),
        ("jump not canonical", code!(64, "bts rax, 50; jmp rax"), fresh),
        (
            "lar and lsl",
            code!(32, "mov ebx, 0x20; lar eax, ebx; lsl ecx, ebx; and eax, 0xf0ffff; add eax, ecx"),
            fresh,
        ),
        ("verw", code!(32, "mov ebx, 8; verw bx; setz al; verr bx; setz ah"), fresh),
        ("LDT", code!(32, "mov eax, 0x40; lldt ax; mov eax, 0x14; mov ss, eax"), |_| {
            extra(0x8200_3000_0017)
        }),
        ("ltr", code!(64, "mov eax, 0x40; ltr ax; mov eax, [0x3044]"), |_| extra(0x8900_3100_0067)),
        ("ltr when busy", code!(32, "mov eax, 0x20; ltr ax"), fresh),
        (
            "far call and return",
            code!(32, ".byte 0x9a; .long 0x1008; .word 8; hlt; mov eax, [esp]; retf 4"),
            fresh,
        ),
        ("far call in real mode", code!(16, ".byte 0x9a; .word 5, 0x100"), fresh),
        ("far jump to ring 3", code!(32, ".byte 0xea; .long 0; .word 0x33"), fresh),
        ("call gate", code!(32, "push 5; push 6; .byte 0x9a; .long 0; .word 0x43"), |vm| {
            call_gate(vm, 8, 2)
        }),
        ("jump through it", code!(32, ".byte 0xea; .long 0; .word 0x43"), |vm| call_gate(vm, 8, 0)),
        (
            "call gate in long mode",
            code!(64, "mov byte ptr [rsp - 4], 0x43; .byte 0xff, 0x5c, 0x24, 0xf8"),
            |vm| call_gate(vm, 0x18, 0),
        ),
        (
            "return to ring 3",
            code!(
                32,
                "push 0x3b; push 0x7000; push 0x33; push 0x1011; retf; .fill 2, 1, 0x90; mov eax, ds"
            ),
            fresh,
        ),
        (
            "iret to ring 3",
            code!(32, "push 0x3b; push 0x7000; push 0x3202; push 0x33; push 0x1014; iretd; cpuid"),
            fresh,
        ),
        (
            "iretq to 32 bits",
            code!(
                64,
                "push 0x10; push 0x7000; push 2; push 8; push 0x1011; iretq; .byte 0x90, 0x48"
            ),
            fresh,
        ),
        ("int from ring 3", code!(32, "int 0x30"), Vm::enter_ring_3),
        ("interrupt stack", code!(64, "int 0x30"), |_| {
            write(IDT + 16 * 0x30 + 4, 2_u8);
            write(TSS + 44, 0x7108_u64);
        }),
        ("16-bit trap gate", code!(32, "sti; int 0x30"), |_| write(IDT + 8 * 0x30 + 5, 0x87_u8)),
        ("jump to a TSS", code!(32, ".byte 0xea; .long 0; .word 0x40"), |_| {
            extra(0x8900_3200_0067)
        }),
        ("task gate", code!(32, "int 0x30"), |_| {
            extra(0x8900_3200_0067);
            write(IDT + 8 * 0x30, 0x8500_0040_0000_u64);
        }),
        ("iret from a task", code!(32, "iretd"), |vm| {
            write(TSS, 0x20_u16);
            vm.rflags.set(0x4002);
        }),
        ("double fault", code!(32, "mov ss, eax"), |vm| {
            write(IDT + 8 * 13 + 5, 0x0e_u8);
            vm.exceptions.set(0);
        }),
        ("popf in ring 3", code!(32, "push 0x243202; popfd; cpuid"), Vm::enter_ring_3),
        ("syscall", code!(64, "std; syscall"), fast_calls),
        ("syscall when disabled", code!(64, "syscall"), fresh),
        (
            "sysret",
            code!(64, "lea rcx, [rip + 2f]; mov r11d, 0x202; sysretq; 2: cpuid"),
            fast_calls,
        ),
        ("sysenter", code!(32, "sti; sysenter"), fast_calls),
        ("sysexit", code!(32, "mov edx, 0x100c; mov ecx, 0x7000; sysexit; cpuid"), fast_calls),
        ("8086: int", in_protected_mode(code!(16, "int 0x21")), |vm| virtual_8086(vm, 0)),
        (
            "8086: int with IOPL 3",
            in_protected_mode(code!(16, "mov ax, 0x12; mov es, ax; int 0x21")),
            |vm| {
                virtual_8086(vm, 0x3000);
                write(IDT + 8 * 0x21 + 5, 0xee_u8);
            },
        ),
        ("8086: pushf", in_protected_mode(code!(16, "pushf")), |vm| virtual_8086(vm, 0)),
        (
            "8086: pushf with VME",
            in_protected_mode(code!(16, "sti; pushf; cli; popf; cpuid")),
            with_extensions,
        ),
        ("8086: int with VME", in_protected_mode(code!(16, "sti; int 0x21")), with_extensions),
        (
            "iret to 8086",
            code!(
                32,
                "push 0; push 0; push 0; push 0; push 0; push 0x7000; push 0x20002; push 0x100; push 0x1c; iretd; cpuid"
            ),
            fresh,
        ),
        ("enter", code!(32, "mov ebp, 0x7ff0; enter 8, 2; mov eax, ebp"), fresh),
        ("pusha", code!(16, "mov di, 1; mov si, 2; pusha"), fresh),
        (
            "decimal",
            code!(
                32,
                "mov al, 0x79; add al, 0x35; daa; sub al, 0x47; das; aam; add al, 9; aaa; aad"
            ),
            fresh,
        ),
        ("bound", code!(32, "inc eax; bound eax, [0x5000]"), fresh),
        ("into", code!(32, "mov al, 0x7f; inc al; into"), fresh),
        (
            "bit far away",
            code!(32, "mov ecx, -0x7ffd; bts [0x6000], ecx; mov eax, [0x5000]"),
            fresh,
        ),
        ("xlat", code!(16, "mov bx, 0x3000; mov al, 13; xlatb"), fresh),
    ]);
}

/// The entry of the large page at 2 MiB, which comes to lie over the first.
fn second_page(flags: u64) {
    write(PML4 + 0x2008, 0x80 | flags);
}

pub fn vcpu_paging_and_debugging() {
    let store = code!(64, "mov [0x205000], eax; mov rax, [0xb008]");
    let jump = code!(64, "mov eax, 0x202000; jmp rax");
    try_each(&[
        ("accessed and dirty", store, |_| second_page(3)),
        ("read-only", store, |_| second_page(1)),
        ("read-only with WP", store, |vm| {
            second_page(1);
            vm.cr0.set(0x8001_0031);
        }),
        ("supervisor page", store, |vm| {
            second_page(3);
            vm.enter_ring_3();
        }),
        ("reserved bit", store, |_| second_page(0x2003)),
        ("NX when disabled", jump, |_| second_page(1 << 63 | 3)),
        ("NX", jump, |vm| {
            second_page(1 << 63 | 3);
            vm.efer.set(0xd00);
        }),
        ("SMEP", jump, |vm| vm.cr4.set(0x10_0020)),
        ("across two pages", code!(64, "mov eax, [0x1ffffe]"), |_| {
            map_guest(SELF, 0x1f_f000, page(spare(0), Rights::RW)).unwrap();
            second_page(0);
        }),
        (
            "invlpg",
            code!(
                64,
                "mov eax, [0x203008]; mov byte ptr [0xb008], 0; invlpg [0x203000]; mov ebx, [0x203008]"
            ),
            |_| second_page(3),
        ),
        ("32-bit paging", code!(32, "mov eax, [0x403008]; mov ebx, [0x800000]"), |vm| {
            write(0xd000, [0x83_u32, 0x83]);
            vm.cr3.set(0xd000);
            vm.cr4.set(0x10);
            vm.cr0.set(0x8000_0031);
        }),
        (
            "PAE from the PDPTEs",
            code!(32, "mov eax, [0x40003008]; mov ebx, cr3; mov cr3, ebx; nop"),
            |vm| {
                vm.pdptes.set([0xb001, 0xb001, 0, 0]);
                vm.cr3.set(0xe000);
                vm.cr4.set(0x20);
                vm.cr0.set(0x8000_0031);
            },
        ),
        ("x87 with TS", code!(32, "fld1"), |vm| vm.cr0.set(0x39)),
        ("wait with TS", code!(32, "wait"), |vm| vm.cr0.set(0x39)),
        ("SSE without OSFXSR", code!(32, "xorps xmm0, xmm0"), fresh),
        ("misaligned SSE", code!(32, "movaps xmm0, [0x5008]"), |vm| vm.cr4.set(0x200)),
        ("AVX without its state", code!(64, "vzeroupper"), |vm| vm.cr4.set(0x4_0220)),
        (
            "x87 in real mode",
            code!(16, "fninit; fldpi; mov bx, 0x5000; fstp dword ptr [bx]; mov eax, [bx]"),
            fresh,
        ),
        (
            "x87 exception",
            code!(32, "fninit; push 0x37b; fldcw [esp]; fld1; fldz; fdivp; wait"),
            fresh,
        ),
        (
            "an invalid SSE division",
            code!(32, "fninit; push 0x1f80; ldmxcsr [esp]; divps xmm0, xmm0"),
            |vm| vm.cr4.set(0x600),
        ),
        (
            "xsave",
            code!(64, "mov eax, -1; xsave [0x5000]; xrstor [0x5000]; mov eax, [0x5018]"),
            |vm| {
                vm.cr4.set(0x4_0220);
                vm.xcr0.set(3);
            },
        ),
        (
            "gather",
            code!(
                64,
                "mov ebx, 0x3008; vpcmpeqd ymm2, ymm2, ymm2; vpabsd ymm1, ymm2; vpgatherdd ymm3, [rbx + 4 * ymm1], ymm2; vmovq rax, xmm3"
            ),
            |vm| {
                vm.cr4.set(0x4_0220);
                vm.xcr0.set(7);
            },
        ),
        (
            "code breakpoint",
            code!(32, "mov eax, 0x1010; mov dr1, eax; mov eax, 4; mov dr7, eax; nop"),
            fresh,
        ),
        (
            "data breakpoint",
            code!(
                32,
                "mov eax, 0x5004; mov dr0, eax; mov eax, 0xd0001; mov dr7, eax; mov ebx, [0x5004]; mov [0x5002], ebx; nop"
            ),
            fresh,
        ),
        ("general detect", code!(32, "mov eax, 0x2000; mov dr7, eax; mov eax, dr0"), fresh),
        (
            "single step of rep",
            code!(32, "mov ecx, 3; mov edi, 0x5000; push 0x102; popfd; rep stosb"),
            fresh,
        ),
        (
            "single step of mov ss",
            code!(32, "mov eax, ss; push 0x102; popfd; mov ss, eax; nop; nop"),
            fresh,
        ),
        ("single step into a handler", code!(32, "push 0x102; popfd; nop"), |vm| {
            vm.exceptions.set(0)
        }),
        ("int1", code!(32, ".byte 0xf1"), |vm| vm.exceptions.set(0)),
    ]);
}

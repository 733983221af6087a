//! The processor as a thread sees it.

use crate::{events::TRAP_FLAG, support::*};

fn say_segments(whose: &str) {
    let (cs, ss) = (execute!("mov eax, cs"), execute!("mov eax, ss"));
    let (ds, es) = (execute!("mov eax, ds"), execute!("mov eax, es"));
    let (fs, gs) = (execute!("mov eax, fs"), execute!("mov eax, gs"));
    println!("{whose}: cs {cs:#x} ss {ss:#x} ds {ds:#x} es {es:#x} fs {fs:#x} gs {gs:#x}");
}

pub fn segments() {
    say_segments("root");
    call(Local::here().portal(|_| say_segments("handler"))).unwrap();
    spawn(2, || {
        say_segments("new thread");
        look_up(SELF);
        say_segments("after a hypercall");
        attempt!("ud2");
        say_segments("after an exception");
    });
    say("load ds with null", attempt!("mov ds, eax"));
    say("load ds from ss", attempt!("mov eax, ss; mov ds, eax"));
    say("load ds with the kernel's data segment", attempt!("mov ds, eax", 0x10, 0));
}

/// KVM would answer one of them, and rewrite the other.
pub fn hypercall_instructions() {
    events(0);
    say("vmcall", attempt!("vmcall"));
    say("vmmcall", attempt!("vmmcall"));
}

pub fn instructions() {
    events(0);
    say("int 3 in two bytes", attempt!(".byte 0xcd, 3"));
    say("int 4", attempt!("int 4"));
    // QEMU and real CPUs disagree about the error code.
    let vector = |attempt: Attempt| attempt.fault.unwrap().vector;
    say("int 0 gives exception", vector(attempt!("int 0")));
    say("int 14 gives exception", vector(attempt!("int 14")));
    say("int 0x80 gives exception", vector(attempt!("int 0x80")));
    say("int 0xff gives exception", vector(attempt!("int 0xff")));
    say("sti", attempt!("sti"));
    say("swapgs", attempt!("swapgs"));
    say("sysretq", attempt!("sysretq"));
    say("read cr3", attempt!("mov rax, cr3"));
    say("read dr7", attempt!("mov rax, dr7"));
    say("wrmsr", attempt!("mov ecx, 0x10; wrmsr"));
    say("invlpg", attempt!("invlpg [rsp]"));
    say("wbinvd", attempt!("wbinvd"));
    say("lgdt", attempt!("lgdt [rsp]"));
    say("xsetbv", attempt!("xor ecx, ecx; xsetbv", 3, 0));
    say("rdpmc", attempt!("xor ecx, ecx; rdpmc"));
    say("cpuid", attempt!("push rbx; cpuid; pop rbx"));
    say_hex("xcr0 bits 1:0", execute!("xor ecx, ecx; xgetbv") & 3);

    let data = new_pages(&[0]);
    say("aligned SSE load", attempt!("movaps xmm0, [rdx]", 0, data));
    say("misaligned SSE load", attempt!("movaps xmm0, [rdx]", 0, data + 8));
    say(
        "misaligned load with AC set",
        attempt!(
            "lea r15, [rip + 2f]; pushfq; or dword ptr [rsp], 0x40000; popfq; mov rax, [rdx]
             2: pushfq; and dword ptr [rsp], ~0x40000; popfq",
            0,
            data + 1
        ),
    );
    let flags = execute!("push rax; popfq; pushfq; pop rax", 0x3000, 0);
    say_hex("rflags after popf of IOPL 3 without IF", flags);
    say("string output to a denied port", attempt!("mov rsi, rsp; outsb", 0, 0x80));
    alias(data, Rights::R, WINDOW);
    let Loaded(straddling) = load(slot(1) - 4);
    say("load that runs into an unmapped page", straddling);
    say_hex("its fault address", straddling.fault.unwrap().address);
    let pushed =
        attempt!("lea r15, [rip + 2f]; xchg rsp, rax; push rax; 2: mov rsp, rax", slot(3), 0);
    say("push with an unmapped stack", pushed);
}

/// Intel raises #GP and AMD #UD.
pub fn sysenter() {
    events(0);
    say("sysenter faults", attempt!("sysenter").fault.is_some());
}

/// Sets the trap flag, runs the code with its start in r9, and yields rflags.
macro_rules! stepping {
    ($code:literal, $rax:expr, $rdx:expr) => {
        execute!(
            concat!(
                "lea r9, [rip + 2f]; pushfq; or dword ptr [rsp], 0x100; popfq; 2: ",
                $code,
                "; pushfq; pop rax"
            ),
            $rax,
            $rdx
        )
    };
}

pub fn single_stepping() {
    events(0);
    take_ports(0x80, 0).unwrap();
    let steps = shared(0);
    on_event(|utcb, number| {
        assert_eq!(number, event::DEBUG);
        let state = utcb.state();
        mark_digit(state.rip.get() - state.r9.get());
        steps.update(|steps| steps + 1);
        if steps.get() == 3 {
            state.rflags.update(|flags| flags & !TRAP_FLAG);
        }
        true
    });
    let report = |name, flags: u64| {
        say_order(name);
        steps.set(0);
        flags & TRAP_FLAG != 0
    };
    report("three nops", stepping!("nop; nop; nop", 0, 0));
    report("a port read between nops", stepping!("nop; in al, dx; nop", 0, 0x80));
    report("a port write between nops", stepping!("nop; out dx, al; nop", 0, 0x80));
    let survives = report("a hypercall", stepping!("mov edi, eax; syscall; nop; nop", 19, 0));
    say("the trap flag survives it", survives);
}

fn is_page_fault_at(attempt: Attempt, address: u64) -> bool {
    attempt.fault.is_some_and(|fault| (fault.vector, fault.address) == (event::PAGE_FAULT, address))
}

fn count_accessible(name: &str, addresses: impl Iterator<Item = u64> + Clone) {
    let count = |access: fn(u64) -> Attempt| {
        addresses.clone().filter(|address| !is_page_fault_at(access(*address), *address)).count()
    };
    println!("{name}, reads without a page fault: {}", count(|address| load(address).0));
    println!("{name}, writes without a page fault: {}", count(|address| store(address, 0)));
}

/// Nothing above user space can be used, whatever the kernel keeps there.
pub fn kernel_addresses() {
    const UPPER_HALF: u64 = 0xffff_8000_0000_0000;
    events(0);
    count_accessible("the last page of the lower half", [USER_END].into_iter());
    count_accessible(
        "every 4 TiB of the upper half",
        (0..32).map(|step| UPPER_HALF + (step << 42)),
    );
    count_accessible("the last GiB but one", (0..8).map(|step| (!0 << 31) + (step << 27)));
    count_accessible(
        "the last 64 pages",
        (1..=64u64).map(|pages| (pages * PAGE_SIZE).wrapping_neg()),
    );
    say("a jump to the upper half faults there", is_page_fault_at(jump_to(UPPER_HALF), UPPER_HALF));
    say("a jump to the end of user space", jump_to(USER_END));
}

/// The pages through which hedrun leaves the guest.
pub fn stub_pages() {
    const STUBS: u64 = !0 << 30;
    events(0);
    count_accessible("the syscall stub", [STUBS].into_iter());
    count_accessible("tables and stacks", (2..32).map(|index| STUBS + index * PAGE_SIZE));
}

/// A thread cannot tell from its registers that it was preempted.
pub fn preempted_registers() {
    let rounds = shared(0u64);
    spawn(2, || {
        for _ in 0..5 {
            sleep_ms(2);
            execute!("vpcmpeqb xmm14, xmm14, xmm14; fninit; fldpi");
            rounds.update(|rounds| rounds + 1);
        }
    });
    let (mut general, mut vector) = ([1u64, 2, 3, 4, 5, 6], [7u64, 8, 9, 10]);
    let (flags, x87): (u64, u64);
    // SAFETY: All changes are declared. The x87 stack ends empty and the direction flag clear.
    unsafe {
        core::arch::asm!(
            "vmovdqu ymm14, [rsi]; fld1; std",
            "2: cmp qword ptr [rdi], 5; jne 2b",
            "pushfq; pop rax; cld; vmovdqu [rsi], ymm14; push 0; fistp dword ptr [rsp]; pop rdi",
            inout("rcx") general[0], inout("rdx") general[1], inout("r8") general[2],
            inout("r11") general[3], inout("r12") general[4], inout("r15") general[5],
            in("rsi") &raw mut vector, inout("rdi") core::ptr::from_ref(rounds) => x87,
            out("rax") flags, clobber_abi("C"),
        );
    }
    say("general registers kept", general == [1, 2, 3, 4, 5, 6]);
    say("ymm14 kept", vector == [7, 8, 9, 10]);
    say("top of the x87 stack", x87);
    say_hex("rflags, with DF set", flags);
}

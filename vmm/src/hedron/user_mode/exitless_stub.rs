//! The guest's side of the mailbox. One page of code is mapped once for each CPU, with that CPU's
//! mailbox behind it.

#![expect(unsafe_code, reason = "the stub is assembly")]

use std::ops::Range;

use hypercall_engine::hedron::CpuId;
use hypercall_engine::hedron::abi::{PAGE_SIZE, Registers};

use super::mailbox::{self, Answer};
use super::stubs::{DOORBELL_ADDRESS, LANES};

/// About as long as leaving KVM takes.
const SPINS: u32 = 1024;

std::arch::global_asm!(
    ".pushsection .rodata.hedrun_stub, \"a\"",
    ".balign 4096",
    ".globl hedrun_stub, hedrun_stub_marks",
    ".hidden hedrun_stub, hedrun_stub_marks",
    "hedrun_stub:",
    ".Lstart:",
    ".set .Lstate, .Lstart + 4096 + {state}",
    ".set .Lwords, .Lstart + 4096 + {words}",
    // Until all is saved, only r11 changes, which `syscall` has spoilt already.
    ".set .Lslot, 0",
    ".irp register, rax,rcx,rdx,rbx,rbp,rsi,rdi,r8,r9,r10,r11,r12,r13,r14,r15",
    "mov [rip + .Lwords + .Lslot], \\register",
    ".set .Lslot, .Lslot + 8",
    ".endr",
    "mov [rip + .Lwords + 8 * {rsp}], rsp",
    "rdfsbase r11",
    "mov [rip + .Lwords + 8 * {fs}], r11",
    "rdgsbase r11",
    "mov [rip + .Lwords + 8 * {gs}], r11",
    ".Lsaved:",
    // Hardware is in ring 0 now and kvm_pvm in ring 3. The rest runs in ring 3 on both.
    "mov eax, cs",
    "test al, 3",
    "jnz .Lpost",
    "lea rcx, [rip + .Lpost]",
    "mov r11d, 0x202",
    "sysretq",
    ".Lpost:",
    "mov dword ptr [rip + .Lstate], {posted}",
    ".Lposted:",
    "mov ecx, {spins}",
    ".Lspin:",
    "mov ebx, [rip + .Lstate]",
    "cmp ebx, {resume}",
    "je .Lresume",
    "cmp ebx, {posted}",
    "ja .Lother",
    "pause",
    "dec ecx",
    "jnz .Lspin",
    ".Lleave:",
    "mov rax, {doorbell}",
    "mov [rax], al",
    ".Lrung:",
    "ud2",
    ".Lother:",
    "cmp ebx, {leave}",
    "je .Lleave",
    "mov eax, {components}",
    "xor edx, edx",
    "lea rcx, [rip + .Lstart + 4096]",
    "add rcx, [rcx + {save_to}]",
    "xsave64 [rcx]",
    ".Lfpu_saved:",
    "cmp ebx, {switch_ec}",
    "je .Lrestore",
    // Ring 0 loads the next PD's page tables, and returns to `.Lenter` in there.
    "int 4",
    ".Lenter:",
    "xor ebx, ebx",
    ".Lrestore:",
    "mov eax, {components}",
    "xor edx, edx",
    "lea rcx, [rip + .Lstart + 4096]",
    "add rcx, [rcx + {restore_from}]",
    "xrstor64 [rcx]",
    ".Lfpu_restored:",
    "test ebx, ebx",
    "jz .Lposted",
    ".Lresume:",
    // Reading a base costs a tenth of writing it.
    "rdfsbase rcx",
    "rdgsbase rdx",
    "xor rcx, [rip + .Lwords + 8 * {fs}]",
    "xor rdx, [rip + .Lwords + 8 * {gs}]",
    "or rcx, rdx",
    "jz .Lload",
    "mov rax, [rip + .Lwords + 8 * {fs}]",
    "wrfsbase rax",
    "mov rax, [rip + .Lwords + 8 * {gs}]",
    "wrgsbase rax",
    ".Lload:",
    ".set .Lslot, 0",
    ".irp register, rax,rcx,rdx,rbx,rbp,rsi,rdi,r8,r9,r10,r11,r12,r13,r14,r15",
    "mov \\register, [rip + .Lwords + .Lslot]",
    ".set .Lslot, .Lslot + 8",
    ".endr",
    // `iretq` is slow, but nothing else sets the trap flag for the right instruction.
    "test dword ptr [rip + .Lwords + 8 * {rflags}], {trap_flag}",
    "jnz .Lstepping",
    "lea rsp, [rip + .Lwords + 8 * {rflags}]",
    "popfq",
    "pop rsp",
    "jmp [rip + .Lwords + 8 * {rip}]",
    ".Lstepping:",
    "mov word ptr [rip + .Lwords + 8 * {cs}], cs",
    "mov word ptr [rip + .Lwords + 8 * {ss}], ss",
    "lea rsp, [rip + .Lwords + 8 * {rip}]",
    "iretq",
    ".org .Lstart + 4096, 0xf4",
    "hedrun_stub_marks:",
    ".quad .Lsaved - .Lstart, .Lposted - .Lstart, .Lrung - .Lstart, .Lfpu_saved - .Lstart",
    ".quad .Lenter - .Lstart, .Lfpu_restored - .Lstart",
    ".popsection",
    state = const mailbox::STATE,
    words = const mailbox::WORDS,
    save_to = const mailbox::SAVE_TO,
    restore_from = const mailbox::RESTORE_FROM,
    fs = const mailbox::FS_BASE,
    gs = const mailbox::GS_BASE,
    rip = const mailbox::RIP,
    cs = const mailbox::CS,
    rflags = const mailbox::RFLAGS,
    trap_flag = const Registers::TRAP_FLAG,
    rsp = const mailbox::RSP,
    ss = const mailbox::SS,
    posted = const mailbox::POSTED,
    resume = const Answer::Resume as u32,
    switch_ec = const Answer::SwitchEc as u32,
    leave = const Answer::Leave as u32,
    components = const hedrun_x86::XSAVE_COMPONENTS,
    spins = const SPINS,
    doorbell = const DOORBELL_ADDRESS as i64,
);

/// Offsets into the code. Each is the first instruction after what it names.
#[repr(C)]
pub struct Marks {
    /// The mailbox has all registers.
    pub saved: u64,
    pub posted: u64,
    /// The doorbell.
    pub rung: u64,
    pub fpu_saved: u64,
    /// A switch of the PD.
    pub switched: u64,
    pub fpu_restored: u64,
}

// SAFETY: the assembly above defines both, with these layouts, and nothing changes them.
unsafe extern "C" {
    #[link_name = "hedrun_stub"]
    pub safe static CODE: [u8; PAGE_SIZE as usize];
    #[link_name = "hedrun_stub_marks"]
    pub safe static MARKS: Marks;
}

/// Where this CPU's copy of the code lies.
pub fn addresses(cpu: CpuId) -> Range<u64> {
    let start = LANES + u64::from(cpu.0) * (1 + mailbox::PAGES as u64) * PAGE_SIZE;
    start..start + PAGE_SIZE
}

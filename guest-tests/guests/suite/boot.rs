//! The state at entry, the HIP, the first capabilities and boot modules.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{fpu::mxcsr, support::*};

static ENTRY_STATE: [AtomicU64; 17] = [const { AtomicU64::new(0) }; 17];

unsafe extern "C" {
    safe static image_end: u8;
}

/// The suite's entry point. `_start` would overwrite what the kernel passed.
#[unsafe(naked)]
#[unsafe(no_mangle)]
extern "C" fn record_entry_state() -> ! {
    core::arch::naked_asm!(
        "mov [rip + {state} + 16 * 8], rsp",
        "lea rsp, [rip + {state} + 16 * 8]",
        "pushfq",
        ".irp register, r15, r14, r13, r12, r10, r9, r8, rbp, rsi, rdx, rbx, rax, r11, rcx, rdi",
        "push \\register",
        ".endr",
        "mov rsp, [rip + {state} + 16 * 8]",
        "jmp _start",
        state = sym ENTRY_STATE,
    )
}

pub fn boot() {
    entry_state();
    information_page();

    let first_32 = (0..32).fold(0, |all, selector| all | look_up(Sel(selector)).0);
    say("selectors 0 to 31", Crd(first_32));
    say("selector 32", look_up(Sel::ROOT_PD));
    say("selector 33", look_up(Sel::ROOT_EC));
    say("selector 34", look_up(Sel::ROOT_SC));
    say("selector 34 is an SC", consumed_time(Sel::ROOT_SC));

    modules();

    events(0);
    say("write to the root UTCB", store((&raw const root_utcb().thread_local) as u64, 1));
    say("write to the HIP", store(hip().address(), 0));
    say("write to the text segment", store(IMAGE, 0));
    say("read past the image", load((&raw const image_end) as u64));
    say("read address 0", load(0));
    say("port that was not delegated", read_port(0x80));
}

fn entry_state() {
    let [rdi, rcx, r11, others @ .., rflags, rsp] =
        ENTRY_STATE.each_ref().map(|register| register.load(Relaxed));
    say("entry rdi (boot CPU)", rdi);
    say_hex("entry rsp (HIP)", rsp);
    say_hex("entry rflags", rflags);
    say("entry rcx is the entry point", rcx == record_entry_state as *const () as u64);
    say_hex("entry r11", r11);
    say_hex("entry, all other registers", others.iter().fold(0u64, |all, value| all | value));
    say("privilege level", execute!("mov eax, cs") & 3);
    say_hex("mxcsr", mxcsr());
    say_hex("x87 control word", execute!("push 0; fnstcw [rsp]; pop rax"));
}

fn information_page() {
    let hip = hip();
    let words = (0..hip.length.into()).step_by(2).map(|at| typed_at(hip.address() + at).get());
    let ranges_of = |kind| hip.memory().filter(|range| range.kind == kind).count();
    say_hex("hip signature", hip.signature);
    say("hip sum", words.fold(0, u16::wrapping_add));
    say("hip cpu_offset", hip.cpu_offset);
    say("hip cpu_size", hip.cpu_size);
    say("hip ioapic_offset", hip.ioapic_offset);
    say("hip ioapic_size", hip.ioapic_size);
    say("hip mem_offset", hip.mem_offset);
    say("hip mem_size", hip.mem_size);
    say("hip api_ver", hip.api_version);
    say_hex("hip sel_num", hip.selectors);
    say("hip sel_exc", hip.thread_events);
    say("hip sel_vmi", hip.vcpu_events);
    say("hip num_user_vectors", hip.user_vectors);
    say("hip cfg_page", hip.page_sizes);
    say("hip cfg_utcb", hip.utcb_sizes);
    say("hip freq_tsc set", hip.tsc_khz != 0);
    say("hip SVM flag", hip.features & 4 != 0);
    say("hip boot CPU flags", hip.cpus().next().unwrap().flags);
    say("hip lists RAM", ranges_of(hip::Memory::RAM) > 0);
    say("hip lists exactly one hypervisor region", ranges_of(hip::Memory::HYPERVISOR) == 1);
}

fn modules() {
    let [first, second] = [0, 1].map(|index| hip().modules().nth(index).unwrap());
    say("modules", hip().modules().count());
    say_hex("module 0 magic", typed_at::<u32>(view_physical(first.address)).get());
    say("module 0 arguments", arguments_of(first));
    say("module 1 size", second.size);
    say("module 1 page offset", second.address % PAGE_SIZE);
    say("module 1 arguments", arguments_of(second));
    let content = typed_at::<[u8; 24]>(view_physical(second.address)).get();
    say("module 1 content", str::from_utf8(&content).unwrap());
}

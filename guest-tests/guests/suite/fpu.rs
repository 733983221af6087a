//! FPU and vector state and the FS and GS bases belong to each EC.
//!
//! The cases watch xmm15, the vector register that the compiler would use last.

use crate::support::*;

pub fn mxcsr() -> u64 {
    execute!("push 0; stmxcsr [rsp]; pop rax")
}

fn set_state(value: u64) {
    execute!("movq xmm15, rax; shl rax, 12; wrfsbase rax; shl rax, 4; wrgsbase rax", value, 0);
}

fn say_state(name: &str) {
    let xmm = execute!("movq rax, xmm15");
    let (fs, gs) = (execute!("rdfsbase rax"), execute!("rdgsbase rax"));
    say(name, format_args!("xmm15 {xmm:#x} fs {fs:#x} gs {gs:#x}"));
}

fn trap_with(name: &str, mtd: Mtd) {
    say("portal and reply MTD", name);
    let base = new_selectors(5);
    Local::here().portal_at(base + event::BREAKPOINT, mtd, |_| {
        say_state("handler");
        set_state(5);
    });
    let trapper = Local::new(SELF, 0, base).portal(|_| {
        set_state(4);
        execute!("int3");
        say_state("after the trap");
    });
    call(trapper).unwrap();
}

pub fn fpu() {
    const ROUND_UP: u64 = 0x5f80;
    say_state("root on entry");
    set_state(1);
    execute!("push rax; ldmxcsr [rsp]; pop rax", ROUND_UP, 0);
    let server = Local::here().portal(|_| {
        say_state("server on entry");
        set_state(2);
    });
    call(server).unwrap();
    say_state("root after a call");
    call(server).unwrap();
    spawn(2, || {
        say_state("new thread");
        say_hex("new thread mxcsr", mxcsr());
        set_state(3);
    });
    say_state("root after a thread ran");
    say_hex("root mxcsr", mxcsr());
    trap_with("none", Mtd::NONE);
    trap_with("FS_GS", Mtd::FS_GS);
    trap_with("FPU", Mtd::FPU);
    execute!("wrfsbase rax", new_pages(&[0x715]) - 8, 0);
    sleep_ms(1);
    say_hex("load through fs after sleeping", execute!("mov rax, fs:[8]"));
}

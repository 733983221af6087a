//! Kernel pages as they were proposed in 2021.

use core::arch::asm;

use crate::prelude::*;

const XMM7: u64 = 160 + 7 * 16;

pub fn kernel_pages() {
    if !has_proposed_kernel_pages() {
        return;
    }
    let (kp, address) = (create(CREATE_KP, &[SELF.0]), new_address());
    let map = |pd, window: Crd, kp: Sel| sys(KP_CTRL, 0, pd, &[window.0, kp.0]);
    let window = page(address, Rights::R);
    say("map no kp", map(SELF, window, EMPTY));
    say("map into no pd", map(EMPTY, window, kp));
    say("map into ports", map(SELF, Crd::ports(0, 4), kp));
    say("map without rights", map(SELF, page(address, Rights::NONE), kp));
    say("map above user space", map(SELF, page(user_end(), Rights::R), kp));
    say("map into a larger window", map(SELF, Crd::memory(address, 4, Rights::R), kp));
    let access = [is_readable(address), is_writable(address), is_readable(address + PAGE_SIZE)];
    say("readable, writable, next page", format_args!("{access:?}"));
    let copy = new_address();
    delegate(window, page(copy, Rights::ALL));
    say("delegable", is_readable(copy));
    say("unmap", sys(KP_CTRL, 1, kp, &[]));
    revoke(window, true);
    say("map again", map(SELF, window, kp));

    let create_ec = |flags, utcb: Sel, xsave: Sel| {
        try_create(CREATE_EC, flags, &[SELF.0, utcb.0 << 12, 0, xsave.0 << 32])
    };
    say("create_ec, no such utcb page", create_ec(0, EMPTY, Sel(0)));
    say("create_ec, no such xsave page", create_ec(0, kp, EMPTY));
    say("create_ec without pages", create_ec(0, Sel(0), Sel(0)));
    say("create_ec with flag 3", create_ec(8, kp, Sel(0)));
    say("which maps nothing", !is_readable(kp.0 << 12));
    xsave_page();
}

fn xsave_page() {
    extern "C" fn add_one_to_xmm7(_: Utcb) {
        // SAFETY: Nothing else in this EC uses the register.
        unsafe { asm!("movq rax, xmm7", "inc rax", "movq xmm7, rax", out("rax") _) };
    }
    let (kp, area) = new_kp();
    let portal = Ec::with(false, kp).portal(add_one_to_xmm7);
    say_hex("new mxcsr", at::<u32>(area + 24).get());
    root_utcb().field(Utcb::COUNTS).set(0);
    let say_after_call = |name| {
        call(portal).status().unwrap();
        say(name, word(area + XMM7).get());
    };
    say_after_call("xmm7 on the page");
    word(area + XMM7).set(40);
    at::<u32>(area + 24).set(!0);
    say_after_call("after a store to the page");
    word(area + 512).set(0);
    say_after_call("after clearing the header");
    revoke(Crd::object(kp), true);
    say("call after revoking the page", call(portal));
}

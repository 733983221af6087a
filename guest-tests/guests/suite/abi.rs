//! Unknown numbers and sub-operations, wrong kinds of capability, and the register convention.

use crate::support::*;

pub fn abi() {
    say("hypercall 14", raw(14, 0, Sel(0), []));
    say("hypercall 19", raw(19, 0, Sel(0), []));
    say("hypercall 255", raw(255, 0, Sel(0), []));
    say("ec_ctrl 1", raw(number::EC_CTRL, 1, Sel::ROOT_EC, []));
    say("ec_ctrl 3, empty selector", raw(number::EC_CTRL, 3, EMPTY, []));
    say("kp_ctrl 2, empty selector", raw(number::KP_CTRL, 2, EMPTY, []));
    say("machine_ctrl 2", raw(number::MACHINE_CTRL, 2, Sel(0), []));
    say("call on an SM", call(PARK));
    say("recall on an SC", recall(Sel::ROOT_SC));
    say("sc_ctrl on an EC", consumed_time(Sel::ROOT_EC));
    say("pt_ctrl on a PD", set_portal_id(SELF, 0));
    say("up on a PD", up(SELF));
    say("kp_unmap on an SM", unmap_kp(PARK));
    say("delegate from an SM", pass(PARK, SELF, Crd::NULL, Crd::NULL));
    say("delegate to an empty selector", pass(SELF, EMPTY, Crd::NULL, Crd::NULL));
    say("delegate a null CRD", pass(SELF, SELF, Crd::NULL, Crd::NULL));
    say("revoke a null CRD", revoke(Crd::NULL, Revoke::SelfAndDescendants));
    say("remote revoke, empty PD", revoke_in(EMPTY, Crd::NULL, Revoke::Descendants));

    let refused = raw(19, 15, Sel(0xabcde), [2, 3, 4, 5]);
    say_hex("all of rdi after an error", refused.rdi);
    say("rsi, rdx, rax kept", (refused.rsi, refused.rdx, refused.rax) == (2, 3, 4));
    say_hex("all of rdi after success", raw(number::SM_CTRL, 0, new_sm(0), []).rdi);

    let (mut kept, flags, r11, rcx, after): ([u64; 5], u64, u64, u64, u64);
    kept = [1, 2, 3, 4, 5];
    // SAFETY: rbx and the direction flag are restored, and all other changes are declared.
    unsafe {
        core::arch::asm!(
            "xchg rbx, r13", "stc", "std", "syscall",
            "2: pushfq", "pop rdx", "cld", "lea rax, [rip + 2b]", "xchg rbx, r13",
            inout("rdi") 19 => _, inout("r13") kept[0], inout("r8") kept[1], inout("r9") kept[2],
            inout("r10") kept[3], inout("r12") kept[4],
            out("rdx") flags, out("r11") r11, out("rcx") rcx, out("rax") after,
        );
    }
    say("rbx, r8, r9, r10, r12 kept", kept == [1, 2, 3, 4, 5]);
    say_hex("rflags after a hypercall made with CF and DF set", flags);
    say_hex("r11 after a hypercall", r11);
    say("rcx is the return address", rcx == after);
}

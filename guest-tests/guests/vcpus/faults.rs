//! Instructions that the processor refuses with #GP, and that KVM's emulator does not know.

use crate::vm::*;

/// Each names the vector that a thread gets, and then a guest. RDX points to zeroes, and RAX is not
/// canonical.
pub fn all(with_bad_values: bool) {
    let (vm, zeroes) = (Vm::new(), new_pages(&[0]));
    events(0);
    macro_rules! try_each {
        ($($code:literal,)*) => {$(
            let in_thread = attempt!($code, 1 << 60, zeroes).fault.map(|fault| fault.vector);
            let reason = vm.run_with(code!(64, $code), |vm| {
                vm.enter_ring_3();
                vm.cr4.set(0x5_0620);
                vm.xcr0.set(7);
                vm.exceptions.set(u32::MAX);
                vm.rax.set(1 << 60);
                vm.rdx.set(0x5000);
            });
            assert_eq!(reason, exit::EXCEPTION);
            // Code that completes ends in `hlt`, which ring 3 may not use.
            let has_completed = read::<u8>(vm.rip.get()) == 0xf4;
            let in_guest = (!has_completed).then(|| vm.event.get() & 0xff);
            println!("{}: {in_thread:?} {in_guest:?}", $code);
        )*};
    }
    try_each!(
        "paddq xmm0, [rdx + 8]",
        "pshufd xmm0, [rdx + 8], 0",
        "vmovaps ymm0, [rdx + 16]",
        "vmovntdq [rdx + 8], xmm0",
        "fxsave [rdx + 8]",
        "xsave [rdx + 32]",
        "lock cmpxchg16b [rdx + 8]",
        "addss xmm0, [rax]",
        "vpaddb ymm0, ymm0, [rax]",
        "fld dword ptr [rax]",
        "popcnt rax, [rax]",
        "mov ecx, 5; xgetbv",
        "mov byte ptr [rdx + 0x20f], 1; xrstor [rdx]",
    );
    if with_bad_values {
        try_each!(
            "wrfsbase rax",
            "mov byte ptr [rdx + 3], 1; ldmxcsr [rdx]",
            "mov byte ptr [rdx + 27], 1; fxrstor [rdx]",
        );
    }
    try_each!("pcmpistri xmm0, [rdx + 8], 0", "ud1 eax, [rax]",);
}

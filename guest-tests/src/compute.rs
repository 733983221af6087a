//! The compute loops of [`BENCH`](crate::BENCH), for timing the same code natively.
//!
//! One operation is 1000 dependent steps. The loops are assembly, so no build profile changes them.

#![allow(unsafe_code)]

use core::arch::asm;

const STEPS: u64 = 1000;

/// 64-bit code for a vCPU. RSI times it runs 1000 integer instructions and then writes to port
/// 0x80, or with `exits` clear does not. At the end it stores to RBX + 1.
pub const fn guest_loop(exits: bool) -> [u8; 30] {
    let [port_0, port_1] = if exits { [0xe6, 0x80] } else { [0x66, 0x90] };
    #[rustfmt::skip]
    let code = [
        0xba, 200, 0, 0, 0,     // 2: mov edx, 200
        0x48, 0x0f, 0xaf, 0xc7, // 3: imul rax, rdi
        0x48, 0x01, 0xd0,       // add rax, rdx
        0x48, 0xc1, 0xc8, 7,    // ror rax, 7
        0xff, 0xca, 0x75, 0xf1, // dec edx; jnz 3b
        port_0, port_1,         // out 0x80, al, or a nop
        0x48, 0xff, 0xce,       // dec rsi
        0x75, 0xe5,             // jnz 2b
        0x88, 0x43, 1,          // mov [rbx + 1], al
    ];
    code
}

/// See [`integer_steps`].
pub fn integer_1000(operations: u64) -> u64 {
    integer_steps(operations * STEPS)
}

/// Steps an xorshift* generator, and returns its state. A step is twelve instructions.
pub fn integer_steps(steps: u64) -> u64 {
    let mut state: u64 = 88_172_645_463_325_252;
    // SAFETY: Changes only the registers that it names.
    unsafe {
        asm!(
            "jrcxz 3f",
            ".p2align 6",
            "2: mov rdx, rax", "shl rdx, 13", "xor rax, rdx",
            "mov rdx, rax", "shr rdx, 7", "xor rax, rdx",
            "mov rdx, rax", "shl rdx, 17", "xor rax, rdx",
            "imul rax, rsi",
            "dec rcx", "jnz 2b",
            "3:",
            inout("rax") state,
            inout("rcx") steps => _,
            out("rdx") _,
            in("rsi") 0x2545_f491_4f6c_dd1d_u64,
            options(nomem, nostack),
        );
    }
    state
}

/// Iterates `x = 0.999 * x + 0.999` in two lanes, and returns `x`.
pub fn sse_1000(operations: u64) -> f64 {
    let x;
    // SAFETY: Changes only the registers that it names.
    unsafe {
        asm!(
            "unpcklpd xmm1, xmm1", "movapd xmm0, xmm1",
            "jrcxz 3f",
            ".p2align 6",
            "2: mulpd xmm0, xmm1", "addpd xmm0, xmm1",
            "dec rcx", "jnz 2b",
            "3:",
            out("xmm0") x,
            inout("xmm1") 0.999_f64 => _,
            inout("rcx") operations * STEPS => _,
            options(nomem, nostack),
        );
    }
    x
}

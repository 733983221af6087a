//! The compute loops of [`BENCH`](crate::BENCH), for timing the same code natively.
//!
//! One operation is 1000 dependent steps. The loops are assembly, so no build profile changes them.

#![allow(unsafe_code)]

use core::arch::asm;

const STEPS: u64 = 1000;

/// Steps an xorshift* generator, and returns its state.
pub fn integer_1000(operations: u64) -> u64 {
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
            inout("rcx") operations * STEPS => _,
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

//! The x86 architecture in software: decoding, paging, and carrying out a guest's instructions.
//!
//! This crate is internal to hedrun. Any release may change it.

mod address;
mod decode;
mod fpu;
pub mod interpreter;
mod job;
pub mod paging;
pub mod protection;

use std::arch::x86_64::{__cpuid, __cpuid_count};
use std::sync::LazyLock;

pub use address::{Addressing, Touch};
pub use decode::{MAX_LENGTH, Undecodable, decode, disassemble};
pub use fpu::{FpuState, XSAVE_COMPONENTS};
use hypercall_engine::x86::{CpuState, Features, xcr0};
use iced_x86::Register;
pub use job::{Job, Operand};

/// What is done to memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    Fetch,
}

/// What the host's processor has for a guest.
pub fn host_features() -> Features {
    // Asking is slow inside a VM.
    static FEATURES: LazyLock<Features> = LazyLock::new(|| Features {
        xcr0: u64::from(__cpuid_count(0xd, 0).eax)
            & (xcr0::X87 | xcr0::SSE | xcr0::AVX | xcr0::AVX512),
        physical_address_bits: __cpuid(0x8000_0008).eax & 0xff,
    });
    *FEATURES
}

/// Where a general register lies: the index of the whole one, and the shift within it.
fn position(register: Register) -> (usize, u32) {
    let is_high_byte = (Register::AH..=Register::BH).contains(&register);
    (register.full_register().number(), if is_high_byte { 8 } else { 0 })
}

pub fn general_register(cpu: &CpuState, register: Register) -> u64 {
    let (index, shift) = position(register);
    cpu.gpr[index] >> shift & mask(register.size())
}

/// The low `size` bytes, from 1 to 8.
pub fn mask(size: usize) -> u64 {
    u64::MAX >> (64 - 8 * size)
}

fn sign_extend(value: u64, size: usize) -> i64 {
    let unused = 64 - 8 * size;
    (value << unused) as i64 >> unused
}

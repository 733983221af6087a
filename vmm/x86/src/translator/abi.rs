//! Where translated code keeps the guest's state, and the way in and out.
//!
//! | Host register | Holds |
//! |---|---|
//! | RSP | the [`Context`] |
//! | RAX | the guest's arithmetic flags, as `lahf; seto al` leaves them |
//! | R10, R11 | temporaries |
//! | R14, R15 | the guest's RAX and RSP |
//! | all others | the guest's register of that name |
//!
//! The guest's R10, R11, R14 and R15 stay in the context.

#![expect(unsafe_code, reason = "it runs translated code")]

use std::arch::naked_asm;
use std::mem::offset_of;

use hypercall_engine::x86::{gpr, rflags};

use super::assembler::{Memory, Place, Reg};
use crate::context::{Context, OwnedContext};
use crate::fpu::FpuState;
use crate::host::{HostFpu, load_fpu, save_fpu};

pub const FLAGS: Reg = Reg(0);
pub const RCX: Reg = Reg(1);
pub const RDX: Reg = Reg(2);
pub const CONTEXT: Reg = Reg(4);
pub const RSI: Reg = Reg(6);
pub const RDI: Reg = Reg(7);
/// Holds the address of a memory operand, and the target of an indirect jump.
pub const T0: Reg = Reg(10);
pub const T1: Reg = Reg(11);
pub const GUEST_RAX: Reg = Reg(14);
pub const GUEST_RSP: Reg = Reg(15);

const SPILLED: [usize; 4] = [10, 11, 14, 15];

/// A field of the context.
macro_rules! field {
    ($($name:tt)+) => {
        $crate::translator::abi::in_context(std::mem::offset_of!($crate::context::Context, $($name)+))
    };
}
pub(super) use field;

pub fn in_context(offset: usize) -> Memory {
    Memory::at(CONTEXT, offset as i32)
}

/// Where the guest's general register with this number is.
pub fn home(number: usize) -> Place {
    match number {
        gpr::RAX => GUEST_RAX.into(),
        gpr::RSP => GUEST_RSP.into(),
        _ => match SPILLED.iter().position(|spilled| *spilled == number) {
            Some(slot) => in_context(offset_of!(Context, spilled) + 8 * slot).into(),
            None => Reg(number as u8).into(),
        },
    }
}

pub fn pack_flags(flags: u64) -> u64 {
    (flags & 0xff) << 8 | u64::from(flags & rflags::OF != 0)
}

pub fn unpack_flags(packed: u64) -> u64 {
    packed >> 8 & 0xff & rflags::ARITHMETIC | if packed & 1 != 0 { rflags::OF } else { 0 }
}

#[repr(C)]
pub struct Entry<'a> {
    pub gpr: &'a mut [u64; 16],
    /// The host address to start at.
    pub code: u64,
    pub t0: u64,
    pub loaded: HostFpu,
}

/// Returns the number that the code has pushed before it jumped to [`Context::leave`].
///
/// # Safety
///
/// The code must be the translator's, and all that the context's caches point to must be mapped.
#[inline]
pub unsafe fn run(context: &mut OwnedContext, entry: &mut Entry<'_>, fpu: &mut FpuState) -> u32 {
    context.leave = leave as *const () as u64;
    context.spilled = SPILLED.map(|number| entry.gpr[number]);
    // SAFETY: the caller's promise. An owned context has a stack below it.
    let number = unsafe { enter(&raw mut **context, fpu.bytes_mut().as_mut_ptr(), entry) };
    SPILLED.into_iter().zip(context.spilled).for_each(|(number, value)| entry.gpr[number] = value);
    number
}

/// Where translated code goes on after an exception on the host.
pub fn fault_landing() -> u64 {
    leave_after_fault as *const () as u64
}

#[unsafe(naked)]
unsafe extern "sysv64" fn enter(context: *mut Context, fpu: *mut u8, entry: &mut Entry<'_>) -> u32 {
    naked_asm!(
        ".irp r,rbx,rbp,r12,r13,r14,r15,rsi,rdx",
        "push \\r",
        ".endr",
        "mov r11, rdx",
        "mov ecx, [rdx + {loaded}]",
        "jrcxz 2f",
        "call {load_fpu}",
        "2: mov [rdi + {host_stack}], rsp",
        "mov rsp, rdi",
        "mov rax, [r11 + {gpr}]",
        "mov r14, [rax]; mov rcx, [rax + 8]; mov rdx, [rax + 16]; mov rbx, [rax + 24]",
        "mov r15, [rax + 32]; mov rbp, [rax + 40]; mov rsi, [rax + 48]; mov rdi, [rax + 56]",
        ".irp n,8,9,12,13",
        "mov r\\n, [rax + 8 * \\n]",
        ".endr",
        "mov rax, [rsp + {flags}]",
        "mov r10, [r11 + {t0}]",
        "jmp qword ptr [r11 + {code}]",
        gpr = const offset_of!(Entry<'_>, gpr),
        code = const offset_of!(Entry<'_>, code),
        t0 = const offset_of!(Entry<'_>, t0),
        loaded = const offset_of!(Entry<'_>, loaded),
        host_stack = const offset_of!(Context, host_stack),
        flags = const offset_of!(Context, arithmetic_flags),
        load_fpu = sym load_fpu,
    )
}

#[unsafe(naked)]
unsafe extern "sysv64" fn leave_after_fault() {
    naked_asm!("push 0", "jmp {leave}", leave = sym leave)
}

/// The second half of [`enter`].
#[unsafe(naked)]
unsafe extern "sysv64" fn leave() {
    naked_asm!(
        "mov [rsp + 8 + {temporaries}], r10",
        "mov [rsp + 16 + {temporaries}], r11",
        "pop r10",
        "mov [rsp + {flags}], rax",
        "mov rsp, [rsp + {host_stack}]",
        "pop r11",
        "mov rax, [r11 + {gpr}]",
        "mov [rax], r14; mov [rax + 8], rcx; mov [rax + 16], rdx; mov [rax + 24], rbx",
        "mov [rax + 32], r15; mov [rax + 40], rbp; mov [rax + 48], rsi; mov [rax + 56], rdi",
        ".irp n,8,9,12,13",
        "mov [rax + 8 * \\n], r\\n",
        ".endr",
        "pop rsi",
        "mov ecx, [r11 + {loaded}]",
        "jrcxz 2f",
        "call {save_fpu}",
        "2: mov eax, r10d",
        ".irp r,r15,r14,r13,r12,rbp,rbx",
        "pop \\r",
        ".endr",
        "ret",
        gpr = const offset_of!(Entry<'_>, gpr),
        loaded = const offset_of!(Entry<'_>, loaded),
        temporaries = const offset_of!(Context, temporaries),
        host_stack = const offset_of!(Context, host_stack),
        flags = const offset_of!(Context, arithmetic_flags),
        save_fpu = sym save_fpu,
    )
}

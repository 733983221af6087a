//! Runs one instruction on the host's processor for the interpreter.
//!
//! The instruction is encoded anew for 64-bit mode, and works on a copy of its memory operand that
//! lies between guard pages. So the guest's mode, tables and memory play no part here.

use std::arch::naked_asm;
use std::hash::BuildHasher;
use std::mem::offset_of;
use std::{io, slice};

use hypercall_engine::x86::{gpr, rflags, vector};
use iced_x86::{Encoder, Instruction, OpKind, Register};
use rustc_hash::FxBuildHasher;

use super::code::CodeMemory;
use super::faults::{catching_faults, install_handlers};
use super::fpu::{HostFpu, load_fpu, save_fpu};
use super::mapping::Mapping;
use crate::fpu::FpuState;

const PAGE: u64 = 4096;
/// A processor is slow to take a write to code that it has run, so recent instructions are kept.
const SLOTS: usize = 128;
const SLOT_SIZE: usize = 32;
const RET: u8 = 0xc3;
/// No instruction implies one of these, and the first two need no prefix that would rule out AH.
const SPARE_REGISTERS: [usize; 5] = [gpr::RBP, gpr::RSI, 8, 9, 10];

/// The content of a memory operand, of at most a page.
pub struct Operand {
    pub bytes: Vec<u8>,
    /// Kept, so that the instruction's own alignment check works.
    pub page_offset: u64,
    /// For its first page and the next. Touching a page that is not raises #PF.
    pub reachable: [bool; 2],
}

/// An instruction of any mode, with all that it reads and writes.
pub struct Job<'a> {
    pub instruction: Instruction,
    pub gpr: [u64; 16],
    pub rflags: u64,
    pub operand: Option<&'a mut Operand>,
    pub fpu: &'a mut FpuState,
    pub loaded: HostFpu,
}

#[repr(C)]
struct Frame {
    gpr: [u64; 16],
    rflags: u64,
    code: u64,
    fpu: *mut u8,
    loaded: HostFpu,
}

pub struct Stepper {
    code: CodeMemory,
    /// Two pages.
    data: Mapping,
    encoder: Encoder,
}

impl Stepper {
    pub fn new() -> io::Result<Self> {
        install_handlers()?;
        Ok(Self {
            code: CodeMemory::new(SLOTS * SLOT_SIZE)?,
            data: Mapping::between_guards(2 * PAGE as usize)?,
            encoder: Encoder::new(64),
        })
    }

    /// The error is the vector of an exception. The general registers are then as they were.
    ///
    /// # Safety
    ///
    /// The instruction must change nothing but general and FPU registers, arithmetic flags and its
    /// memory operand. It must come with an `operand` if it has one, and must not reach a page beyond
    /// it. The FPU components that it uses must be `loaded`, and exist on this host.
    pub unsafe fn step(&mut self, job: &mut Job<'_>) -> Result<(), u8> {
        let mut instruction = job.instruction;
        let mut frame = Frame {
            gpr: job.gpr,
            rflags: job.rflags & rflags::ARITHMETIC,
            code: 0,
            fpu: job.fpu.bytes_mut().as_mut_ptr(),
            loaded: job.loaded,
        };
        let stack_pointer = rename_stack_pointer(&mut instruction);
        stack_pointer.inspect(|spare| frame.gpr[*spare] = job.gpr[gpr::RSP]);
        let mut base = None;
        if let Some(operand) = &mut job.operand {
            let register = rebase_operand(&mut instruction).ok_or(vector::UD)?;
            (frame.gpr[register], base) = (self.address_of(operand), Some(register));
            let (own, copy) = self.reachable_part(operand);
            copy.copy_from_slice(own);
        }
        instruction.set_segment_prefix(Register::None);
        frame.code = self.place(&instruction).ok_or(vector::UD)?;

        // SAFETY: the code is the caller's instruction and a `ret`. A fault goes to another `ret`.
        let ran =
            catching_faults(self.code.addresses(), just_return as *const () as u64, || unsafe {
                run(&mut frame);
            });
        if job.loaded.uses_xsave() {
            job.fpu.saved_by_host();
        }
        ran.map_err(|fault| fault.vector)?;
        frame.gpr[gpr::RSP] = stack_pointer.map_or(job.gpr[gpr::RSP], |spare| frame.gpr[spare]);
        for borrowed in [stack_pointer, base].into_iter().flatten() {
            frame.gpr[borrowed] = job.gpr[borrowed];
        }
        (job.gpr, job.rflags) = (frame.gpr, frame.rflags);
        if let Some((own, copy)) = job.operand.as_mut().map(|it| self.reachable_part(it)) {
            own.copy_from_slice(copy);
        }
        Ok(())
    }

    /// Puts each page that must fault on a guard page.
    fn address_of(&self, operand: &Operand) -> u64 {
        let data = self.data.start() as u64;
        let page = match operand.reachable {
            [true, true] => data,
            [true, false] => data + PAGE,
            [false, true] => data - PAGE,
            [false, false] => data + 2 * PAGE,
        };
        page + operand.page_offset % PAGE
    }

    /// The operand's bytes that are in reach, and their place.
    fn reachable_part<'a>(&'a mut self, operand: &'a mut Operand) -> (&'a mut [u8], &'a mut [u8]) {
        let (address, data) = (self.address_of(operand), self.data.start() as u64);
        let start = address.clamp(data, data + 2 * PAGE);
        let size =
            ((address + operand.bytes.len() as u64).clamp(start, data + 2 * PAGE) - start) as usize;
        let skipped = (start.saturating_sub(address) as usize).min(operand.bytes.len());
        // SAFETY: the range lies within our two pages, which only `step` and its instruction use.
        let copy = unsafe { slice::from_raw_parts_mut(start as *mut u8, size) };
        (&mut operand.bytes[skipped..skipped + size], copy)
    }

    /// Returns the address of the code. None if 64-bit mode has no such instruction.
    fn place(&mut self, instruction: &Instruction) -> Option<u64> {
        let encoded = self.encoder.encode(instruction, 0);
        let mut code = self.encoder.take_buffer();
        code.push(RET);
        let offset = FxBuildHasher.hash_one(&code) as usize % SLOTS * SLOT_SIZE;
        let slot = &mut self.code.bytes_mut()[offset..];
        if encoded.is_ok() && !slot.starts_with(&code) {
            slot[..code.len()].copy_from_slice(&code);
        }
        code.clear();
        self.encoder.set_buffer(code);
        encoded.ok().map(|_| self.code.addresses().start + offset as u64)
    }
}

fn operands_in(instruction: Instruction, number: usize) -> impl Iterator<Item = u32> {
    let whole = Register::RAX + number as u32;
    (0..instruction.op_count())
        .filter(move |operand| instruction.op_register(*operand).full_register() == whole)
}

fn spare_register(instruction: Instruction) -> Option<usize> {
    SPARE_REGISTERS.into_iter().find(|number| operands_in(instruction, *number).next().is_none())
}

/// Returns the number of the register that takes its place, if it is an operand.
fn rename_stack_pointer(instruction: &mut Instruction) -> Option<usize> {
    operands_in(*instruction, gpr::RSP).next()?;
    let spare = spare_register(*instruction).expect("no instruction has five general registers");
    for operand in operands_in(*instruction, gpr::RSP) {
        let renamed = instruction.op_register(operand) + (spare - gpr::RSP) as u32;
        instruction.set_op_register(operand, renamed);
    }
    Some(spare)
}

/// Makes one register the whole address of the memory operand, and returns its number.
fn rebase_operand(instruction: &mut Instruction) -> Option<usize> {
    use OpKind::{MemorySegDI, MemorySegEDI, MemorySegRDI};
    if matches!(instruction.op0_kind(), MemorySegDI | MemorySegEDI | MemorySegRDI) {
        instruction.set_op0_kind(MemorySegRDI);
        return Some(gpr::RDI);
    }
    let spare = spare_register(*instruction)?;
    crate::operand::set_base_only(instruction, Register::RAX + spare as u32);
    Some(spare)
}

#[unsafe(naked)]
unsafe extern "sysv64" fn just_return() {
    naked_asm!("ret")
}

/// Calls the frame's code with the frame's registers, and stores them back.
#[unsafe(naked)]
unsafe extern "sysv64" fn run(frame: &mut Frame) {
    naked_asm!(
        ".irp r,rbx,rbp,r12,r13,r14,r15,rdi",
        "push \\r",
        ".endr",
        "mov rsi, [rdi + {fpu}]",
        "mov ecx, [rdi + {loaded}]",
        "call {load_fpu}",
        "push qword ptr [rdi + {code}]",
        "push qword ptr [rdi + {rflags}]",
        "popfq",
        "mov rax, [rdi]; mov rcx, [rdi + 8]; mov rdx, [rdi + 16]; mov rbx, [rdi + 24]",
        "mov rbp, [rdi + 40]; mov rsi, [rdi + 48]",
        ".irp n,8,9,10,11,12,13,14,15",
        "mov r\\n, [rdi + 8 * \\n]",
        ".endr",
        "mov rdi, [rdi + 56]",
        "call qword ptr [rsp]",
        "mov [rsp], rdi",
        "mov rdi, [rsp + 8]",
        "pop qword ptr [rdi + 56]",
        "pushfq",
        "pop qword ptr [rdi + {rflags}]",
        "mov [rdi], rax; mov [rdi + 8], rcx; mov [rdi + 16], rdx; mov [rdi + 24], rbx",
        "mov [rdi + 40], rbp; mov [rdi + 48], rsi",
        ".irp n,8,9,10,11,12,13,14,15",
        "mov [rdi + 8 * \\n], r\\n",
        ".endr",
        "mov rsi, [rdi + {fpu}]",
        "mov ecx, [rdi + {loaded}]",
        "call {save_fpu}",
        ".irp r,rdi,r15,r14,r13,r12,rbp,rbx",
        "pop \\r",
        ".endr",
        "ret",
        rflags = const offset_of!(Frame, rflags),
        code = const offset_of!(Frame, code),
        fpu = const offset_of!(Frame, fpu),
        loaded = const offset_of!(Frame, loaded),
        load_fpu = sym load_fpu,
        save_fpu = sym save_fpu,
    )
}

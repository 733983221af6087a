//! A program of ring 3, on the fast path and unchanged on the host's processor, at the same addresses.

#![expect(unsafe_code, reason = "it runs random code in this process")]

use std::arch::naked_asm;
use std::cell::RefCell;
use std::mem::{self, offset_of};
use std::{ptr, slice};

use hypercall_engine::rng::Rng;
use hypercall_engine::x86::vmx::Reason;
use hypercall_engine::x86::{rflags, vector};
use iced_x86::{CpuidFeature, Instruction, Mnemonic, Register};

use super::instructions::{flag_cleanup, listing, preparation, random};
use super::machine::{
    PAGE, TestMachine, assert_same, fpu_registers, full_page, long_mode, random_bytes, random_fpu,
};
use crate::bus::Page;
use crate::cpu::Writers;
use crate::cpuid::host_features;
use crate::fpu::FpuState;
use crate::host::{CodeMemory, HostFpu, Mapping, catching_faults, load_fpu, save_fpu};
use crate::interpreter::Stop;
use crate::unit::{Unit, uses_register};

const DATA_PAGES: u64 = 2;
/// The frame of the program. Its second page on the host has the way back.
const CODE_FRAME: u64 = DATA_PAGES;
const UD2: [u8; 2] = [0x0f, 0x0b];
const SIGNAL_STACK_SIZE: usize = 1 << 17;
const COMPARED_FLAGS: u64 = rflags::ARITHMETIC | rflags::DF;

#[repr(C)]
struct Frame {
    gpr: [u64; 16],
    rflags: u64,
    rip: u64,
    fpu: *mut u8,
    loaded: HostFpu,
    host_stack: u64,
    way_back: u64,
}

struct Host {
    code: CodeMemory,
    data: Mapping,
    signal_stack: Mapping,
}

thread_local! {
    static BOTH: RefCell<(Host, TestMachine)> = RefCell::new((
        Host {
            code: CodeMemory::new(2 * PAGE as usize).unwrap(),
            data: Mapping::between_guards((DATA_PAGES * PAGE) as usize).unwrap(),
            signal_stack: Mapping::between_guards(SIGNAL_STACK_SIZE).unwrap(),
        },
        TestMachine::new(DATA_PAGES + 1, Writers::Tracked),
    ));
}

/// Whether it means the same in a Linux process, and can do that no harm.
fn suits_a_process(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    let is_plain = Unit::of(instruction).is_some_and(|unit| unit != Unit::Xsave)
        || matches!(
            instruction.cpuid_features(),
            [CpuidFeature::CMOV | CpuidFeature::CX8 | CpuidFeature::CMPXCHG16B]
        );
    is_plain
        && !matches!(
            instruction.mnemonic(),
            Pushf | Pushfq | Popf | Popfq | Lss | Lfs | Lgs | Cli | Sti
        )
        && !matches!(instruction.mnemonic(), Sgdt | Sidt | Sldt | Str | Smsw | Lar | Lsl)
        && !uses_register(instruction, Register::is_segment_register)
        && !matches!(instruction.segment_prefix(), Register::FS | Register::GS)
}

/// The vector of the exception that has stopped it. None for an address that may be anything on the
/// host.
fn exception(stop: Stop, data: u64) -> Option<u8> {
    let guards = data - PAGE..data + (DATA_PAGES + 1) * PAGE;
    match stop {
        Stop::Exit(exit) if exit.reason == Reason::Exception => Some(exit.event.vector()),
        Stop::Exit(exit)
            if exit.reason == Reason::EptViolation && guards.contains(&exit.address) =>
        {
            Some(vector::PF)
        }
        _ => None,
    }
}

/// Returns whether there was a program to compare.
pub fn check(rng: &mut Rng<'_>) -> bool {
    BOTH.with_borrow_mut(|(host, machine)| {
        let (start, data) = (host.code.addresses().start, host.data.start() as u64);
        let pointer = move |rng: &mut Rng<'_>| {
            let offsets = [
                64 * rng.below(128),
                64 * rng.below(128),
                rng.below(2 * PAGE),
                PAGE - rng.below(20),
            ];
            data + rng.among(offsets)
        };
        machine.bus.pages = Box::new(move |number| match number.wrapping_sub(data / PAGE) {
            frame @ 0..DATA_PAGES => Some(Page { executable: false, ..full_page(frame) }),
            _ => (number == start / PAGE)
                .then_some(Page { writable: false, ..full_page(CODE_FRAME) }),
        });
        let (bytes, fpu, mut first) =
            (random_bytes(rng, (DATA_PAGES * PAGE) as usize), random_fpu(rng), long_mode(3));
        first.cpu.gpr = [0; 16].map(|_| if rng.one_in(3) { pointer(rng) } else { rng.extreme() });
        (first.cpu.rip, first.cpu.rflags) =
            (start, first.cpu.rflags | rng.word() & rflags::ARITHMETIC);
        let restart = |machine: &mut TestMachine| {
            machine.ram.write(0, &bytes);
            (machine.vmcs, machine.fpu) = (first, fpu.clone());
        };

        // The program grows by the instructions that the interpreter gets through. One that faults may end it.
        restart(machine);
        let mut code = Vec::new();
        for _ in 0..1 + rng.below(60) {
            let (own, instruction) = random(rng, 64);
            if !suits_a_process(&instruction) {
                continue;
            }
            code.extend(preparation(rng, 64, &instruction, &pointer));
            let before = code.len();
            code.extend([own, flag_cleanup(rng, &instruction)].concat());
            machine.ram.write(CODE_FRAME * PAGE, &[&code[..], &UD2].concat());
            let stop =
                (0..1000).find_map(|_| machine.run(100).err()).expect("the program has an end");
            if machine.vmcs.cpu.rip == start + before as u64 {
                let is_repeated = instruction.is_string_instruction() || instruction.is_vsib();
                if exception(stop, data).is_some() && !is_repeated && rng.one_in(8) {
                    break;
                }
                code.truncate(before);
            }
        }
        code.extend(UD2);
        code.resize(PAGE as usize, 0xcc);
        machine.ram.write(CODE_FRAME * PAGE, &code);
        restart(machine);
        let Some(vector) = exception(machine.run_to_stop(), data) else { return false };
        let ours = machine.vmcs.cpu;
        let last = crate::decode::decode(64, ours.rip, &code[(ours.rip - start) as usize..]);
        if last.is_ok_and(|it| it.is_string_instruction() || it.is_vsib()) {
            return false;
        }

        let mut host_fpu = fpu.clone();
        // SAFETY: the software CPU has run the program without leaving the two mappings and their guards.
        let (frame, fault, memory) =
            unsafe { host.run(&code, &bytes, (first.cpu.gpr, first.cpu.rflags), &mut host_fpu) };
        let text = || {
            format!(
                "{}from {:x?}",
                listing(64, start, &code[..(ours.rip - start) as usize + 15]),
                first.cpu.gpr
            )
        };
        assert_same("exception", [&[(vector, ours.rip)], &[fault]], text);
        assert_same("register", [&ours.gpr, &frame.gpr], text);
        assert_same(
            "flags",
            [&[ours.rflags & COMPARED_FLAGS], &[frame.rflags & COMPARED_FLAGS]],
            text,
        );
        assert_same(
            "FPU register",
            [&fpu_registers(&machine.fpu, false), &fpu_registers(&host_fpu, false)],
            text,
        );
        assert_same("byte", [&machine.memory(0..DATA_PAGES), &memory], text);
        true
    })
}

impl Host {
    /// Runs until an exception. Returns the registers, the exception with its RIP, and the data.
    unsafe fn run(
        &mut self,
        code: &[u8],
        data: &[u8],
        (gpr, rflags): ([u64; 16], u64),
        fpu: &mut FpuState,
    ) -> (Frame, (u8, u64), Vec<u8>) {
        let start = self.code.addresses().start;
        let mut frame = Frame {
            gpr,
            rflags,
            rip: start,
            fpu: fpu.bytes_mut().as_mut_ptr(),
            loaded: HostFpu::whole(host_features().xcr0),
            host_stack: 0,
            way_back: leave as *const () as u64,
        };
        let address = (&raw mut frame as u64).to_le_bytes();
        // mov [frame], rax; mov rax, frame; jmp [rax + way_back]
        let way_back = (offset_of!(Frame, way_back) as u32).to_le_bytes();
        let landing: [&[u8]; 7] =
            [code, &[0x48, 0xa3], &address, &[0x48, 0xb8], &address, &[0xff, 0xa0], &way_back];
        let all = landing.concat();
        self.code.bytes_mut()[..all.len()].copy_from_slice(&all);

        // SAFETY: the mappings are ours. The program has its own RSP, so signals need a stack of their
        // own, and all but the exceptions wait.
        unsafe {
            ptr::copy(data.as_ptr(), self.data.start(), data.len());
            let stack = libc::stack_t {
                ss_sp: self.signal_stack.start().cast(),
                ss_flags: 0,
                ss_size: SIGNAL_STACK_SIZE,
            };
            let (mut old_stack, mut others, mut old_mask) = mem::zeroed();
            libc::sigfillset(&mut others);
            [libc::SIGSEGV, libc::SIGBUS, libc::SIGFPE, libc::SIGILL]
                .into_iter()
                .for_each(|signal| _ = libc::sigdelset(&mut others, signal));
            libc::sigaltstack(&stack, &mut old_stack);
            libc::pthread_sigmask(libc::SIG_BLOCK, &others, &mut old_mask);
            let fault =
                catching_faults(start..start + PAGE, start + PAGE, || enter(&raw mut frame));
            libc::pthread_sigmask(libc::SIG_SETMASK, &old_mask, ptr::null_mut());
            libc::sigaltstack(&old_stack, ptr::null_mut());
            fpu.saved_by_host();
            let fault = fault.expect_err("only an exception ends the program");
            (
                frame,
                (fault.vector, fault.rip),
                slice::from_raw_parts(self.data.start(), data.len()).to_vec(),
            )
        }
    }
}

#[unsafe(naked)]
unsafe extern "sysv64" fn enter(frame: *mut Frame) {
    naked_asm!(
        ".irp r,rbx,rbp,r12,r13,r14,r15",
        "push \\r",
        ".endr",
        "mov [rdi + {host_stack}], rsp",
        "mov rsi, [rdi + {fpu}]",
        "mov ecx, [rdi + {loaded}]",
        "call {load_fpu}",
        // An `iretq` sets RIP, RSP and the flags at once.
        "mov eax, ss; push rax; push qword ptr [rdi + 32]; push qword ptr [rdi + {rflags}]",
        "mov eax, cs; push rax; push qword ptr [rdi + {rip}]",
        "mov rax, [rdi]; mov rcx, [rdi + 8]; mov rdx, [rdi + 16]; mov rbx, [rdi + 24]",
        "mov rbp, [rdi + 40]; mov rsi, [rdi + 48]",
        ".irp n,8,9,10,11,12,13,14,15",
        "mov r\\n, [rdi + 8 * \\n]",
        ".endr",
        "mov rdi, [rdi + 56]",
        "iretq",
        rflags = const offset_of!(Frame, rflags),
        rip = const offset_of!(Frame, rip),
        fpu = const offset_of!(Frame, fpu),
        loaded = const offset_of!(Frame, loaded),
        host_stack = const offset_of!(Frame, host_stack),
        load_fpu = sym load_fpu,
    )
}

/// The second half of [`enter`]. RAX has been saved, and points to the frame.
#[unsafe(naked)]
unsafe extern "sysv64" fn leave() {
    naked_asm!(
        "mov [rax + 8], rcx; mov [rax + 16], rdx; mov [rax + 24], rbx; mov [rax + 32], rsp",
        "mov [rax + 40], rbp; mov [rax + 48], rsi; mov [rax + 56], rdi",
        ".irp n,8,9,10,11,12,13,14,15",
        "mov [rax + 8 * \\n], r\\n",
        ".endr",
        "mov rsp, [rax + {host_stack}]",
        "pushfq",
        "pop qword ptr [rax + {rflags}]",
        "cld",
        "mov rsi, [rax + {fpu}]",
        "mov ecx, [rax + {loaded}]",
        "call {save_fpu}",
        ".irp r,r15,r14,r13,r12,rbp,rbx",
        "pop \\r",
        ".endr",
        "ret",
        rflags = const offset_of!(Frame, rflags),
        fpu = const offset_of!(Frame, fpu),
        loaded = const offset_of!(Frame, loaded),
        host_stack = const offset_of!(Frame, host_stack),
        save_fpu = sym save_fpu,
    )
}
